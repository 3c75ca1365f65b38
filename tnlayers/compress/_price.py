"""Step 3: estimate the damage that each option does to the model's output."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch

from tnlayers.compress._discover import Unit
from tnlayers.compress._observe import Statistics
from tnlayers.compress._options import Option
from tnlayers.compress._run import Run
from tnlayers.core.fit._weights import Metric

# A format is dropped when its first trial is this many times worse than another of its size.
_HOPELESS = 1.3
_EFFORT = 0.06


@dataclass
class Prices:
    """The options of one unit with their prices, and for each the nearest that has factors."""

    damage: dict[Option, float] = field(default_factory=dict)
    nearest: dict[Option, Option] = field(default_factory=dict)
    factors: dict[Option, Callable[[], list[torch.Tensor]]] = field(default_factory=dict)

    def best_at(self, params: int) -> float:
        within = (price for option, price in self.damage.items() if option.params <= params)
        return min(within, default=float("inf"))


def _nearest(options: list[Option], params: float) -> Option:
    return min(options, key=lambda option: abs(np.log(option.params / params)))


def _add_nested(
    prices: Prices, options: list[Option], target: torch.Tensor, metric: Metric
) -> bool:
    assert options[-1].blank is not None
    spectrum = options[-1].blank._spectrum(target, metric)
    if spectrum is None:
        return False
    errors, factors_at = spectrum[0].tolist(), spectrum[1]
    for option in options:
        prices.damage[option] = errors[option.level]
        prices.nearest[option] = option
        prices.factors[option] = functools.partial(factors_at, option.level)
    return True


def _add_interpolated(
    prices: Prices, options: list[Option], target: torch.Tensor, metric: Metric, typical: float
) -> None:
    """Fit a few ranks quickly, and draw a curve through them."""
    fits: dict[Option, list[torch.Tensor]] = {}
    errors: dict[Option, float] = {}

    def attempt(option: Option) -> float:
        assert option.blank is not None
        fits[option] = option.blank._fit(target, metric, _EFFORT)
        errors[option] = float(metric.normsq(target - option.blank._approximation(fits[option])))
        return errors[option]

    first = _nearest(options, typical / 2.5 * target.numel())
    if attempt(first) > _HOPELESS * prices.best_at(first.params):
        return
    second = _nearest(options, min(typical * 1.1, 0.9) * target.numel())
    if second is not first:
        attempt(second)

    # The logarithm of the error is close to linear in the root of the size, out to zero.
    total = max(float(metric.normsq(target)), 1e-30)
    tried = sorted(fits, key=lambda option: option.params)
    xs = np.sqrt([0, *(option.params for option in tried)])
    ys = np.minimum.accumulate(np.log([total, *(max(errors[o], 1e-12 * total) for o in tried)]))
    slope = (ys[-1] - ys[-2]) / max(xs[-1] - xs[-2], 1e-9)
    for option in options:
        x = np.sqrt(option.params)
        prices.damage[option] = float(np.exp(np.interp(x, xs, ys) + slope * max(x - xs[-1], 0)))
        prices.nearest[option] = _nearest(tried, option.params)
    prices.factors |= {option: factors.copy for option, factors in fits.items()}


def price(
    run: Run, unit: Unit, ladders: list[list[Option]], statistics: Statistics, typical: float
) -> Prices:
    """`typical` is the fraction of their size that layers keep on average under the budget."""
    target, prices = run.target(unit), Prices()
    rest = [o for o in ladders if not _add_nested(prices, o, target, statistics.metric)]
    for options in rest:
        _add_interpolated(prices, options, target, statistics.metric, typical)
    statistics.shed(keep_inputs=not unit.is_retargeted)
    return prices
