"""Step 3: estimate the damage that each option does to the model's output."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from tnlayers.compress._discover import Unit
from tnlayers.compress._fit import work
from tnlayers.compress._options import Option
from tnlayers.compress._run import Run
from tnlayers.compress._statistics import Known
from tnlayers.core._fit import Metric

# A format is dropped when its first trial is this many times worse than another of its size.
_HOPELESS = 1.3
_EFFORT = 0.06


@dataclass
class _Quotes:
    damage: dict[Option, float] = field(default_factory=dict)
    holder: dict[Option, Option] = field(default_factory=dict)  # the nearest that has factors
    factors: dict[Option, list[torch.Tensor]] = field(default_factory=dict)
    least: dict[int | None, float] = field(default_factory=dict)  # for any matrix of each rank

    def best_at(self, params: int) -> float:
        within = (price for option, price in self.damage.items() if option.params <= params)
        return min(within, default=float("inf"))


class Prices:
    """The options of one unit with their prices, and rough factors to try some of them with."""

    def __init__(self, run: Run, key: str, options: list[Option], record: Any) -> None:
        self._run, self._key, self._options = run, key, options
        quoted, self._whole = record["quoted"], max(record["whole"], 1e-30)
        self.damage = {options[k]: price for k, price, _ in quoted}
        self._holder = {options[k]: holder for k, _, holder in quoted}

    def thorough(self, damage: Mapping[Option, float]) -> dict[Option, float]:
        """Prices and trials are of quick fits; this is what the final fit will leave of them."""

        def left(option: Option) -> float:
            assert option.blank is not None
            # More steps cannot help a rank that is far too low.
            share = min(max(self.damage[option], 0) / self._whole, 1)
            return max(option.blank._THOROUGH_ERROR, share**0.1)

        return {option: cost * left(option) for option, cost in damage.items()}

    def nearest(self, option: Option) -> Option:
        """The option closest to this one that has factors."""
        return option if option.is_nested else self._options[self._holder[option]]

    def factors(self, option: Option) -> list[torch.Tensor]:
        number = self._holder[option]
        factors = [self._run.place(f) for f in self._run.store.get(self._key)["factors"][number]]
        blank: Any = self._options[number].blank
        return blank._leading(factors, option.level) if option.is_nested else factors


def _nearest(options: list[Option], params: float) -> Option:
    return min(options, key=lambda option: abs(np.log(option.params / params)))


def _add_nested(
    quotes: _Quotes, options: list[Option], target: torch.Tensor, metric: Metric
) -> None:
    top: Any = options[-1]
    errors, factors_at = top.blank._spectrum(target, metric)
    errors = errors.tolist()
    quotes.least = dict(enumerate(errors))
    quotes.damage |= {option: errors[option.level] for option in options}
    quotes.holder |= dict.fromkeys(options, top)
    quotes.factors[top] = factors_at(top.level)


def _add_interpolated(
    quotes: _Quotes, options: list[Option], target: torch.Tensor, metric: Metric, typical: float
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
    if attempt(first) > _HOPELESS * quotes.best_at(first.params):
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
        guess = float(np.exp(np.interp(x, xs, ys) + slope * max(x - xs[-1], 0)))
        assert option.blank is not None
        # Below a rank that fits almost exactly, the curve is far too low.
        quotes.damage[option] = max(guess, quotes.least.get(option.blank._matrix_rank(), 0))
        quotes.holder[option] = _nearest(tried, option.params)
    quotes.factors |= fits


def price(
    run: Run, ladders: Mapping[Unit, list[list[Option]]], known: Known, typical: float
) -> dict[Unit, Prices]:
    """`typical` is the fraction of their size that layers keep on average under the budget."""
    listed = {
        unit: [option for ladder in own for option in ladder] for unit, own in ladders.items()
    }

    def quote(unit: Unit) -> dict[str, Any]:
        target, metric, quotes = run.target(unit), known[unit].metric, _Quotes()
        for options in sorted(ladders[unit], key=lambda options: not options[0].is_nested):
            if options[0].is_nested:
                _add_nested(quotes, options, target, metric)
            else:
                _add_interpolated(quotes, options, target, metric, typical)
        place = {option: k for k, option in enumerate(listed[unit])}
        return {
            "quoted": [
                (place[o], cost, place[quotes.holder[o]]) for o, cost in quotes.damage.items()
            ],
            "whole": float(metric.normsq(target)),
            "factors": {place[option]: factors for option, factors in quotes.factors.items()},
        }

    keys, prices = {unit: f"prices-{unit.number}" for unit in ladders}, {}
    results = run.shared_out(keys, quote)
    for unit in run.progress.track(list(keys), "Pricing ranks", work):
        record = next(results)[1]
        if not run.store.has(keys[unit]):
            run.store.put(keys[unit], record)
        prices[unit] = Prices(run, keys[unit], listed[unit], record)
    return prices
