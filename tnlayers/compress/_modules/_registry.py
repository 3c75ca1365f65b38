"""Which dense layers can be compressed, and into which formats."""

from __future__ import annotations

import dataclasses
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize

from tnlayers import nn as layers
from tnlayers._extras import require
from tnlayers.compress._errors import CompressionError, brief, raise_if_out_of_memory
from tnlayers.compress._modules._parametrized import reparametrized, with_effective_weights
from tnlayers.compress._modules._rows import (
    BagRows,
    ConvRows,
    EmbeddingRows,
    Rows,
    TransposedConvRows,
)
from tnlayers.nn import FactorizedConv, FactorizedEmbedding, FactorizedLayer, FactorizedLinear
from tnlayers.nn._compression import replaced_type


@dataclass(frozen=True)
class Format:
    name: str
    layer: type[FactorizedLayer]
    # Whether it is worth trying on this trained layer, when the user has not named it.
    suits: Callable[[Any], bool] = field(default=lambda dense: True, repr=False)


def _has_extent(conv: Any) -> bool:
    # On a 1 × 1 kernel, CP and Tucker are the low-rank format with a needless step.
    return max(conv.kernel_size) > 1


def _is_pointwise(conv: Any) -> bool:
    return not _has_extent(conv)


def _on_request(dense: Any) -> bool:
    # These are for training from scratch. On trained weights they take long to fit, and lose.
    return False


FORMATS = [
    Format("lowrank", layers.LowRankLinear),
    Format("skeleton", layers.SkeletonLinear),
    Format("tt", layers.TTLinear),
    Format("cp", layers.CPLinear, _on_request),
    Format("tucker", layers.TuckerLinear, _on_request),
    Format("tr", layers.TRLinear, _on_request),
    Format("monarch", layers.MonarchLinear, _on_request),
    *(Format("lowrank", getattr(layers, f"LowRankConv{n}d")) for n in (1, 2, 3)),
    *(Format("skeleton", getattr(layers, f"SkeletonConv{n}d"), _is_pointwise) for n in (1, 2, 3)),
    *(Format("cp", getattr(layers, f"CPConv{n}d"), _has_extent) for n in (1, 2, 3)),
    *(Format("tucker", getattr(layers, f"TuckerConv{n}d"), _has_extent) for n in (1, 2, 3)),
    *(Format("tt", getattr(layers, f"TTConv{n}d"), _on_request) for n in (1, 2, 3)),
    Format("tr", layers.TRConv2d, _on_request),
    *(Format("lowrank", getattr(layers, f"LowRankConvTranspose{n}d")) for n in (1, 2, 3)),
    *(Format("cp", getattr(layers, f"CPConvTranspose{n}d"), _has_extent) for n in (1, 2, 3)),
    Format("lowrank", layers.LowRankEmbedding),
    Format("skeleton", layers.SkeletonEmbedding),
    Format("tucker", layers.TuckerEmbedding),
    Format("tt", layers.TTEmbedding, _on_request),
    Format("cp", layers.CPEmbedding, _on_request),
    Format("lowrank", layers.LowRankEmbeddingBag),
    Format("tt", layers.TTEmbeddingBag),
]
# These methods are asked for like formats, but have no layer class.
NARROW, HEADS, BRANCHES = "narrow", "heads", "branches"
METHOD_NAMES = [NARROW, HEADS, BRANCHES]
# These came after `register_format`, so a user's format may have their names, and then keeps them.
# The same holds for "heads" and "branches".
_YIELDING = (layers.MonarchLinear,)
_RESERVED_NAMES = {"dense", NARROW, *(own.name for own in FORMATS if own.layer not in _YIELDING)}
ROWS: dict[type[nn.Module], type[Rows]] = {
    nn.Linear: Rows,
    nn.Conv1d: ConvRows,
    nn.Conv2d: ConvRows,
    nn.Conv3d: ConvRows,
    nn.ConvTranspose1d: TransposedConvRows,
    nn.ConvTranspose2d: TransposedConvRows,
    nn.ConvTranspose3d: TransposedConvRows,
    nn.Embedding: EmbeddingRows,
    nn.EmbeddingBag: BagRows,
}
_Convert = Callable[[Any], nn.Module]
CUSTOM: dict[type[nn.Module], tuple[_Convert, _Convert | None]] = {}


def _normalised(name: str) -> str:
    key = name.lower().replace("-", "").replace("_", "")
    return {"svd": "lowrank", "ring": "tr"}.get(key, key)


def _check_format(name: Any, cls: Any) -> None:
    kinds = (FactorizedLinear, FactorizedConv, FactorizedEmbedding)
    if not (isinstance(cls, type) and issubclass(cls, kinds)):
        raise CompressionError(
            "register_format takes a name, then a subclass of FactorizedLinear, FactorizedConv or "
            f"FactorizedEmbedding; got {cls!r}"
        )
    if getattr(cls, "dense_type", None) not in ROWS:
        raise CompressionError(f"{cls.__name__} must set dense_type, to nn.Conv2d for example")
    for method in ("max_rank", "factor_shapes", "rebuild"):
        if getattr(cls, method) is getattr(FactorizedLayer, method):
            raise CompressionError(f"{cls.__name__} must define {method}")
    if not isinstance(name, str) or not re.fullmatch(r"[\w-]+", name):
        raise CompressionError(f"a format's name is one word, such as 'blocks'; got {name!r}")
    if _normalised(name) in _RESERVED_NAMES:
        raise CompressionError(f"{name!r} has a meaning in tnlayers; choose another name")


