"""What a saved model may describe. It may come from anyone, and must not take all time or memory.

`docs/saving.md` states these limits.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from tnlayers.compress._errors import LimitError
from tnlayers.compress._trees import branches, leaves

MOST_JSON_BYTES = 2**28
_MOST_MODES = 64
_MOST_SIZE = 2**48  # of one side of a layer
_MOST_BLOCKS = 10_000
_MOST_LABELS = 10**6
_COUNTS_BLOCKS = re.compile(
    r"^(n|num)_(\w+_)?(layers?|blocks|stages)$|coder_layers$|^depths?$|^layers_per_block$"
)


def most_tensors(stored: int) -> int:
    """How many tensors the constructor of a model may make, if its folder stores so many."""
    return 10_000 + 20 * stored


def require_inside(names: Iterable[Any], where: str) -> None:
    """A link may lead anywhere, as those in the Hub's cache do. A name may not."""
    for name in names:
        path = (
            PureWindowsPath(name) if isinstance(name, str) else None
        )  # It splits at either slash.
        if path is None or path.anchor or ".." in path.parts:
            raise LimitError(
                f"{where} names {name!r}, which is outside the folder; loading is limited to it"
            )


def require_small_json(path: Path) -> None:
    if path.is_file() and (size := path.stat().st_size) > MOST_JSON_BYTES:
        raise LimitError(f"{path} has {size:,} bytes, above the limit of {MOST_JSON_BYTES:,}")


def require_sane_layer(name: str, arguments: Mapping[str, Any]) -> None:
    for key, value in arguments.items():
        numbers = [own for own in leaves(value) if type(own) is int]
        if len(numbers) > _MOST_MODES:
            raise LimitError(
                f"layer {name!r} has {len(numbers):,} modes in {key}, "
                f"above the limit of {_MOST_MODES}"
            )
        size = math.prod(numbers) if key.endswith("shape") else max(numbers, default=0)
        if size > _MOST_SIZE:
            raise LimitError(f"layer {name!r} has a size above the limit of 2**48 in {key}")


def require_sane_config(config: Any, where: Any) -> None:
    """Libraries make a list with an entry for each block or label, before they build anything."""
    for key, value in (branches(config) or {}).items():
        limit = _MOST_LABELS if key == "num_labels" else math.inf
        limit = _MOST_BLOCKS if _COUNTS_BLOCKS.search(str(key)) else limit
        for count in value if isinstance(value, list) else [value]:
            if type(count) is int and count > limit:
                raise LimitError(f"{where} sets {key}={count:,}, above the limit of {limit:,}")
        require_sane_config(value, where)
