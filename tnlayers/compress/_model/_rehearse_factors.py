"""The rehearsal of factorized layers in the places of dense ones."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._model._blame import by_model
from tnlayers.compress._model._layer import Layer
from tnlayers.compress._model._modules import call_dense
from tnlayers.compress._model._rehearsal import Script
from tnlayers.compress._model._replace import change_in_place, changes_for
from tnlayers.nn import FactorizedLayer


def _stand_in(layer: Layer, reads_true: bool) -> FactorizedLayer:
    """An untrained layer. With `reads_true`, its `weight` and `bias` read as the dense ones."""
    template = layer.forced or (
        layer.formats[0].layer._template(layer.dense, 2) if layer.formats else layer.smallest
    )
    stand_in = template._initialised_like(layer.dense.weight)
    if layer.weight_is_read:
        stand_in._defer()
    if reads_true:
        vars(stand_in)["_weight"] = lambda: layer.dense.weight
    if (bias := getattr(stand_in, "bias", None)) is not None:
        bias.copy_(layer.dense.bias + (not reads_true and not layer.bias_is_shared))
    return stand_in


def _as_dense(layer: Layer, stand_in: nn.Module, x: Any, *args: Any, **kwargs: Any) -> torch.Tensor:
    """The dense layer's values, in the memory layout that the stand-in gives."""
    y = call_dense(layer.module if layer.is_factorized else layer.dense, x, *args, **kwargs)
    forward = functools.partial(type(stand_in).forward, stand_in, x, *args, **kwargs)
    # Our layers have to take any plain tensor that the dense one takes.
    is_plain = type(x) is torch.Tensor and x.layout is torch.strided and not x.is_nested
    own = forward() if is_plain else by_model(forward)
    return own.clone().copy_(y) if is_plain and own.stride() != y.stride() else y


def factorizing(
    layers: Sequence[Layer], dense: nn.Module, changed: nn.Module, is_training: bool
) -> Script:
    # In training, a model may read a weight for a penalty, and then means the factorized one.
    stand_ins = {own: _stand_in(own, is_training or own.is_factorized) for own in layers}
    change_in_place(changed, changes_for(changed, stand_ins))
    return Script(
        {}, {new: functools.partial(_as_dense, own, new) for own, new in stand_ins.items()}
    )
