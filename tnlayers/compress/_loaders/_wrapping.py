"""What the wrappers of all libraries share."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from tnlayers.compress._blame import by_model
from tnlayers.compress._edits import tnlayers_modules
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._saving import damaged, finish_saving


def wrap(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    """Have a function or a method of `owner` call `wrapper(original, *its_arguments)`."""
    found = inspect.getattr_static(owner, name)
    original = found.__func__ if isinstance(found, classmethod) else found
    if getattr(original, "_tnlayers_wrapper", None) is wrapper:
        return

    @functools.wraps(original)
    def theirs(*args: Any, **kwargs: Any) -> Any:
        return by_model(original, *args, **kwargs)

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(theirs, *args, **kwargs)

    wrapped._tnlayers_wrapper = wrapper  # type: ignore[attr-defined]
    setattr(owner, name, classmethod(wrapped) if isinstance(found, classmethod) else wrapped)


def as_path(source: Any, subfolder: str | None = None) -> Path | None:
    """The folder that a loader was given, with any killed save completed; `None` for a Hub id."""
    if not isinstance(source, str | os.PathLike) or not os.path.isdir(source):  # noqa: PTH112
        return None
    folder = Path(source, subfolder or "")
    finish_saving(folder)
    return folder


def require_loadable(plan: Mapping[str, Any], source: Any) -> None:
    if plan.get("quantized"):
        raise CompressionError(f"{source} holds quantized weights; open it with tnlayers.load")


def require_weights(model: nn.Module, missing: Iterable[str], source: Any) -> None:
    """These libraries only warn of a missing weight, and leave random numbers in its place."""
    ours = tuple(f"{name}." for names in tnlayers_modules(model).values() for name in names)
    lacking = sorted(name for name in missing if name.startswith(ours))
    if lacking:
        raise damaged(source, f"it has no weights for {lacking[0]!r}")
