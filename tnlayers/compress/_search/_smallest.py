"""`min_agreement` and `min_metric`: the smallest model that reaches a floor."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

from tnlayers.compress._errors import BudgetError

# The first shares to try, as places between the smallest model and the dense one.
_UP = 0.25, 0.55, 0.78, 0.91, 0.97, 0.992
_DOWN = 0.25, 0.06, 0.015, 0.0
_RESOLUTION = 1.02
_log = logging.getLogger(__name__)

_T = TypeVar("_T")


class Floor(NamedTuple):
    measure: str  # "agreement" or "metric"
    value: float

    @property
    def argument(self) -> str:
        return f"min_{self.measure}"

    @property
    def most_fits(self) -> int:
        """The user's metric may be dear, and is seldom steady enough for a finer search."""
        return 6 if self.measure == "metric" else 10


def _next_keep(reached: Mapping[float, bool], lowest: float) -> float | None:
    """Steps down or up until one share has reached the floor and one has not. Then it bisects."""
    high = min((keep for keep, has_reached in reached.items() if has_reached), default=None)
    low = max((keep for keep in reached if high is None or keep < high), default=None)
    if high is not None and low is not None:
        return math.sqrt(low * high) if high > _RESOLUTION * low else None
    steps = (_UP if high is None else _DOWN)[len(reached) :]
    return lowest + steps[0] * (1 - lowest) if steps else None


def smallest_reaching(
    floor: Floor, dense: float, lowest: float, attempt: Callable[[float], tuple[_T | None, float]]
) -> _T:
    """The smallest result that was seen to reach the floor.

    `attempt` gives the result for a share that is kept, and its value; `dense` is the value at 1.
    """
    values: dict[float, float] = {}
    least, best = floor.value - 1e-9 * abs(floor.value), None
    for _ in range(floor.most_fits):
        keep = _next_keep({keep: value >= least for keep, value in values.items()}, lowest)
        if keep is None:
            break
        result, values[keep] = attempt(keep)
        _log.info("with %.3f kept, the %s is %.4g", keep, floor.measure, values[keep])
        best = result if values[keep] >= least else best
        del result  # Only the best one is held during the next fit.
    if best is None:
        seen = [(value, keep) for keep, value in values.items() if not math.isnan(value)]
        value, keep = max(seen, default=(math.nan, max(values)))
        raise BudgetError(
            f"{floor.argument}={floor.value:g} is out of reach: the best smaller model that was "
            f"tried has {value:.4g} with {keep:.2f} kept, and the dense one has {dense:.4g}. "
            "Lower it, give more calibration, or add distill_steps"
        )
    return best
