"""Step 4: choose one option for each unit, a multiple-choice knapsack, by a Lagrangian sweep."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from tnlayers.compress._budget import Budget
from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import BudgetError
from tnlayers.compress._options import Option

# Ranks that are not multiples of 8 come in only if the result would be this far below its budget.
_SLACK = 0.02
_ONE_SIZE = 1e-12


class _Knapsack:
    """Arrays by (unit, option), padded with options of infinite price."""

    def __init__(self, damage: Sequence[Mapping[Option, float]], budgets: Sequence[Budget]) -> None:
        self.options = [list(own) for own in damage]
        shape = (len(damage), max(map(len, self.options)))
        self.price = np.full(shape, np.inf)
        self.cost = np.zeros((*shape, len(budgets)), dtype=np.int64)
        self.aligned = np.zeros(shape, dtype=bool)
        for u, own in enumerate(damage):
            for k, (option, price) in enumerate(own.items()):
                self.price[u, k] = max(price, 0.0) if np.isfinite(price) else 1e300
                self.cost[u, k] = [budget.cost(option) for budget in budgets]
                self.aligned[u, k] = option.is_aligned
        self.price = self.price / max(np.median(self.price[np.isfinite(self.price)]), 1e-30)
        self.room = np.array([budget.room for budget in budgets])
        self.total = np.array([budget.total for budget in budgets], dtype=float)
        self.units = np.arange(len(damage))

    def left(self, pick: np.ndarray) -> np.ndarray:
        return self.room - self.cost[self.units, pick].sum(0)

    def damage(self, pick: np.ndarray) -> float:
        return float(self.price[self.units, pick].sum())

    def sweep(self, price: np.ndarray, size: np.ndarray) -> np.ndarray | None:
        """The choice at the lowest exchange rate of damage for size that meets every budget."""
        low, high = -40.0, 60.0

        def pick(log_rate: float) -> np.ndarray:
            return np.argmin(price + 10**log_rate * size, axis=1)

        if (self.left(pick(high)) < 0).any():
            return None
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if (self.left(pick(middle)) < 0).any() else (low, middle)
        return pick(high)

    def fill(self, pick: np.ndarray, price: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Spend what the sweep leaves over, the best bargain first."""
        pick = pick.copy()
        while True:
            now = (self.units, pick)
            gain = self.price[now][:, None] - price
            extra = size - size[now][:, None]
            fits = (self.cost - self.cost[now][:, None] <= self.left(pick)).all(-1)
            useful = fits & ((gain > 0) | ((gain == 0) & (extra > 0)))
            if not useful.any():
                return pick
            worth = np.where(useful, gain / np.maximum(extra, _ONE_SIZE), -1)
            unit, option = np.unravel_index(np.argmax(worth), worth.shape)
            pick[unit] = option

    def solve(self, price: np.ndarray) -> np.ndarray | None:
        # With several budgets, the sweep is repeated over blends of them.
        parts = (1, 20, 8)[len(self.room) - 1]
        shares = itertools.product(range(parts + 1), repeat=len(self.room))
        blends = [np.array(share) / parts for share in shares if sum(share) == parts]
        found = []
        for blend in blends:
            size = self.cost / self.total @ blend
            pick = self.sweep(price, size)
            if pick is not None:
                found.append(self.fill(pick, price, size))
        return min(found, key=self.damage, default=None)


def allocate(
    damage: Mapping[Unit, Mapping[Option, float]], budgets: Sequence[Budget]
) -> dict[Unit, Option]:
    """The options of least total damage that meet the budgets."""
    if not damage:
        return {}
    problem = _Knapsack(list(damage.values()), budgets)
    pick = problem.solve(np.where(problem.aligned, problem.price, np.inf))
    free = problem.solve(problem.price)
    if free is None and pick is None:
        asked = " and ".join(f"keep_{budget.resource}={budget.keep:g}" for budget in budgets)
        raise BudgetError(f"{asked} cannot be met together by any choice of formats; raise one")
    # On a small model, multiples of 8 are too coarse to land near the budget or the optimum.
    if pick is None or (
        free is not None
        and (
            (problem.left(pick) / problem.total).min() > _SLACK
            or problem.damage(free) < 0.8 * problem.damage(pick)
        )
    ):
        pick = free
    assert pick is not None
    return {unit: own[k] for unit, own, k in zip(damage, problem.options, pick, strict=True)}
