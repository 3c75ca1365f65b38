"""The libraries whose configs can say that a model is narrower, for `stock=True`."""

from __future__ import annotations

from typing import Any

from torch import nn

from tnlayers.compress._edits import tnlayers_modules
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._libraries import _timm, _transformers
from tnlayers.compress._libraries._architecture import library_of

_CONFIGURABLE: dict[str | None, Any] = {"transformers": _transformers, "timm": _timm}


def configurable_library(model: nn.Module) -> Any:
    """Our module for this model's library."""
    if library_of(model) not in _CONFIGURABLE:
        raise CompressionError(
            "stock=True needs a transformers or timm model, whose config can give its widths, and "
            f"a {type(model).__name__} has no such config. formats='narrow' gives plain layers "
            "too, but they load with tnlayers"
        )
    if tnlayers_modules(model):
        raise CompressionError(
            "stock=True needs a model as its library builds it, and this one has layers of "
            "tnlayers; start from the original, or from tnlayers.decompress(model)"
        )
    return _CONFIGURABLE[library_of(model)]
