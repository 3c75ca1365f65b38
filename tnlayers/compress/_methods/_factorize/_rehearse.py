"""The rehearsal of factorized layers in the places of dense ones."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import Layer
from tnlayers.compress._blame import by_model
from tnlayers.compress._calling import call_dense
from tnlayers.compress._methods._changes import changes_for
from tnlayers.compress._methods._factorize._form import Factorized
from tnlayers.compress._methods._protocol import StandIns
from tnlayers.compress._rehearsal import Script
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._compression import Template, defer_weight, show_weight


def _stand_in(layer: Layer, template: Template, reads_true: bool) -> FactorizedLayer:
    """An untrained layer. With `reads_true`, its `weight` and `bias` read as the dense ones."""
    stand_in = template.random(layer.dense)
    if layer.use.reads_weight:
        defer_weight(stand_in)
    if reads_true:
        show_weight(stand_in, layer.dense.weight)
    elif (bias := getattr(stand_in, "bias", None)) is not None and not layer.use.shares_bias:
        bias += 1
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
    templates: Mapping[Layer, Template],
    layers: Sequence[Layer],
    dense: nn.Module,
    changed: nn.Module,
    is_training: bool,
) -> Script:
    """With `templates` given, this is a `Change`."""
    # In training, a model may read a weight for a penalty, and then means the factorized one.
    stand_ins: StandIns = {
        own: _stand_in(own, templates[own], is_training or own.is_factorized) for own in layers
    }
    forms = [Factorized(own, templates[own]) for own in layers]
    changes_for(changed, forms, stand_ins).in_place(changed)
    handlers = {new: functools.partial(_as_dense, own, new) for own, new in stand_ins.items()}
    return Script({}, handlers)
