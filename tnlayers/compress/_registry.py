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
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._rows import ConvRows, EmbeddingRows, Rows
from tnlayers.nn import FactorizedLayer


@dataclass(frozen=True)
class Format:
    name: str
    layer: type[FactorizedLayer]
    # Whether it is worth trying on this dense layer, when the user has not asked for it alone.
    suits: Callable[[Any], bool] = lambda dense: True


def _has_extent(conv: nn.Conv2d) -> bool:
    # On a 1 × 1 kernel, CP and Tucker are the low-rank format with a needless step.
    return max(conv.kernel_size) > 1


FORMATS = (
    Format("lowrank", layers.LowRankLinear),
    Format("tt", layers.TTLinear),
    Format("lowrank", layers.LowRankConv2d),
    Format("cp", layers.CPConv2d, _has_extent),
    Format("tucker", layers.TuckerConv2d, _has_extent),
    Format("lowrank", layers.LowRankEmbedding),
    Format("tucker", layers.TuckerEmbedding),
)
LAYER_CLASSES = {entry.layer.__name__: entry.layer for entry in FORMATS}
ROWS: dict[type[nn.Module], type[Rows]] = {
    nn.Linear: Rows,
    nn.Conv2d: ConvRows,
    nn.Embedding: EmbeddingRows,
}


def formats_of(dense: nn.Module) -> list[Format]:
    return [entry for entry in FORMATS if entry.layer._DENSE is type(dense)]


def format_name(layer: FactorizedLayer) -> str:
    return next((e.name for e in FORMATS if isinstance(layer, e.layer)), type(layer).__name__)


def select_formats(spec: Any) -> list[Format]:
    """The entries that a name such as "cp", or a layer class, stands for."""
    key = spec.lower().replace("-", "").replace("_", "") if isinstance(spec, str) else None
    key = "lowrank" if key == "svd" else key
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
    return isinstance(module, (*ROWS, *conv1d_types()))


def as_standard(module: Any) -> nn.Module | None:
    """The `torch.nn` layer that an exactly supported type equals, on the same memory."""
    if type(module) in ROWS:
        return module
    if type(module) not in conv1d_types():
        return None
    linear = nn.Linear(*module.weight.shape, device="meta")
    linear.weight = nn.Parameter(module.weight.detach().T, module.weight.requires_grad)
    linear.bias = module.bias
    return linear.train(module.training)


def restore(layer: FactorizedLayer) -> nn.Module:
    """The dense layer equal to `layer`, of the type that it replaced."""
    dense: Any = layer.to_dense()
    if layer._replaces != "Conv1D":
        return dense
    with torch.device("meta"):
        original = require("transformers.pytorch_utils").Conv1D(*dense.weight.shape)
    original.weight = nn.Parameter(dense.weight.detach().T.contiguous(), dense.weight.requires_grad)
    original.bias = dense.bias
    return original.train(dense.training)
