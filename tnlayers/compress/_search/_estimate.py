"""Estimating the loss that each choice causes at the model's output."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import torch

from tnlayers.compress._analysis import Layer
from tnlayers.compress._executor import Executor, cacheable, digest
from tnlayers.compress._fitting import Solution, mean_error, solver_work
from tnlayers.compress._methods import ESTIMATORS, Choice, Curve, Fit, StandIns, dense_stand_ins
from tnlayers.compress._policy import Policy
from tnlayers.compress._progress import track
from tnlayers.compress._search._knapsack import Losses
from tnlayers.compress._statistics import Statistics


@cacheable
class _Record(NamedTuple):
    curves: list[Curve]
    whole: float  # the loss of a weight of zero


class Estimate:
    """One layer's choices with their estimated losses, and quick fits to try some with."""

    def __init__(
        self,
        layer: Layer,
        choices: Iterable[Choice],
        fetch: Callable[[], _Record],
        statistics: Statistics,
    ) -> None:
        self._layer, self._fetch, self._statistics = layer, fetch, statistics
        named, (curves, whole) = {choice.name: choice for choice in choices}, fetch()
        self._whole = max(whole, 1e-30)
        self.losses = {named[name]: loss for own in curves for name, loss in own.losses.items()}
        # The fits are large, and stay in the cache.
        outlines = (own._replace(fits={name: [] for name in own.fits}) for own in curves)
        self._curves = {named[name]: own for own in outlines for name in own.losses}
        self._named = named

    def after_thorough_fit(self, losses: Losses) -> Losses:
        """Estimates and trials are of quick fits; this is what the final fit will leave of them."""

        def remaining(choice: Choice) -> float:
            # More steps cannot help a rank that is far too low.
            share = min(max(self.losses[choice], 0) / self._whole, 1)
            return max(self._curves[choice].thorough_error, share**0.1)

        return {choice: loss * remaining(choice) for choice, loss in losses.items()}

    def is_exact(self, choice: Choice) -> bool:
        """Whether its quick fit is also its final fit to the layer's own weight."""
        return choice in self._curves and self._curves[choice].is_exact

    def nearest_fitted(self, choice: Choice) -> Choice:
        """The choice closest to this one that has a quick fit."""
        if self.is_exact(choice):
            return choice
        fitted = (self._named[name] for name in self._curves[choice].fits)
        return min(fitted, key=lambda own: abs(math.log(own.cost.params / choice.cost.params)))

    def _quick_fit(self, choice: Choice) -> tuple[Fit, torch.Tensor, torch.Tensor | None]:
        """The fit, its error in the layer's matrices, and what the bias takes up of that."""
        assert choice.form is not None
        # An exact curve serves for all levels of its format, estimated or not.
        name = next(own.name for own in self.losses if own.format == choice.format)
        curve = next(own for own in self._fetch().curves if name in own.losses)
        kept = next(iter(curve.fits.values())) if curve.is_exact else curve.fits[choice.name]
        weight = self._layer.matrix(self._statistics.device)
        fit = choice.form.from_estimate(kept, weight, lambda: self._statistics[self._layer].metric)
        error = weight - choice.form.approximation(fit)
        return fit, error, mean_error(error, self._statistics.mean(self._layer))

    def stand_ins(self, choice: Choice) -> StandIns:
        """Dense layers that compute what its quick fit does."""
        _, error, shift = self._quick_fit(choice)
        return dense_stand_ins(self._layer, error.neg_(), shift)

    def small_stand_ins(self, choice: Choice) -> StandIns:
        """Its quick fit in its own form, which takes longer to build and less memory."""
        assert choice.form is not None
        fit, _, shift = self._quick_fit(choice)
        return choice.form.stand_ins(fit, shift, self._statistics.input_sizes(self._layer))

    def solution(self, choice: Choice) -> Solution:
        """Of a choice that `is_exact`."""
        (fit, _, shift), loss = self._quick_fit(choice), max(self.losses[choice], 0)
        return Solution(fit, shift, (loss / self._whole) ** 0.5, loss)


def estimate_losses(
    choices: Mapping[Layer, list[Choice]],
    statistics: Statistics,
    typical_share: float,
    policy: Policy,
    executor: Executor,
) -> dict[Layer, Estimate]:
    """Quick fits are made near `typical_share` of each layer's size."""

    def estimate(layer: Layer) -> _Record:
        weight, metric = layer.matrix(executor.device), statistics[layer].metric
        curves: list[Curve] = []
        for method, estimator in ESTIMATORS.items():
            if own := [choice for choice in choices[layer] if choice.method == method]:
                curves += estimator(own, weight, metric, policy.estimate_effort, typical_share)
        return _Record(curves, float(metric.normsq(weight)))

    settings = typical_share, statistics.part, policy.estimate_effort
    keys = {
        layer: f"estimates-{layer.number}-{digest([c.name for c in own], settings)}"
        for layer, own in choices.items()
    }
    records, estimates = executor.map(keys, estimate), {}
    for layer in track(list(keys), "Estimating losses", solver_work):
        executor.cache.keep(keys[layer], next(records)[1])
        fetch = functools.partial(executor.cache.get, keys[layer], executor.device)
        estimates[layer] = Estimate(layer, choices[layer], fetch, statistics)
    return estimates
