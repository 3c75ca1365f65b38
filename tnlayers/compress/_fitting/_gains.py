"""Gain correction: one factor on each new linear layer's weight, found at the model's output.

Each fit is the best for its layer alone, but the errors of many layers lean the same way. Together
they may flatten the attention, say, or weaken every MLP. A few percent of gain undo that.
"""

from __future__ import annotations

import functools
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._calling import HOST
from tnlayers.compress._errors import NoGradientError
from tnlayers.compress._executor import SeededRandom
from tnlayers.compress._fitting._evaluator import Evaluator
from tnlayers.compress._fitting._slopes import batch_slopes
from tnlayers.compress._methods import Form, StandIns
from tnlayers.compress._policy import Policy
from tnlayers.compress._progress import track
from tnlayers.compress._skipped import skip
from tnlayers.core._kernels import working

_PACE = 0.08  # the share of the loss that the first step would remove, if the loss were linear
_MOMENTUM = 0.5
_MOST_CHANGE = 0.3
_CHECK_BATCHES, _CHECK_ROWS = 6, 2048
_log = logging.getLogger(__name__)


def _scaled_call(module: Any, gain: Any, x: torch.Tensor) -> torch.Tensor:
    """A gain on the input is one on the weight, and spares the bias."""
    return module((working(x) * gain).to(x.dtype))


def _slopes(
    model: TracedModel,
    batch: Any,
    stand_ins: StandIns,
    gains: Mapping[Layer, float],
    mse_weight: float,
) -> tuple[float, torch.Tensor, torch.Tensor]:
    """The batch's loss, its gradient in the gains, and that gradient's sum of squares over rows."""

    def call(layer: Layer, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        row_gains = torch.full_like(working(x[..., :1]), gains[layer], requires_grad=True)
        return _scaled_call(stand_ins[layer], row_gains, x), row_gains

    knobbed = {layer: functools.partial(call, layer) for layer in gains}
    slopes = batch_slopes(model, batch, knobbed, stand_ins, mse_weight)
    sums = torch.zeros(2, len(gains), dtype=torch.float64, device=HOST)
    for k, layer in enumerate(gains):
        for gradient in slopes.gradients[layer]:
            sums[:, k] += torch.stack([gradient.sum(), gradient.square().sum()]).to(HOST)
    return slopes.loss, sums[0], sums[1]


def _descend(
    model: TracedModel,
    batches: Sequence[Any],
    stand_ins: StandIns,
    layers: Sequence[Layer],
) -> list[float]:
    """Natural-gradient steps under the diagonal of the empirical Fisher information.

    Their length is Polyak's, which needs no rate that suits the model.
    """
    mse_weight = model.outputs.mse_weight(model.sample_equivalents(batches) * model.output_rows)
    changes, fisher, move = torch.zeros(3, len(layers), dtype=torch.float64, device=HOST)
    for step, batch in enumerate(track(batches, "Correcting gains")):
        gains = dict(zip(layers, (1 + changes).tolist(), strict=True))
        loss, gradient, squares = _slopes(model, batch, stand_ins, gains, mse_weight)
        if not (0 < loss < math.inf and 0 < float(squares.sum()) < math.inf and gradient.any()):
            continue
        fisher += squares
        direction = gradient / fisher.clamp_min(1e-6 * fisher.mean())
        # Noise alone gives this slope. A smaller one must not ask for a longer step.
        slope = (direction @ gradient).clamp_min(len(layers) / (step + 1))
        move.lerp_(direction * loss / slope, 1 - _MOMENTUM if step else 1)
        changes -= _PACE * (1 - step / len(batches)) * move
        changes.clamp_(-_MOST_CHANGE, _MOST_CHANGE)
    return (1 + changes).tolist()


def _helps(
    model: TracedModel,
    held_out: Sequence[Any],
    stand_ins: StandIns,
    gains: Mapping[Layer, float],
) -> bool:
    batches = [
        batch
        for k, batch in enumerate(held_out[:_CHECK_BATCHES])
        if model.sample_equivalents(held_out[:k]) * model.output_rows < _CHECK_ROWS
    ]
    corrected: Mapping[Layer, Any] = stand_ins | {
        layer: functools.partial(_scaled_call, stand_ins[layer], gain)
        for layer, gain in gains.items()
    }
    evaluator = Evaluator(model, batches)
    before, after = (
        model.outputs.mean_loss(evaluator.distance(own)) for own in (stand_ins, corrected)
    )
    return after < before


def find_gains(
    model: TracedModel,
    calibration: Calibration,
    stand_ins: StandIns,
    layers: Sequence[Layer],
    policy: Policy,
    random: SeededRandom,
) -> list[float]:
    """A gain for each of `layers`; or none, unless held-out calibration shows that they help."""
    if len(layers) < 2:
        return []
    # Synthetic images give the layers' statistics, but not a model's real outputs.
    if not calibration.held_out or calibration.source == "synthetic images":
        skip("Gain correction was skipped: it needs real inputs to hold out.")
        return []
    every = calibration.fit
    order = torch.randperm(len(every), generator=random.generator("gains"), device=HOST)
    batches = [model.about(every[k], policy.gain_rows) for k in order[: policy.gain_steps].tolist()]
    try:
        gains = _descend(model, batches, stand_ins, layers)
    except NoGradientError as error:
        skip(f"Gain correction was skipped: the model gives no gradients ({error}).")
        return []
    by_layer = dict(zip(layers, gains, strict=True))
    if not _helps(model, calibration.held_out, stand_ins, by_layer):
        skip("Gain correction was undone: it did not lower the divergence on held-out calibration.")
        return []
    _log.info("gains from %.3f to %.3f are kept", min(gains), max(gains))
    return gains


def gain_parameters(forms: Mapping[Layer, Form], stand_ins: StandIns) -> dict[Layer, torch.Tensor]:
    """What a gain scales, in each layer that gets one."""
    # An expert sees too few rows of so few batches. A tied weight has other uses.
    suited = (own for own in forms if not own.use.is_routed and own.shared_weights is None)
    suited = (own for own in suited if own in stand_ins)
    found = {layer: forms[layer].gain_parameter(stand_ins[layer]) for layer in suited}
    return {layer: own for layer, own in found.items() if own is not None}
