"""Running the model once with untrained factorized layers, before any long work.

Some models read more of a layer than its weight, or ask for its class.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._model._layer import Layer
from tnlayers.compress._model._modules import role_of
from tnlayers.compress._model._replace import change_in_place, changes_for, light_copy
from tnlayers.compress._model._traced import TracedModel
from tnlayers.nn._base import FactorizedLayer


def _stand_in(layer: Layer) -> FactorizedLayer:
    template = layer.forced or (
        layer.formats[0].layer._template(layer.dense, 2) if layer.formats else layer.smallest
    )
    stand_in = template._initialised_like(layer.dense.weight)
    if layer.weight_is_read:
        stand_in._defer()
    return stand_in


def rehearse(model: nn.Module, traced: TracedModel, layers: list[Layer]) -> list[Layer]:
    """The layers, of which those stay dense that the user's `model` does not run without."""

    def fault(group: Sequence[Layer]) -> BaseException | None:
        with torch.random.fork_rng([]):
            trial = light_copy(model)
            change_in_place(trial, changes_for(trial, {layer: _stand_in(layer) for layer in group}))
        try:
            traced.call.on(trial)(traced.sample)
        except CompressionError as error:
            return error.__cause__ or error
        return None

    free = [layer for layer in layers if layer.reason is None and (layer.formats or layer.forced)]
    if fault(free) is None:
        return layers
    roles: dict[str, list[Layer]] = {}
    for layer in free:
        roles.setdefault(role_of(layer.name), []).append(layer)
    faults = {
        layer: error for group in roles.values() if (error := fault(group)) for layer in group
    }
    why = "the model does not run with another layer in its place"
    return [
        own.left_dense(f"{why} ({brief(faults[own])})") if own in faults else own for own in layers
    ]
