"""The estimated losses of a layer's formats, each at all of its ranks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from tnlayers.compress._methods._factorize._form import template_of
from tnlayers.compress._methods._protocol import TIGHT_SHARE, Choice, Curve, Fit
from tnlayers.core._fit import Metric, low_rank

# A format is dropped when its first fit is this many times worse than another of its size.
# At a tight budget none is: with error compensation, it can do far better than its estimate.
_HOPELESS = 1.3
# On a large trained weight these lose to the others, unless only a small share of it is kept.
_LONG_SHOTS, _LARGE, _SMALL_SHARE = ("tt", "tucker"), 2**16, 0.2


def _nearest(choices: Iterable[Choice], params: float) -> Choice:
    return min(choices, key=lambda choice: abs(np.log(choice.cost.params / params)))


def _interpolated(
    choices: list[Choice], errors: Mapping[Choice, float], whole: float, by_rank: Sequence[float]
) -> dict[Choice, float]:
    """The logarithm of the error is close to linear in the root of the size, out to zero."""
    tried = sorted(errors, key=lambda choice: choice.cost.params)
    xs = np.sqrt([0, *(choice.cost.params for choice in tried)])
    ys = np.log([whole, *(max(errors[choice], 1e-12 * whole) for choice in tried)])
    ys = np.minimum.accumulate(ys)
    slope = (ys[-1] - ys[-2]) / max(xs[-1] - xs[-2], 1e-9)

    def loss(choice: Choice) -> float:
        x, rank = np.sqrt(choice.cost.params), template_of(choice).matrix_rank()
        guess = float(np.exp(np.interp(x, xs, ys) + slope * max(x - xs[-1], 0)))
        # Below a rank that fits almost exactly, the curve is far too low.
        return max(guess, by_rank[rank] if rank is not None and rank < len(by_rank) else 0)

    return {choice: loss(choice) for choice in choices}


def _is_long_shot(choice: Choice, target: torch.Tensor, share: float) -> bool:
    """Where time is measured, a format can win by that, whatever its loss."""
    return target.numel() >= _LARGE and share > _SMALL_SHARE and not choice.cost.latency


def _by_name(values: Mapping[Choice, Any]) -> dict[str, Any]:
    return {choice.name: value for choice, value in values.items()}


def estimate_formats(
    choices: list[Choice], target: torch.Tensor, metric: Metric, effort: float, share: float
) -> list[Curve]:
    """One SVD gives every rank of two factors. Other formats get a curve through two quick fits."""
    curves, losses, by_rank = list[Curve](), dict[Choice, float](), list[float]()
    if low_ranks := [choice for choice in choices if template_of(choice).is_low_rank]:
        top = max(low_ranks, key=lambda choice: choice.level)
        left, right, errors = low_rank(target, top.level, metric)
        by_rank = errors.tolist()
        losses = {choice: by_rank[choice.level] for choice in low_ranks}
        curves.append(Curve(_by_name(losses), {top.name: [left, right]}, is_exact=True))

    def quick_fit(choice: Choice) -> tuple[Fit, float]:
        template = template_of(choice)
        fit = template.fit(target, metric, effort)
        return fit, float(metric.normsq(target - template.approximation(fit)))

    others = (choice for choice in choices if not template_of(choice).is_low_rank)
    for name, group in itertools.groupby(others, lambda choice: choice.format):
        own = list(group)
        if name in _LONG_SHOTS and losses and _is_long_shot(own[0], target, share):
            continue
        first = _nearest(own, share / 2.5 * target.numel())
        tried = {first: quick_fit(first)}
        rivals = (loss for rival, loss in losses.items() if rival.cost.params <= first.cost.params)
        if share > TIGHT_SHARE and tried[first][1] > _HOPELESS * min(rivals, default=math.inf):
            continue
        if (second := _nearest(own, min(share * 1.1, 0.9) * target.numel())) is not first:
            tried[second] = quick_fit(second)
        whole = max(by_rank[0] if by_rank else float(metric.normsq(target)), 1e-30)
        found = _interpolated(
            own, {key: error for key, (_, error) in tried.items()}, whole, by_rank
        )
        losses |= found
        fits = {choice.name: fit for choice, (fit, _) in tried.items()}
        curves.append(Curve(_by_name(found), fits, False, template_of(first).thorough_error))
    return curves
