"""`min_agreement`: the smallest model that reaches a floor."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

from tnlayers.compress._errors import BudgetError
from tnlayers.compress._search._budget import Budget
from tnlayers.compress._search._space import SearchSpace

_RESOLUTION = 0.02
_log = logging.getLogger(__name__)

_T = TypeVar("_T")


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
