"""What a layer knows of its place in a model, and the plain data from which it is built again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.nn._base import FactorizedLayer
from tnlayers.nn._composite import Composite
from tnlayers.nn._skeleton import Skeleton


def dense_arguments(layer: FactorizedLayer, of: nn.Module | None = None) -> dict[str, Any]:
    """The arguments of the dense constructor: this layer's, or those `of` another of its kind."""
    return layer._arguments(layer if of is None else of)


def replaced_type(module: nn.Module) -> str | None:
    """The name of the user's type that this module was put in place of."""
    return getattr(module, "_replaces", None)


def note_replaced_type(module: nn.Module, name: str | None) -> None:
    vars(module)["_replaces"] = name


def defer_weight(layer: FactorizedLayer) -> None:
    """For a model that reads `weight`: rebuild it only where its values are used."""
    layer._defer()


def defers_weight(layer: FactorizedLayer) -> bool:
    return layer._deferred is not None


def show_weight(layer: FactorizedLayer, weight: torch.Tensor) -> None:
    """Have `layer.weight` read as this, whatever its factors are."""
    vars(layer)["_weight"] = lambda: weight


def initialise_as_dense(module: nn.Module, initialise: Callable[[nn.Module], object]) -> None:
    """Of a layer that was neither fitted nor loaded: take what this does to a dense one."""
    if isinstance(module, FactorizedLayer) and module._is_fresh:
        module._initialise_as_dense(initialise)


def is_tied(module: nn.Module) -> bool:
    return getattr(module, "_is_tied", False)


def tie(layer: Any, holder: Any) -> None:
    """Make a low-rank layer use the factors of another."""
    is_transposed = (layer.dense_type is nn.Embedding) != (holder.dense_type is nn.Embedding)
    factors = holder._factors()[:: -1 if is_transposed else 1]
    if [f.shape for f in factors] != [f.shape for f in layer._factors()]:
        raise ValueError("tied layers must have factors of the same shapes")
    layer.in_factor, layer.out_factor = factors
    if isinstance(layer, Skeleton):
        layer.order = holder._order().clone()  # Loaders tie parameters, and no buffer.
    layer._is_tied = holder._is_tied = True
    layer._is_fresh = holder._is_fresh
    for own in (layer, holder):
        # A head needs the padding's row too, so the factors hold it.
        if is_transposed and own.dense_type is nn.Embedding:
            own.padding_row = None


def layer_record(layer: FactorizedLayer) -> dict[str, Any]:
    """All but its values and its ties. Saved folders hold this."""
    has_padding = getattr(layer, "padding_idx", None) is not None
    flags = {
        "deferred": defers_weight(layer),
        "padding_in_factors": has_padding and layer.padding_row is None,
    }
    return {
        "class": type(layer).__name__,
        "arguments": layer._arguments(layer) | layer._options(),
        "replaces": layer._replaces,
    } | {name: True for name, is_set in flags.items() if is_set}


def layer_from_record(layer_class: Any, record: Mapping[str, Any]) -> FactorizedLayer:
    """The inverse of `layer_record`, on the meta device."""
    layer = layer_class(**record["arguments"], device="meta")
    layer._replaces, layer._is_fresh = record["replaces"], False
    if record.get("deferred"):
        layer._defer()
    if record.get("padding_in_factors"):
        layer.padding_row = None
    return layer


def recipe_of(composite: Composite) -> dict[str, Any]:
    """Plain data from which, with the dense original, this module is made again."""
    return composite._recipe()
