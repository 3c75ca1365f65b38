"""An architecture as plain data, which a saved folder can hold."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn

from tnlayers.compress._errors import CompressionError

CONFIG_FILES = ("config.json", "generation_config.json")
# An argument of a constructor with one of these in its name could be a file to unpickle or fetch.
_UNSAFE = re.compile(r"pretrained|checkpoint|path|file|url|dir$|^weights|^kwargs")
_HEADS, _OF_A_HEAD = re.compile(r"head|^n?h$", re.IGNORECASE), re.compile(r"dim|size|group|^d_|per")

Builder = Callable[[], nn.Module]


class Description(NamedTuple):
    base: dict[str, Any]  # the manifest's entry: the `library`, the model's `name`, and so on
    configs: dict[str, Any]  # the library's own files, by name

    @property
    def options(self) -> dict[str, Any]:
        """The constructor's arguments."""
        options = self.base.get("options", {})
        if any(_UNSAFE.search(name) and value is not None for name, value in options.items()):
            raise self.unknown()
        return options

    def unknown(self) -> CompressionError:
        return CompressionError(
            f"{self.base['library']} model {self.base['name']!r} is not one that tnlayers can "
            "build with the installed packages; upgrade that package, or pass model= with a "
            "fresh instance"
        )


class ConfigOption(NamedTuple):
    """A setting of a model's config that may be the width of some chains."""

    name: str
    scaled: Callable[[float], Any]  # its value at this share of their width


def scaled_width(width: int, share: float) -> int:
    """Wide layers keep a multiple of 8, which suits vector units."""
    step = 8 if width >= 256 else 1
    return max(math.floor(width * share / step + 1e-6) * step, 1)


def counts_heads(name: str) -> bool:
    """Whether a setting or an attribute of this name is likely to be a number of heads."""
    return bool(_HEADS.search(name)) and not _OF_A_HEAD.search(name)
