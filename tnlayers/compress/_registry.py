"""Which dense layers can be compressed, and into which formats."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from tnlayers import nn as layers
from tnlayers._extras import require
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._rows import BagRows, ConvRows, EmbeddingRows, Rows
from tnlayers.nn import FactorizedLayer


@dataclass(frozen=True)
class Format:
    name: str
    layer: type[FactorizedLayer]
    # Whether it is worth trying on this trained layer, when the user has not named it.
    suits: Callable[[Any], bool] = lambda dense: True


def _has_extent(conv: Any) -> bool:
    # On a 1 × 1 kernel, CP and Tucker are the low-rank format with a needless step.
    return max(conv.kernel_size) > 1


def _on_request(dense: Any) -> bool:
    # These are for training from scratch. On trained weights they take long to price, and lose.
    return False


FORMATS = (
    Format("lowrank", layers.LowRankLinear),
    Format("tt", layers.TTLinear),
    Format("cp", layers.CPLinear, _on_request),
    Format("tucker", layers.TuckerLinear, _on_request),
    Format("tr", layers.TRLinear, _on_request),
    *(Format("lowrank", getattr(layers, f"LowRankConv{n}d")) for n in (1, 2, 3)),
    *(Format("cp", getattr(layers, f"CPConv{n}d"), _has_extent) for n in (1, 2, 3)),
    *(Format("tucker", getattr(layers, f"TuckerConv{n}d"), _has_extent) for n in (1, 2, 3)),
    *(Format("tt", getattr(layers, f"TTConv{n}d"), _on_request) for n in (1, 2, 3)),
    Format("tr", layers.TRConv2d, _on_request),
    Format("lowrank", layers.LowRankEmbedding),
    Format("tucker", layers.TuckerEmbedding),
    Format("tt", layers.TTEmbedding, _on_request),
    Format("cp", layers.CPEmbedding, _on_request),
    Format("tt", layers.TTEmbeddingBag),
)
LAYER_CLASSES = {entry.layer.__name__: entry.layer for entry in FORMATS}
ROWS: dict[type[nn.Module], type[Rows]] = {
    nn.Linear: Rows,
    nn.Conv1d: ConvRows,
    nn.Conv2d: ConvRows,
    nn.Conv3d: ConvRows,
    nn.Embedding: EmbeddingRows,
    nn.EmbeddingBag: BagRows,
}
_Convert = Callable[[Any], nn.Module]
CUSTOM: dict[type[nn.Module], tuple[_Convert, _Convert | None]] = {}


def register_layer(
    cls: type[nn.Module], to_standard: _Convert, from_standard: _Convert | None = None
) -> None:
    """Let `compress_model` and `factorize` replace layers of a type of your own.

    Args:
        cls: the exact type. A factorized layer takes an instance's place, so the rest of the
            model may only call it.
        to_standard: from an instance to the `nn.Linear`, `nn.Conv1d`, `nn.Conv2d`, `nn.Conv3d`,
            `nn.Embedding` or `nn.EmbeddingBag` that computes the same. This is checked on the
            first calibration sample. The instance must stay as it is.
        from_standard: the way back, for `decompress`, which otherwise leaves the torch layer.
    """
    if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
        raise CompressionError(f"register_layer takes a subclass of nn.Module, got {cls!r}")
    if cls in ROWS or issubclass(cls, FactorizedLayer):
        raise CompressionError(f"{cls.__name__} is supported already, and cannot be registered")
    if not callable(to_standard) or not (from_standard is None or callable(from_standard)):
        raise CompressionError("to_standard and from_standard must be functions of one layer")
    CUSTOM[cls] = to_standard, from_standard


def _converted(module: nn.Module) -> nn.Module:
    name = type(module).__name__
    try:
        with torch.no_grad():
            standard = CUSTOM[type(module)][0](module)
    except Exception as error:
        raise CompressionError(f"to_standard failed on a {name} ({brief(error)})") from error
    if type(standard) not in ROWS:
        raise CompressionError(
            f"to_standard turned a {name} into a {type(standard).__name__}; it must give one of "
            + ", ".join(f"nn.{kind.__name__}" for kind in ROWS)
        )
    return standard.train(module.training)


def formats_of(dense: nn.Module) -> list[Format]:
    return [entry for entry in FORMATS if entry.layer._DENSE is type(dense)]


def format_name(layer: FactorizedLayer) -> str:
    return next((e.name for e in FORMATS if isinstance(layer, e.layer)), type(layer).__name__)


def select_formats(spec: Any) -> list[Format]:
    """The entries that a name such as "cp", or a layer class, stands for."""
    key = spec.lower().replace("-", "").replace("_", "") if isinstance(spec, str) else None
    key = {"svd": "lowrank", "ring": "tr"}.get(key or "", key)
    found = [e for e in FORMATS if spec is e.layer or key in (e.name, e.layer.__name__.lower())]
    if not found:
        names = ", ".join(sorted({repr(entry.name) for entry in FORMATS}))
        raise CompressionError(f"unknown format {spec!r}; the formats are {names}")
    return found


def conv1d_types() -> tuple[type, ...]:
    """Hugging Face's `Conv1D`, a linear layer stored transposed, if it has been imported."""
    module = sys.modules.get("transformers.pytorch_utils")
    return () if module is None else (module.Conv1D,)


def is_layer(module: nn.Module) -> bool:
    """Whether this is a supported dense layer, or a subclass of one."""
    return type(module) in CUSTOM or isinstance(module, (*ROWS, *conv1d_types()))


def as_standard(module: Any) -> nn.Module | None:
    """The `torch.nn` layer that an exactly supported type equals, on the same memory."""
    if type(module) in ROWS:
        return module
    if type(module) in CUSTOM:
        return _converted(module)
    if type(module) not in conv1d_types():
        return None
    linear = nn.Linear(module.weight.shape[0], module.weight.shape[1], device="meta")
    linear.weight = nn.Parameter(module.weight.detach().T, module.weight.requires_grad)
    linear.bias = module.bias
    return linear.train(module.training)


def restore(layer: FactorizedLayer) -> nn.Module:
    """The dense layer equal to `layer`, of the type that it replaced."""
    dense: Any = layer.to_dense()
    for cls, (_, from_standard) in reversed(CUSTOM.items()):
        if from_standard is not None and cls.__name__ == layer._replaces:
            return from_standard(dense).train(dense.training)
    if layer._replaces != "Conv1D":
        return dense
    with torch.device("meta"):
        original = require("transformers.pytorch_utils").Conv1D(*dense.weight.shape)
    original.weight = nn.Parameter(dense.weight.detach().T.contiguous(), dense.weight.requires_grad)
    original.bias = dense.bias
    return original.train(dense.training)
