"""Estimating the loss that each candidate causes at the model's output."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from tnlayers.compress._fitting import Solution, mean_error, solver_work
from tnlayers.compress._model import Layer
from tnlayers.compress._ranks._allocate import Choice, Losses
from tnlayers.compress._ranks._candidates import Candidate
from tnlayers.compress._runtime import Executor, cacheable, digest
from tnlayers.compress._statistics import Statistics
from tnlayers.core._fit import Metric, low_rank, removal_order

# A format is dropped when its first fit is this many times worse than another of its size.
_HOPELESS = 1.3
_EFFORT = 0.06

Factors = list[torch.Tensor]


class _Curve(NamedTuple):
    """One format's estimated loss at each of its candidates."""

    losses: Losses
    fits: dict[Candidate, Factors]  # quick fits, of a few of them
    nearest_fit: dict[Candidate, Candidate]


def _nearest(candidates: Iterable[Candidate], params: float) -> Candidate:
    return min(candidates, key=lambda candidate: abs(np.log(candidate.params / params)))


def _low_rank_curve(
    candidates: list[Candidate], weight: torch.Tensor, metric: Metric
) -> tuple[_Curve, dict[int | None, float]]:
    """One SVD gives every rank. It also gives, by rank, the least loss of any matrix."""
    top = max(candidates, key=lambda candidate: candidate.level)
    left, right, errors = low_rank(weight, top.level, metric)
    by_rank: dict[int | None, float] = dict(enumerate(errors.tolist()))
    losses = {candidate: by_rank[candidate.level] for candidate in candidates}
    return _Curve(losses, {top: [left, right]}, dict.fromkeys(candidates, top)), by_rank


def _narrowing_curve(candidates: list[Candidate], weight: torch.Tensor, metric: Metric) -> _Curve:
    """One order of the units gives every width."""
    top: Any = candidates[-1]
    order, errors = removal_order(weight[0], metric, math.prod(top.template._extent))
    by_width = errors.tolist()
    losses = {candidate: by_width[candidate.level] for candidate in candidates}
    return _Curve(losses, {top: [order]}, dict.fromkeys(candidates, top))


def _interpolated_curve(
    candidates: list[Candidate],
    weight: torch.Tensor,
    metric: Metric,
    whole: float,
    typical_share: float,
    rivals: Losses,
    least_by_rank: Mapping[int | None, float],
) -> _Curve:
    """Fit two ranks quickly, and draw a curve through them."""
    fits: dict[Candidate, Factors] = {}
    errors: Losses = {}

    def fit(candidate: Any) -> float:
        fits[candidate] = candidate.template._fit(weight, metric, _EFFORT)
        residual = weight - candidate.template._approximation(fits[candidate])
        errors[candidate] = float(metric.normsq(residual))
        return errors[candidate]

    first = _nearest(candidates, typical_share / 2.5 * weight.numel())
    no_larger = [loss for rival, loss in rivals.items() if rival.params <= first.params]
    if fit(first) > _HOPELESS * min(no_larger, default=math.inf):
        return _Curve({}, {}, {})
    second = _nearest(candidates, min(typical_share * 1.1, 0.9) * weight.numel())
    if second is not first:
        fit(second)

    # The logarithm of the error is close to linear in the root of the size, out to zero.
    tried = sorted(fits, key=lambda candidate: candidate.params)
    xs = np.sqrt([0, *(candidate.params for candidate in tried)])
    ys = np.log([whole, *(max(errors[candidate], 1e-12 * whole) for candidate in tried)])
    ys = np.minimum.accumulate(ys)
    slope = (ys[-1] - ys[-2]) / max(xs[-1] - xs[-2], 1e-9)

    def loss(candidate: Any) -> float:
        x = np.sqrt(candidate.params)
        guess = float(np.exp(np.interp(x, xs, ys) + slope * max(x - xs[-1], 0)))
        # Below a rank that fits almost exactly, the curve is far too low.
        return max(guess, least_by_rank.get(candidate.template._matrix_rank(), 0))

    nearest = {candidate: _nearest(tried, candidate.params) for candidate in candidates}
    return _Curve({candidate: loss(candidate) for candidate in candidates}, fits, nearest)


@cacheable
class _Record(NamedTuple):
    """The curves of a layer's formats, with candidates by name."""

    losses: dict[str, float]
    fits: dict[str, Factors]
    nearest_fit: dict[str, str]
    whole: float  # the loss of a weight of zero


