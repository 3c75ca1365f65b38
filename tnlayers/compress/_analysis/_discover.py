"""Finding a model's layers, and which of them can be replaced."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from torch import nn
from torch.nn.utils import parametrize

from tnlayers.compress._analysis._layer import Layer, Reason, Use
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._modules import (
    CUSTOM,
    Sharers,
    aliases,
    as_standard,
    factor_ids,
    is_layer,
    is_plain,
    layer_classes,
    named_tensors,
    sharers,
)
from tnlayers.compress._trees import is_finite
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._attention import SplitAttention
from tnlayers.nn._composite import Composite
from tnlayers.nn._compression import defers_weight, dense_arguments, recipe_of

_UNSUPPORTED = (nn.modules.conv._ConvNd, nn.RNNBase, nn.MultiheadAttention, nn.Bilinear)
_MOST_REBUILT = 2**29


def check_uncompiled(model: nn.Module) -> None:
    for name, module in model.named_modules():
        # A copy of the model would go on calling the original through it.
        if hasattr(vars(module).get("forward"), "_torchdynamo_orig_callable"):
            raise CompressionError(
                f"the forward of {name or 'the model'} was replaced by a compiled one; remove that "
                f"with `del model{'.' * bool(name)}{name}.forward`, and compile the result instead"
            )


def check_weights(model: nn.Module) -> None:
    if next(model.parameters(), None) is None:
        raise CompressionError("the model has nothing to compress: it has no parameters")
    check_uncompiled(model)
    for name, tensor in named_tensors(model).items():
        if nn.parameter.is_lazy(tensor) or tensor.is_meta:
            raise CompressionError(
                f"{name!r} has no values yet; load the weights, or run a lazy model once, first"
            )
        if not tensor.is_floating_point() or tensor.is_sparse:
            continue
        # A buffer may be a mask, and hold infinities on purpose.
        is_parameter = isinstance(tensor, nn.Parameter)
        if not is_finite(tensor) and (is_parameter or bool(tensor.isnan().any())):
            raise CompressionError(
                f"the model's {name!r} holds NaN or infinite values; load a sound checkpoint"
            )


def _obstacle(module: Any, parent: nn.Module, trained: bool) -> str | None:
    if isinstance(module, FactorizedLayer):
        if not trained or type(module) not in layer_classes().values():
            return "already factorized"
        dense: Any = module.dense_type(**dense_arguments(module), device="meta")
        if dense.weight.numel() > _MOST_REBUILT:
            return "already factorized, and too large to rebuild"
    if any(map(parametrize.is_parametrized, module.modules())):
        return "its weight is parametrized"
    if isinstance(parent, nn.MultiheadAttention) and not isinstance(parent, SplitAttention):
        return "its parent reads the weight and never calls it"
    if "forward" in vars(module):
        return "its forward is patched"
    if not all(map(is_plain, module.modules())):
        return "it has hooks"
    if isinstance(module, FactorizedLayer) or type(module) in CUSTOM:
        return None
    if trained and type(module) is nn.MultiheadAttention:
        return "its weights are tied, or are not plain parameters"
    if type(module) in (nn.LSTM, nn.GRU):
        return "its weights are tied, or are not plain parameters" if trained else "it is recurrent"
    if not is_layer(module):
        return f"{type(module).__name__} is not supported"
    if as_standard(module) is None:
        return (
            f"{type(module).__name__} is a subclass, and was not seen to apply its weight plainly"
        )
    if set(named_tensors(module)) - {"weight", "bias"} or next(module.children(), None) is not None:
        return "it holds extra state"
    if type(module.weight) is not nn.Parameter or not module.weight.is_floating_point():
        return "its weight is not a plain real parameter"
    return None if module.weight.numel() else "it is empty"


def _can_stay_tied(first: Any, second: Any) -> bool:
    kinds = {getattr(module, "dense_type", type(module)) for module in (first, second)}
    if factor_ids(first) != factor_ids(second) or kinds & CUSTOM.keys():
        return False
    settings = [(getattr(m, "padding_idx", None), getattr(m, "groups", 1)) for m in (first, second)]
    if any(getattr(module, "max_norm", None) is not None for module in (first, second)):
        return False
    return kinds == {nn.Linear, nn.Embedding} or (len(kinds) == 1 and settings[0] == settings[1])


def _with_ties(
    layer: Layer, shared: Sharers, names: Any, owners: Mapping[nn.Module, nn.Module], trained: bool
) -> Layer:
    """The layer, with what follows from other modules holding some of its memory."""
    inside = set(layer.module.modules())
    for name, tensor in named_tensors(layer.module).items():
        for other, held in shared[id(tensor)]:
            if other in inside:
                continue
            if trained and name == "bias" and held is tensor:
                layer = layer.with_use(shares_bias=True)
            elif trained and other in owners and _can_stay_tied(layer.module, owners[other]):
                layer = dataclasses.replace(layer, shared_weights=factor_ids(layer.module))
            else:
                layer = layer.left_dense(f"tied to {names[other][0] or 'the model'}")
    return layer


def find_layers(model: nn.Module, trained: bool = False) -> list[Layer]:
    """Every layer with a weight matrix, in the order of definition.

    Tied and factorized layers can be replaced only if they are `trained`, and so to be fitted.
    """
    names = aliases(model)
    whole = [m for m in names if type(m) in CUSTOM or isinstance(m, FactorizedLayer)]
    parts = {part for module in whole for part in module.modules() if part is not module}
    layers: list[Layer] = []
    for module, known_as in names.items():
        has_matrix = is_layer(module) or isinstance(module, (FactorizedLayer, *_UNSUPPORTED))
        if not has_matrix or not known_as[0] or module in parts or isinstance(module, Composite):
            continue
        parent = model.get_submodule(known_as[0].rpartition(".")[0])
        obstacle = _obstacle(module, parent, trained)
        is_factorized = isinstance(module, FactorizedLayer) and obstacle is None
        layers.append(
            Layer(
                known_as,
                module,
                number=len(layers),
                parent_recipe=recipe_of(parent) if isinstance(parent, Composite) else None,
                is_factorized=is_factorized,
                use=Use(reads_weight=isinstance(module, FactorizedLayer) and defers_weight(module)),
                reason=None if obstacle is None else Reason(obstacle),
            )
        )
    # A factor may be held by a child of its layer.
    owners = {
        part: layer.module for layer in layers for part in layer.module.modules() if part in parts
    }
    owners |= {layer.module: layer.module for layer in layers}
    shared = sharers(model)
    return [_with_ties(layer, shared, names, owners, trained) for layer in layers]
