"""`keep_latency`: time a few ranks of each layer, choose by that, and check the whole model."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from tnlayers.compress import _timing
from tnlayers.compress._budget import BAND, Budget
from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import BudgetError
from tnlayers.compress._modules import intercepted
from tnlayers.compress._options import Option
from tnlayers.compress._run import Run
from tnlayers.compress._store import digest
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._ranks import size

_PLACES = (0, 0.2, 0.5, 1)  # along a ladder
_MARGIN = 0.97  # Timings scatter, and the budget should hold in the user's own too.
_ATTEMPTS = 6

Choice = dict[Unit, Option]


def _stand_in(unit: Unit, blank: FactorizedLayer) -> FactorizedLayer:
    """A layer with random factors, which takes as long as a fitted one."""
    like = unit.dense.weight
    settings = blank._arguments(blank) | blank._options()
    return (
        type(blank)(**settings, device=like.device, dtype=like.dtype).requires_grad_(False).eval()
    )


def _predicted(blanks: list[Any], seconds: list[float], layer: FactorizedLayer | None) -> int:
    if layer is None:
        return round(1e9 * seconds[0])
    own = sorted(
        (size(b), s) for b, s in zip(blanks, seconds[1:], strict=True) if type(b) is type(layer)
    )
    sizes, times = zip(*own, strict=True)
    return round(1e9 * float(np.interp(size(layer), sizes, np.maximum.accumulate(times))))


def time_layers(run: Run, units: list[Unit], ladders: Mapping[Unit, list[list[Option]]]) -> int:
    """Teach each unit what its options take. Returns the nanoseconds of the dense model."""
    blanks: dict[Unit, list[Any]] = {}
    for unit in (unit for unit in units if unit.reason is None):
        picks = [
            own[round(p * (len(own) - 1))].blank for own in ladders.get(unit, ()) for p in _PLACES
        ]
        for blank in [unit.forced] if unit.forced else dict.fromkeys(picks):
            for member, own in unit.spread(blank).items():
                blanks.setdefault(member, []).append(own)

    def measure() -> tuple[float, dict[int, list[float]]]:
        ticks = run.progress.track(list(blanks), "Timing layers")

        def rivals(unit: Unit) -> list[FactorizedLayer]:
            next(ticks, None)
            return [_stand_in(unit, blank) for blank in blanks[unit]]

        whole = _timing.beside_dense(run, lambda batch: None, 3)[0]
        kinds = {unit: repr((unit.module, own)) for unit, own in blanks.items()}
        times = _timing.by_layer(run, kinds, rivals, 3, 0.05)
        list(ticks)
        return whole, {unit.number: own for unit, own in times.items()}

    whole, times = run.team.lead(lambda: run.store.remembered("timings", measure))
    for unit, own in blanks.items():
        if unit.number in times:
            unit.nanoseconds = functools.partial(_predicted, own, times[unit.number])
    return max(round(1e9 * whole), sum(unit.nanoseconds(None) for unit in blanks))


def _kept(run: Run, blanks: Mapping[Unit, Any]) -> float:
    """The measured share of its time that the model keeps with these layers."""

    def measure() -> float:
        spread = (pair for unit, blank in blanks.items() for pair in unit.spread(blank).items())
        with intercepted({unit.module: _stand_in(unit, blank) for unit, blank in spread}):
            dense, small = _timing.beside_dense(run, run.call, 5)
        return small / dense

    key = f"timing-{digest([(unit.number, repr(blank)) for unit, blank in blanks.items()])}"
    return run.team.lead(lambda: run.store.remembered(key, measure))


class _Attempt(NamedTuple):
    kept: float
    predicted: float
    chosen: Choice


def _next_keep(tried: list[_Attempt], aim: float) -> float:
    """The predicted share of the time at which the measured one should be just below `aim`."""
    nearest = sorted(tried, key=lambda attempt: abs(attempt.kept - aim))
    fast, slow = (next((a for a in nearest if (a.kept > aim) == side), None) for side in (0, 1))
    if fast is None or slow is None:
        # Until some choice is fast enough, each step overshoots more.
        push = 0.01 * (1 if fast else 2 ** (len(tried) - 1))
        return tried[-1].predicted + aim - push - tried[-1].kept
    share = (aim - 0.01 - fast.kept) / (slow.kept - fast.kept)
    return fast.predicted + min(max(share, 0.2), 0.8) * (slow.predicted - fast.predicted)


@torch.no_grad()
def verified(
    run: Run,
    budget: Budget,
    least: int,
    choose: Callable[[Budget], Choice],
    blanks: Callable[[Choice], Mapping[Unit, Any]],
) -> Choice:
    """A choice whose measured time is just within `budget`, which is moved until that holds.

    `least` is the lowest predicted time of any choice.
    """
    aim, lowest = budget.keep * _MARGIN, (budget.fixed + least + 1) / budget.total
    tried: list[_Attempt] = []
    keep = aim
    for _ in run.progress.track(range(_ATTEMPTS), "Timing the model"):
        try:
            chosen = choose(dataclasses.replace(budget, keep=max(keep, lowest)))
        except BudgetError:
            if not tried:
                raise
            break
        predicted = (budget.fixed + budget.spent(chosen.values())) / budget.total
        tried.append(_Attempt(_kept(run, blanks(chosen)), predicted, chosen))
        if budget.keep - BAND <= tried[-1].kept <= aim:
            break
        keep = _next_keep(tried, aim)
    tried.sort(key=lambda attempt: (attempt.kept > aim, abs(attempt.kept - aim)))
    kept, _, chosen = tried[0]
    if kept > budget.keep:
        raise BudgetError(
            f"keep_latency={budget.keep:g} is out of reach on this device and input: the fastest "
            f"model that was tried keeps {kept:.2f} of the time. Raise it, or time a larger batch"
        )
    return chosen
