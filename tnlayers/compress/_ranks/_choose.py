"""From the estimated losses to a choice: for given budgets, or for a floor on the agreement."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

from tnlayers.compress._errors import BudgetError
from tnlayers.compress._ranks._allocate import Choice, slack
from tnlayers.compress._ranks._budget import BAND, Budget
from tnlayers.compress._ranks._latency import choose_within_time, measured_share
from tnlayers.compress._ranks._search_space import SearchSpace
from tnlayers.compress._ranks._trials import Trials
from tnlayers.compress._runtime import Executor, Stopwatch

_RESOLUTION = 0.02
_log = logging.getLogger(__name__)

_T = TypeVar("_T")


def choose_ranks(
    space: SearchSpace,
    budgets: Sequence[Budget],
    trials: Trials,
    stopwatch: Stopwatch | None,
    executor: Executor,
) -> tuple[Choice, list[str]]:
    """The candidates that lose least within the budgets, and any warnings."""
    choice = trials.choice(lambda losses: space.choose(losses, budgets))
    *others, last = budgets
    if last.resource == "latency" and stopwatch is not None:
        choice = choose_within_time(
            last,
            space.lowest_keep(last),
            lambda moved: space.choose(trials.losses, [*others, moved]),
            lambda choice: measured_share(space.templates(choice), stopwatch, executor),
            executor,
        )
    elif slack(budgets, choice) > BAND:
        return choice, [
            "The result is well below its budget: no allowed choice of ranks comes closer to it."
        ]
    return choice, []


def smallest_agreeing(
    space: SearchSpace,
    floor: float,
    compress_to: Callable[[Sequence[Budget]], _T],
    agreement: Callable[[_T], float],
) -> _T:
    """Bisect on the size, for the smallest result whose `agreement` is at least `floor`."""
    (budget,) = space.budgets
    lowest = space.lowest_keep(budget)
    agreements: list[float] = []

    def passing(keep: float) -> _T | None:
        result = compress_to([dataclasses.replace(budget, keep=keep)])
        agreements.append(agreement(result))
        _log.info("at keep_params=%.3f the agreement is %.4f", keep, agreements[-1])
        return result if agreements[-1] >= floor - 1e-9 else None

    low, high, best = lowest, 1.0, None
    while high - low > _RESOLUTION * high:
        keep = (low + high) / 2
        if (result := passing(keep)) is None:
            low = keep
        else:
            best, high = result, keep
    if best is None:
        best = passing((low + high) / 2)
    elif low == lowest:  # Nothing has failed yet.
        best = passing(lowest) or best
    if best is None:
        raise BudgetError(
            f"min_agreement={floor:g} is out of reach: the best smaller model that was tried "
            f"has {max(agreements):.3f}. Lower it, give more calibration, or add distill_steps"
        )
    return best
