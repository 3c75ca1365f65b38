"""The gradient of a batch's loss in knobs that are put into the calls of some layers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calling import gradients_of, intercepted, with_autograd
from tnlayers.compress._fitting._stand_ins import by_module
from tnlayers.compress._methods import StandIns

# It answers a layer's call with the output, and with a new leaf tensor that went into it.
KnobbedCall = Callable[..., tuple[torch.Tensor, torch.Tensor]]


class Slopes(NamedTuple):
    """All are zero or empty if no knob reaches the output."""

    loss: float
    rows: int  # of the output, over which the loss is summed
    gradients: dict[Layer, list[torch.Tensor]]  # one for each call that reaches the output


def batch_slopes(
    model: TracedModel,
    batch: Any,
    knobbed: Mapping[Layer, KnobbedCall],
    stand_ins: StandIns,
    mse_weight: float,
) -> Slopes:
    """`stand_ins` replace other layers. Raises `NoGradientError` if the model gives none."""
    knobs: list[tuple[Layer, torch.Tensor]] = []

    def call(layer: Layer, /, *args: Any, **kwargs: Any) -> torch.Tensor:
        output, knob = knobbed[layer](*args, **kwargs)
        knobs.append((layer, knob))
        return output

    def batch_loss() -> Any:
        return model.outputs.training_loss(dense, model.rows(batch), mse_weight)

    dense, by_layer = model.rows(batch), {layer: list[torch.Tensor]() for layer in knobbed}
    handlers = {layer.module: functools.partial(call, layer) for layer in knobbed}
    # A checkpoint calls the layers again on the way back.
    with intercepted(by_module(stand_ins) | handlers):
        loss, used = with_autograd(batch_loss), list(knobs)
        if not (used and torch.is_tensor(loss) and loss.requires_grad):
            return Slopes(0.0, 0, by_layer)
        gradients = gradients_of([loss], [knob for _, knob in used])
    for (layer, _), gradient in zip(used, gradients, strict=True):
        if gradient is not None:
            by_layer[layer].append(gradient)
    return Slopes(float(loss.detach()), sum(map(len, dense)), by_layer)