def register_format(name: str, layer_class: type[FactorizedLayer]) -> None:
    """Add a format of your own, for `compress_model`, `factorize`, `save` and `load`.

    From now on it competes with the built-in formats, and `formats=` and `overrides=` take its
    name. A program that loads such a model registers it too.

    Args:
        name: the format's name. Classes for different kinds of layer may share one.
        layer_class: see `FactorizedLayer` for what it defines. Saved folders record its `__name__`.
    """
    _check_format(name, layer_class)
    class_name = layer_class.__name__
    for entry in (own for own in FORMATS if own.layer not in _YIELDING):
        is_namesake = entry.layer.__name__ == class_name
        has_role = entry.layer.dense_type is layer_class.dense_type
        has_role = has_role and _normalised(entry.name) == _normalised(name)
        # A notebook's cell may run twice, and define the class anew.
        is_redefined = is_namesake and entry.layer.__module__ == layer_class.__module__
        if (is_namesake or has_role) and not (is_redefined and has_role):
            raise CompressionError(
                f"{entry.layer.__module__}.{entry.layer.__name__} is registered already, as "
                f"{entry.name!r}; give the class and the format names of their own"
            )
    FORMATS[:] = [entry for entry in FORMATS if entry.layer.__name__ != class_name]
    for k, entry in enumerate(FORMATS):
        if entry.layer in _YIELDING and _normalised(entry.name) == _normalised(name):
            FORMATS[k] = dataclasses.replace(entry, name=entry.layer.__name__)
    FORMATS.append(Format(name, layer_class))


def layer_classes() -> dict[str, type[FactorizedLayer]]:
    """The classes that a saved model may name."""
    return {entry.layer.__name__: entry.layer for entry in FORMATS}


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
        raise_if_out_of_memory(error)
        raise CompressionError(f"to_standard failed on a {name} ({brief(error)})") from error
    if type(standard) not in ROWS:
        raise CompressionError(
            f"to_standard turned a {name} into a {type(standard).__name__}; it must give one of "
            + ", ".join(f"nn.{kind.__name__}" for kind in ROWS)
        )
    return standard.train(module.training)


def formats_of(dense: nn.Module) -> list[Format]:
    found = [entry for entry in FORMATS if entry.layer.dense_type is type(dense)]
    if getattr(dense, "sparse", False):
        return [entry for entry in found if getattr(entry.layer, "_TAKES_SPARSE", False)]
    return found


def format_name(layer: FactorizedLayer) -> str:
    """The name of its class's format, or of that of the nearest registered base."""
    names: dict[type, str] = {entry.layer: entry.name for entry in FORMATS}
    return next((names[cls] for cls in type(layer).__mro__ if cls in names), type(layer).__name__)


def method_named(spec: Any) -> str | None:
    """The method that an entry of `formats=` stands for; `None` if it names a layer's format."""
    return None if select_formats(spec) else _normalised(spec)


def select_formats(spec: Any) -> list[Format]:
    """The entries that a name such as "cp", or a layer class, stands for."""

    def matches(entry: Format) -> bool:
        if not isinstance(spec, str):
            return spec is entry.layer
        return _normalised(spec) in map(_normalised, (entry.name, entry.layer.__name__))

    found = list(filter(matches, FORMATS))
    if not found and not (isinstance(spec, str) and _normalised(spec) in METHOD_NAMES):
        names = ", ".join(map(repr, sorted({*METHOD_NAMES, *(entry.name for entry in FORMATS)})))
        raise CompressionError(f"unknown format {spec!r}; the formats are {names}")
    return found


def conv1d_types() -> tuple[type, ...]:
    """Hugging Face's `Conv1D`, a linear layer stored transposed, if it has been imported."""
    module = sys.modules.get("transformers.pytorch_utils")
    return () if module is None else (module.Conv1D,)


def is_layer(module: nn.Module) -> bool:
    """Whether this is a supported dense layer, or a subclass of one."""
    return type(module) in CUSTOM or isinstance(module, (*ROWS, *conv1d_types()))


def has_own_matrix(module: nn.Module) -> bool:
    """Whether it may be a layer by what it does, whatever it derives from."""
    weight = module._parameters.get("weight")
    return type(weight) is nn.Parameter and weight.dim() > 1 and weight.is_floating_point()


def as_standard(module: Any) -> nn.Module | None:
    """The `torch.nn` layer that an exactly supported type equals, on the same memory."""
    if type(module) in ROWS:
        return module
    if type(module) in CUSTOM:
        return _converted(module)
    if parametrize.is_parametrized(module) and (plain := with_effective_weights(module)):
        return as_standard(plain)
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
        if from_standard is not None and cls.__name__ == replaced_type(layer):
            return from_standard(dense).train(dense.training)
    if replaced_type(layer) != "Conv1D":
        return reparametrized(dense, replaced_type(layer))
    with torch.device("meta"):
        original = require("transformers.pytorch_utils").Conv1D(*dense.weight.shape)
    original.weight = nn.Parameter(dense.weight.detach().T.contiguous(), dense.weight.requires_grad)
    original.bias = dense.bias
    return original.train(dense.training)
