"""`keep_latency`: choose by the layers' times, and check by the whole model's."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from tnlayers.compress._errors import BudgetError
from tnlayers.compress._progress import track
from tnlayers.compress._search._budget import BAND, Budget
from tnlayers.compress._search._knapsack import Plan

_MARGIN = 0.98  # Timings scatter, and the budget should hold in the user's own too.
_CLOSE = 0.95  # of the budget; a plan that is faster still gives quality away
_ATTEMPTS = 6


class _Attempt(NamedTuple):
    kept: float
    predicted: float
    plan: Plan


def _next_keep(tried: list[_Attempt], aim: float) -> float:
    """The predicted share of the time at which the measured one should be just below `aim`."""
    nearest = sorted(tried, key=lambda attempt: abs(attempt.kept - aim))
    fast = next((attempt for attempt in nearest if attempt.kept <= aim), None)
    slow = next((attempt for attempt in nearest if attempt.kept > aim), None)
    if fast is None or slow is None:
        # Until some plan is fast enough, each step overshoots more.
        push = 0.01 * (1 if fast else 2 ** (len(tried) - 1))
        return tried[-1].predicted + aim - push - tried[-1].kept
    share = (aim - 0.01 - fast.kept) / (slow.kept - fast.kept)
    return fast.predicted + min(max(share, 0.2), 0.8) * (slow.predicted - fast.predicted)


def choose_within_time(
    budget: Budget,
    lowest: float,
    choose: Callable[[Budget], Plan],
    measure: Callable[[Plan], float],
) -> Plan:
    """A plan whose measured time is just within `budget`, which is moved until that holds.

    `lowest` is the least share of the time that any plan is predicted to keep.
    """
    aim = budget.keep * _MARGIN
    tried: list[_Attempt] = []
    keep = aim
    for _ in track(range(_ATTEMPTS), "Timing the model"):
        try:
            plan = choose(dataclasses.replace(budget, keep=max(keep, lowest)))
        except BudgetError:
            if not tried:
                raise
            break
        predicted = budget.share(plan)
        tried.append(_Attempt(measure(plan), predicted, plan))
        if max(budget.keep - BAND, _CLOSE * budget.keep) <= tried[-1].kept <= aim:
            break
        keep = _next_keep(tried, aim)
    tried.sort(key=lambda attempt: (attempt.kept > aim, abs(attempt.kept - aim)))
    kept, _, plan = tried[0]
    if kept > budget.keep:
        raise BudgetError(
            f"keep_latency={budget.keep:g} is out of reach on this device and input: the fastest "
            f"model that was tried keeps {kept:.2f} of the time. Raise it, or time a larger batch"
        )
    return plan
