"""Budgets: the fraction of the whole model that is kept."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import BudgetError
from tnlayers.compress._options import Option

DEFAULT_KEEP_PARAMS = 0.75
BAND = 0.05  # A result lands at most this far below the budget that binds.
NOUNS = {"params": "parameters", "macs": "MACs", "latency": "time"}


def parse_budgets(keep_params: Any, keep_macs: Any, keep_latency: Any = None) -> dict[str, float]:
    keeps = zip(NOUNS, (keep_params, keep_macs, keep_latency), strict=True)
    given = {resource: keep for resource, keep in keeps if keep is not None}
    for resource, keep in given.items():
        if isinstance(keep, bool) or not isinstance(keep, numbers.Real) or not 0 < float(keep) <= 1:
            raise BudgetError(
                f"keep_{resource} is the fraction of the model's {NOUNS[resource]} that is kept, "
                f"above 0 and at most 1 (0.5 keeps half); got {keep!r}"
            )
    return {k: float(v) for k, v in given.items()} or {"params": DEFAULT_KEEP_PARAMS}


@dataclass(frozen=True)
class Budget:
    resource: str  # the attribute of an `Option` that it limits
    keep: float
    total: int  # of the dense model
    fixed: int  # what the parts that have no choice take

    @property
    def room(self) -> int:
        """What the units that do have a choice may take together."""
        return math.floor(self.keep * self.total) - self.fixed

    def cost(self, option: Option) -> int:
        return getattr(option, self.resource)

    def spent(self, options: Iterable[Option]) -> int:
        return sum(map(self.cost, options))


def make_budget(
    resource: str,
    keep: float,
    total: int,
    units: Sequence[Unit],
    options: Mapping[Unit, list[Option]],
) -> Budget:
    """The budget, or a `BudgetError` that says what stands in its way."""

    def cost(unit: Unit, blank: Any = None) -> int:
        return getattr(Option.of(unit, blank), resource)

    noun = NOUNS[resource]
    if not total:
        raise BudgetError(f"keep_{resource} cannot be met: the model has no {noun} to count")
    forced = [unit for unit in units if unit.forced is not None]
    fixed = total - sum(map(cost, (*options, *forced))) + sum(cost(u, u.forced) for u in forced)
    budget = Budget(resource, keep, total, fixed)
    least = sum(min(map(budget.cost, own)) for own in options.values())
    if least <= budget.room:
        return budget

    message = (
        f"keep_{resource}={keep:g} is out of reach: the parts that cannot shrink alone hold "
        f"{fixed / total:.2f} of the {noun}. The lowest reachable value is "
        f"{math.ceil((fixed + least) / total * 1000) / 1000:g}"
    ) + " on this device and input" * (resource == "latency")
    held = [
        (cost(u, u.forced), u)
        for u in units
        if u not in options and u.lead is None and (u.dense or resource == "params")
    ]
    largest, unit = max(held, key=lambda pair: pair[0], default=(0, None))
    if unit is not None and largest > 0.01 * total:
        if unit.forced is not None:
            message += f"; to go lower, lower the rank that overrides gives {unit.name!r}"
        elif unit.by_user:
            message += f"; to go lower, let {unit.name!r} be compressed (now {unit.reason})"
        else:
            message += f"; the largest such layer is {unit.name!r} ({unit.reason})"
    raise BudgetError(message + ".")
