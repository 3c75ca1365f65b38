"""Step 3, checked: correct each unit's prices by the damage measured on held-out calibration."""

from __future__ import annotations

import math
import re
import statistics
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tnlayers.compress._discover import Unit
from tnlayers.compress._fit import Layers, build, lost_mean
from tnlayers.compress._judge import Judge
from tnlayers.compress._options import Option
from tnlayers.compress._price import Prices
from tnlayers.compress._run import Run
from tnlayers.compress._statistics import Known
from tnlayers.compress._store import digest

_LEAST_ROWS, _OUTPUT_ROWS = 8, 512
_SAMPLES = 32
_ROUNDS = 3
_MOST_TRIALS = 48  # in a round
_MOST_MACS = 3 * 10**12  # of a round; beyond it, trials take fewer samples
_FAR = math.log(3)
# One trial that happens to do no harm must not make every smaller size look free.
_LEAST = math.log(0.15)

Damage = dict[Option, float]
Choose = Callable[[Mapping[Unit, Damage]], dict[Unit, Option]]
_Trial = tuple[tuple[Unit, Option], ...]


def _to_try(prices: Prices, chosen: Option) -> Option:
    if chosen.blank is None:
        # It stays dense; what matters is the price of the first step away from that.
        smaller = [o for o in prices.damage if o.params <= 0.75 * chosen.params]
        chosen = min(smaller or prices.damage, key=prices.damage.__getitem__)
    return prices.nearest(chosen)


def _corrected(damage: Damage, points: Mapping[float, float], usual: float) -> Damage:
    """`points` maps the logarithm of a price to that of the factor by which it was wrong."""
    if not points:
        return damage
    xs = sorted(points)
    ys = [max(points[x] - usual, _LEAST) for x in xs]
    logs = np.log(np.maximum(list(damage.values()), 1e-300))
    return dict(zip(damage, np.exp(logs + np.interp(logs, xs, ys)).tolist(), strict=True))


def _trials(due: Mapping[Unit, Option], known: Known) -> list[_Trial]:
    """Each unit alone; or, if those are too many, together with its like in the blocks nearby."""
    roles: dict[Any, list[tuple[Unit, Option]]] = {}
    for unit, option in due.items():
        role = re.sub(r"\d+", "", unit.name), unit.dense.weight.shape, known.is_starved(unit)
        roles.setdefault(role, []).append((unit, option))
    size = math.ceil(len(due) / _MOST_TRIALS)
    return [tuple(own[k : k + size]) for own in roles.values() for k in range(0, len(own), size)]


class Checker:
    """Holds the prices, as corrected by all that has been tried so far."""

    def __init__(self, run: Run, prices: Mapping[Unit, Prices], known: Known) -> None:
        self._run, self._prices, self._known = run, prices, known
        self.damage = {unit: own.thorough(own.damage) for unit, own in prices.items()}
        self._tried: dict[Unit, list[float]] = {unit: [] for unit in prices}
        self._points: dict[Unit, dict[float, float]] = {unit: {} for unit in prices}
        self._batches: list[Any] = []
        if run.probe is not None and len(prices) > 1:
            afforded = _MOST_MACS / _MOST_TRIALS / max(run.probe.macs, 1)
            rows = min(max(afforded * run.probe.output_rows, _LEAST_ROWS), _OUTPUT_ROWS)
            for batch in run.calibration.held_out:
                samples = run.probe.samples(self._batches)
                if samples * run.probe.output_rows < rows and samples < _SAMPLES:
                    self._batches.append(batch)

    def _log_price(self, unit: Unit, option: Option) -> float:
        return math.log(max(self._prices[unit].damage[option], 1e-300))

    def _measure(self, trial: _Trial, judge: Judge) -> float | None:
        """The damage that these replacements do; `None` if it is lost in rounding."""
        layers: Layers = {}
        for unit, option in trial:
            assert option.blank is not None
            factors, mean = self._prices[unit].factors(option), self._known.mean(unit)
            shift = (
                None
                if mean is None
                else lost_mean(option.blank, factors, self._run.target(unit), mean)
            )
            layers |= build(unit, option.blank, factors, shift)
        distance = judge.distance(layers)
        is_clear = distance.error > 1e-9 * distance.energy and 0 < distance.damage < math.inf
        assert self._run.outputs is not None
        return self._run.outputs.hedged(distance) if is_clear else None

    def _try(self, due: Mapping[Unit, Option], judge: Judge, title: str) -> None:
        keys = {
            trial: f"trial-{digest([(unit.number, option.name) for unit, option in trial])}"
            for trial in _trials(due, self._known)
        }
        results = self._run.shared_out(keys, lambda trial: self._measure(trial, judge))
        for trial in self._run.progress.track(list(keys), title):
            measured = next(results)[1]
            expected = sum(self._prices[unit].damage[option] for unit, option in trial)
            for unit, option in trial:
                self._tried[unit].append(self._log_price(unit, option))
                if measured is not None and expected > 0:
                    self._points[unit][self._tried[unit][-1]] = math.log(measured / expected)

    def choice(self, choose: Choose) -> dict[Unit, Option]:
        """Allocate, try each unit near its chosen size, correct its prices, and allocate again.

        A unit whose choice moves far from all that was tried is tried again there.
        """
        chosen, judge = choose(self.damage), Judge(self._run, self._batches)
        for attempt in range(_ROUNDS if self._batches else 0):
            due = {}
            for unit, own in self._prices.items():
                option = _to_try(own, chosen[unit])
                if all(abs(self._log_price(unit, option) - x) > _FAR for x in self._tried[unit]):
                    due[unit] = option
            if due:
                self._try(due, judge, "Checking again" if attempt else "Checking prices")
            errors = [error for own in self._points.values() for error in own.values()]
            if not due or not errors:
                break
            usual = statistics.median(errors)
            for unit, own in self._prices.items():
                self.damage[unit] = own.thorough(_corrected(own.damage, self._points[unit], usual))
            chosen = choose(self.damage)
        return chosen
