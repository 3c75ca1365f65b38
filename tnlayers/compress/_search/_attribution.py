"""Each layer's part in the loss of a whole plan, from one backward pass.

Scale a layer's error by `α`. If the loss is quadratic in the errors, the halves of its slopes at
`α = 1` add up to it. Unlike a trial, a slope also counts how an error combines with the others.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._calling import call_dense, input_volume
from tnlayers.compress._errors import NoGradientError
from tnlayers.compress._executor import Executor, digest
from tnlayers.compress._fitting import batch_slopes
from tnlayers.compress._methods import Choice, StandIns
from tnlayers.compress._policy import Policy
from tnlayers.compress._progress import track
from tnlayers.compress._search._estimate import Estimate
from tnlayers.compress._search._knapsack import Losses, Plan
from tnlayers.core._kernels import working

_PIECES = 4  # of each output; their spread gives the standard error
_LEAST_FACTOR, _MOST_FACTOR = 0.15, 8.0
# Of the first round. A loss grows faster than its estimate, so a whole step overshoots.
_STEP = 0.7


class LossPart(NamedTuple):
    """A layer's part in the mean loss of an output row."""

    loss: float
    standard_error: float

    def factor(self, expected: float) -> float:
        """The loss over what was expected. It is drawn towards 1 as far as it may be chance."""
        ratio = max(self.loss, 0) / expected
        doubt = (self.standard_error / max(self.loss, expected)) ** 2
        return min(max((ratio + doubt) / (1 + doubt), _LEAST_FACTOR), _MOST_FACTOR)


def batch_parts(
    model: TracedModel, changes: Sequence[StandIns], mse_weight: float, batch: Any
) -> tuple[int, list[list[float]]]:
    """The batch's output rows; and each change's part in their summed loss, in pieces."""

    def call(layer: Layer, stand_in: Any, /, *args: Any, **kwargs: Any) -> Any:
        y = stand_in(*args, **kwargs)
        with torch.no_grad():
            error = working(y - call_dense(layer.module, *args, **kwargs))
        pieces = math.gcd(error.numel(), _PIECES)
        more = error.new_zeros(pieces, 1, requires_grad=True)  # α − 1
        added = error.reshape(pieces, error.numel() // pieces) * more
        return y + added.view_as(error).to(y.dtype), more

    knobbed = {k: functools.partial(call, k, own) for each in changes for k, own in each.items()}
    slopes = batch_slopes(model, batch, knobbed, {}, mse_weight)

    def halves(change: StandIns) -> list[float]:
        gradients = (own for layer in change for own in slopes.gradients[layer])
        return [slope / 2 for own in gradients for slope in own.flatten().tolist()]

    return slopes.rows, list(map(halves, changes))


def batches_by_round(calibration: Calibration, policy: Policy) -> list[list[Any]]:
    """Where the calibration has too few, later rounds read them again."""
    every = [*calibration.for_search, *calibration.held_out]
    wanted = policy.attribution_share * sum(map(input_volume, calibration.fit))
    stream, rounds = itertools.cycle(every), list[list[Any]]()
    for _ in range(policy.attribution_rounds if every else 0):
        own = [next(stream)]
        while len(own) < len(every) and sum(map(input_volume, own)) < wanted:
            own.append(next(stream))
        rounds.append(own)
    return rounds


class Attribution:
    """Moves each layer's estimates towards its part in the loss of a plan, round by round.

    A plan's choices must all have a quick fit. `mse_weight` is that of the trials. The methods of
    the choices in `alone` are left to trials.
    """

    def __init__(
        self,
        model: TracedModel,
        estimates: Mapping[Layer, Estimate],
        alone: Plan,
        mse_weight: float,
        policy: Policy,
        executor: Executor,
    ) -> None:
        self._model, self._estimates, self._mse_weight = model, estimates, mse_weight
        self._policy, self._executor = policy, executor
        self._alone = {(layer, choice.method) for layer, choice in alone.items()}
        self._log_scales = defaultdict[tuple[Layer, str], float](float)  # by method
        self._rounds_done = 0
        self._built: dict[tuple[Layer, Choice], StandIns] = {}

    def losses(self, layer: Layer) -> Losses:
        """Its corrected estimates, but for those that are left to trials."""
        return {
            choice: loss * math.exp(self._log_scales[layer, choice.method])
            for choice, loss in self._estimates[layer].losses.items()
            if (layer, choice.method) not in self._alone
        }

    def follow(self, plan: Plan, batches: Sequence[Any]) -> float | None:
        """One round. Returns the measured loss over the estimated; `None` if there is none."""
        parts = self._parts(plan, batches)
        expected = {k: loss for k in parts if (loss := self.losses(k).get(plan[k], 0)) > 0}
        if (measured := sum(parts[layer].loss for layer in expected)) <= 0:
            return None
        self._rounds_done += 1
        usual, step = measured / sum(expected.values()), _STEP / self._rounds_done**0.5
        for layer, loss in expected.items():
            factor = parts[layer].factor(usual * loss)
            self._log_scales[layer, plan[layer].method] += step * math.log(factor)
        return usual

    def _build(self, plan: Plan) -> None:
        """Many choices are those of the plan before."""
        self._built = {key: own for key, own in self._built.items() if key in plan.items()}
        for layer, choice in plan.items():
            if (layer, choice) not in self._built:
                self._built[layer, choice] = self._estimates[layer].small_stand_ins(choice)

    def _parts(self, plan: Plan, batches: Sequence[Any]) -> dict[Layer, LossPart]:
        """Of the layers that a gradient reaches."""

        def measure(k: int) -> tuple[int, list[list[float]]] | None:
            changes = [self._built[key] for key in plan.items()]
            try:
                return batch_parts(self._model, changes, self._mse_weight, batches[k])
            except NoGradientError:
                return None

        names = [(layer.number, choice.name) for layer, choice in plan.items()]
        name = digest(names, self._policy.trial_settings, batches)
        keys = {k: f"parts-{name}-{k}" for k in range(len(batches))}
        results = self._executor.map(keys, measure, functools.partial(self._build, plan))
        rows, pieces = 0, {layer: list[float]() for layer in plan}
        for _ in track(batches, "Attributing the loss"):
            if (found := next(results)[1]) is None:
                return {}
            rows += found[0]
            for own, more in zip(pieces.values(), found[1], strict=True):
                own += more
        return {
            layer: LossPart(sum(own) / rows, float(np.std(own, ddof=1)) * len(own) ** 0.5 / rows)
            for layer, own in pieces.items()
            if len(own) > 1 and any(own) and all(map(math.isfinite, own))
        }
