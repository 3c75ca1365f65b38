"""Step 3, checked: correct each unit's prices by the damage measured on held-out calibration."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from tnlayers.compress import _batches
from tnlayers.compress._discover import Unit
from tnlayers.compress._fit import build
from tnlayers.compress._modules import intercepted
from tnlayers.compress._observe import Statistics
from tnlayers.compress._options import Option
from tnlayers.compress._outputs import Distance
from tnlayers.compress._price import Prices
from tnlayers.compress._run import Run

_OUTPUT_ROWS = 512
_SAMPLES = 32
_ROUNDS = 3
_FAR = math.log(3)
# One trial that happens to do no harm must not make every smaller size look free.
_LEAST = math.log(0.15)

Damage = dict[Option, float]
Trial = tuple[Option, list[torch.Tensor]]
_Probes = list[tuple[Any, list[torch.Tensor]]]


def _probes(run: Run) -> _Probes:
    """Held-out batches with their dense outputs; few, since each unit costs a pass over them."""
    assert run.outputs is not None
    probes, rows, samples = [], 0, 0
    for batch in run.calibration.held_out:
        if rows >= _OUTPUT_ROWS or samples >= _SAMPLES:
            break
        probes.append((batch, run.outputs.rows(run.call(batch), batch)))
        rows += sum(map(len, probes[-1][1]))
        samples += _batches.length(batch)
    return probes


def _measure(
    run: Run, unit: Unit, trial: Trial, known: Statistics, probes: _Probes
) -> float | None:
    """The damage that this one replacement does; `None` if it is lost in rounding."""
    assert run.outputs is not None and trial[0].blank is not None
    layer = build(unit, trial[0].blank, trial[1], run.target(unit), known.mean)
    distance = Distance()
    with intercepted({unit.module: layer}):
        for batch, dense in probes:
            run.outputs.compare(dense, run.outputs.rows(run.call(batch), batch), distance)
    damage = distance.damage / max(distance.rows, 1)
    return damage if distance.error > 1e-9 * distance.energy and 0 < damage < math.inf else None


def _to_try(prices: Prices, chosen: Option) -> Option:
    if chosen.blank is None:
        # It stays dense; what matters is the price of the first step away from that.
        smaller = [o for o in prices.damage if o.params <= 0.75 * chosen.params]
        chosen = min(smaller or prices.damage, key=prices.damage.__getitem__)
    return prices.nearest[chosen]


def _corrected(damage: Damage, points: Mapping[float, float], usual: float) -> Damage:
    """`points` maps the logarithm of a price to that of the factor by which it was wrong."""
    if not points:
        return damage
    xs = sorted(points)
    ys = [max(points[x] - usual, _LEAST) for x in xs]
    logs = np.log(np.maximum(list(damage.values()), 1e-300))
    return dict(zip(damage, np.exp(logs + np.interp(logs, xs, ys)).tolist(), strict=True))


def checked_choice(
    run: Run,
    prices: Mapping[Unit, Prices],
    known: Mapping[Unit, Statistics],
    choose: Callable[[Mapping[Unit, Damage]], dict[Unit, Option]],
) -> dict[Unit, Option]:
    """Allocate, try each unit alone near its chosen size, correct its prices, and allocate again.

    A unit whose choice moves far from all that was tried is tried again there.
    """
    chosen = choose({unit: own.damage for unit, own in prices.items()})
    if run.outputs is None or not run.calibration.held_out or len(prices) < 2:
        return chosen
    probes = _probes(run)
    tried: dict[Unit, list[float]] = {unit: [] for unit in prices}
    points: dict[Unit, dict[float, float]] = {unit: {} for unit in prices}
    for attempt in range(_ROUNDS):
        due = {}
        for unit, own in prices.items():
            option = _to_try(own, chosen[unit])
            log_price = math.log(max(own.damage[option], 1e-300))
            if all(abs(log_price - other) > _FAR for other in tried[unit]):
                due[unit] = option, log_price
        for unit in run.progress.track(
            list(due), "Checking again" if attempt else "Checking prices"
        ):
            option, log_price = due[unit]
            tried[unit].append(log_price)
            trial = option, prices[unit].factors[option]()
            measured = _measure(run, unit, trial, known[unit], probes)
            if measured is not None and prices[unit].damage[option] > 0:
                points[unit][log_price] = math.log(measured) - log_price
        errors = [error for own in points.values() for error in own.values()]
        if not due or not errors:
            break
        usual = statistics.median(errors)
        chosen = choose({u: _corrected(own.damage, points[u], usual) for u, own in prices.items()})
    return chosen