def _estimate(
    formats: list[list[Candidate]], weight: torch.Tensor, metric: Metric, typical_share: float
) -> _Record:
    losses: Losses = {}
    least_by_rank: dict[int | None, float] = {}
    curves = []
    if low_ranks := [candidate for own in formats for candidate in own if candidate.is_low_rank]:
        curve, least_by_rank = _low_rank_curve(low_ranks, weight, metric)
        curves.append(curve)
        losses |= curve.losses
    whole = least_by_rank[0] if least_by_rank else float(metric.normsq(weight))
    record = _Record({}, {}, {}, whole)
    for own in formats:
        if own[0].narrows:
            curves.append(_narrowing_curve(own, weight, metric))
        elif not own[0].is_low_rank:
            curves.append(
                _interpolated_curve(
                    own, weight, metric, max(whole, 1e-30), typical_share, losses, least_by_rank
                )
            )
            losses |= curves[-1].losses
    for curve in curves:
        record.losses.update({each.name: loss for each, loss in curve.losses.items()})
        record.fits.update({each.name: factors for each, factors in curve.fits.items()})
        record.nearest_fit.update({each.name: fit.name for each, fit in curve.nearest_fit.items()})
    return record


class Estimate:
    """One layer's candidates with their estimated losses, and quick fits to try some with."""

    def __init__(
        self, candidates: Iterable[Candidate], record: _Record, fetch: Callable[[], _Record]
    ) -> None:
        named = {candidate.name: candidate for candidate in candidates}
        self.losses = {named[name]: loss for name, loss in record.losses.items()}
        self._nearest_fit = {named[name]: named[fit] for name, fit in record.nearest_fit.items()}
        self.whole, self._fetch = max(record.whole, 1e-30), fetch

    def after_thorough_fit(self, losses: Losses) -> Losses:
        """Estimates and trials are of quick fits; this is what the final fit will leave of them."""

        def remaining(candidate: Any) -> float:
            # More steps cannot help a rank that is far too low.
            share = min(max(self.losses[candidate], 0) / self.whole, 1)
            return max(candidate.template._THOROUGH_ERROR, share**0.1)

        return {candidate: loss * remaining(candidate) for candidate, loss in losses.items()}

    def nearest_fitted(self, candidate: Candidate) -> Candidate:
        """The candidate closest to this one for which there are `factors`."""
        return (
            candidate
            if candidate.is_low_rank or candidate.narrows
            else self._nearest_fit[candidate]
        )

    def factors(
        self, candidate: Any, weight: torch.Tensor, metric: Callable[[], Metric]
    ) -> Factors:
        fit = self._fetch().fits[self._nearest_fit[candidate].name]
        if candidate.narrows:
            return candidate.template._leading(weight, metric(), *fit)
        return candidate.template._leading(*fit) if candidate.is_low_rank else fit


def solved_already(
    choice: Choice,
    estimates: Mapping[Layer, Estimate],
    statistics: Statistics,
    device: torch.device,
) -> dict[Layer, Callable[[], Solution]]:
    """Without error compensation, the SVD behind an estimate is the final fit too."""

    def solution(layer: Layer, candidate: Any) -> Solution:
        estimate, weight, mean = estimates[layer], layer.matrix(device), statistics.mean(layer)
        factors = estimate.factors(candidate, weight, lambda: statistics[layer].metric)
        shift = None if mean is None else mean_error(candidate.template, factors, weight, mean)
        loss = max(estimate.losses[candidate], 0)
        return Solution(factors, shift, (loss / estimate.whole) ** 0.5, loss)

    return {
        layer: functools.partial(solution, layer, candidate)
        for layer, candidate in choice.items()
        if layer in estimates and (candidate.is_low_rank or candidate.narrows)
    }


def estimate_losses(
    candidates: Mapping[Layer, list[list[Candidate]]],
    statistics: Statistics,
    typical_share: float,
    executor: Executor,
) -> dict[Layer, Estimate]:
    """Quick fits are made near `typical_share` of each layer's size."""

    def estimate(layer: Layer) -> _Record:
        weight, metric = layer.matrix(executor.device), statistics[layer].metric
        return _estimate(candidates[layer], weight, metric, typical_share)

    def key(layer: Layer) -> str:
        names = [candidate.name for own in candidates[layer] for candidate in own]
        return f"estimates-{layer.number}-{digest(names, typical_share)}"

    keys = {layer: key(layer) for layer in candidates}
    records = executor.map(keys, estimate)
    estimates = {}
    for layer in executor.track(list(keys), "Estimating losses", solver_work):
        _, record = next(records)
        executor.stash(keys[layer], record, replace=False)
        fetch = functools.partial(executor.fetch, keys[layer])
        estimates[layer] = Estimate(itertools.chain(*candidates[layer]), record, fetch)
    return estimates
