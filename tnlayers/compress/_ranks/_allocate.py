"""Choosing one candidate for each layer, a multiple-choice knapsack, by a Lagrangian sweep."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from tnlayers.compress._errors import BudgetError
from tnlayers.compress._model import Layer
from tnlayers.compress._ranks._budget import BAND, Budget
from tnlayers.compress._ranks._candidates import Candidate

# Ranks that are not multiples of 8 come in only if the result would be this far below its budget.
_SLACK = 0.02
_ONE_SIZE = 1e-12
_CURVE_STEP = 0.02
# Under keep_macs, up to this many times the loss is taken to avoid layers that lose time.
_LOSS_FOR_SPEED = 2.0


class _Knapsack:
    """Arrays by (layer, candidate), padded with candidates of infinite loss.

    Each layer's first candidate is the dense one. A layer can take one that narrows only while the
    producers of its chain are dense.
    """

    def __init__(self, by_layer: Mapping[Layer, Losses], budgets: Sequence[Budget]) -> None:
        losses = list(by_layer.values())
        self.candidates = [list(own) for own in losses]
        rows = {layer.name: row for row, layer in enumerate(by_layer)}
        self.chains = [
            (rows[layer.name], [rows[name] for name in layer.chain.producers if name in rows])
            for layer in by_layer
            if layer.chain is not None
        ]
        shape = (len(losses), max(map(len, self.candidates)))
        self.loss = np.full(shape, np.inf)
        self.cost = np.zeros((*shape, len(budgets)), dtype=np.int64)
        self.aligned = np.zeros(shape, dtype=bool)
        self.narrows = np.zeros(shape, dtype=bool)
        for u, own in enumerate(losses):
            for k, (candidate, loss) in enumerate(own.items()):
                self.loss[u, k] = max(loss, 0.0) if np.isfinite(loss) else 1e300
                self.cost[u, k] = [budget.cost(candidate) for budget in budgets]
                self.aligned[u, k] = candidate.is_aligned
                self.narrows[u, k] = candidate.narrows
        self.loss_unit = float(max(np.median(self.loss[np.isfinite(self.loss)]), 1e-30))
        self.loss = self.loss / self.loss_unit
        self.room = np.array([budget.room for budget in budgets])
        self.total = np.array([budget.total for budget in budgets], dtype=float)
        self.layers = np.arange(len(losses))

    def left(self, pick: np.ndarray) -> np.ndarray:
        return self.room - self.cost[self.layers, pick].sum(0)

    def total_loss(self, pick: np.ndarray) -> float:
        return float(self.loss[self.layers, pick].sum())

    def cheapest(self, value: np.ndarray) -> np.ndarray:
        """The choice of least total `value`, in which each chain is narrowed or else factorized."""
        pick = np.argmin(np.where(self.narrows, np.inf, value), axis=1)
        for end, producers in self.chains:
            narrowed = np.where(self.narrows[end], value[end], np.inf)
            factorized = value[end, pick[end]] + value[producers, pick[producers]].sum()
            if narrowed.min() + value[producers, 0].sum() < factorized:
                pick[end], pick[producers] = narrowed.argmin(), 0
        return pick

    def allowed(self, pick: np.ndarray) -> np.ndarray:
        """The candidates to which one layer can change while all others stay."""
        allowed = np.ones_like(self.narrows)
        for end, producers in self.chains:
            if self.narrows[end, pick[end]]:
                allowed[producers, 1:] = False
            elif pick[producers].any():
                allowed[end] = ~self.narrows[end]
        return allowed

    def sweep(self, loss: np.ndarray, size: np.ndarray) -> np.ndarray | None:
        """The choice at the lowest exchange rate of loss for size that meets every budget."""
        low, high = -40.0, 60.0

        def pick(log_rate: float) -> np.ndarray:
            return self.cheapest(loss + 10**log_rate * size)

        if (self.left(pick(high)) < 0).any():
            return None
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if (self.left(pick(middle)) < 0).any() else (low, middle)
        return pick(high)

    def fill(self, pick: np.ndarray, loss: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Spend what the sweep leaves over, the best bargain first."""
        pick = pick.copy()
        while True:
            now = (self.layers, pick)
            gain = self.loss[now][:, None] - loss
            extra = size - size[now][:, None]
            fits = (self.cost - self.cost[now][:, None] <= self.left(pick)).all(-1)
            useful = fits & self.allowed(pick) & ((gain > 0) | ((gain == 0) & (extra > 0)))
            if not useful.any():
                return pick
            worth = np.where(useful, gain / np.maximum(extra, _ONE_SIZE), -1)
            layer, candidate = np.unravel_index(np.argmax(worth), worth.shape)
            pick[layer] = candidate

    def solve(self, loss: np.ndarray) -> np.ndarray | None:
        # With several budgets, the sweep is repeated over blends of them.
        parts = (1, 20, 8)[len(self.room) - 1]
        shares = itertools.product(range(parts + 1), repeat=len(self.room))
        blends = [np.array(share) / parts for share in shares if sum(share) == parts]
        found = []
        for blend in blends:
            size = self.cost / self.total @ blend
            pick = self.sweep(loss, size)
            if pick is not None:
                found.append(self.fill(pick, loss, size))
        return min(found, key=self.total_loss, default=None)


Choice = dict[Layer, Candidate]
Losses = dict[Candidate, float]


def allocate(losses: Mapping[Layer, Losses], budgets: Sequence[Budget]) -> Choice:
    """The candidates of least total estimated loss that meet the budgets."""
    if not losses:
        return {}
    usable = {
        layer: {candidate: loss for candidate, loss in own.items() if not candidate.is_degenerate}
        for layer, own in losses.items()
    }
    try:
        return _best_choice(usable, budgets)
    except BudgetError:
        return _best_choice(losses, budgets)


def _best_choice(losses: Mapping[Layer, Losses], budgets: Sequence[Budget]) -> Choice:
    problem = _Knapsack(losses, budgets)
    pick = problem.solve(np.where(problem.aligned, problem.loss, np.inf))
    free = problem.solve(problem.loss)
    if free is None and pick is None:
        asked = " and ".join(f"keep_{budget.resource}={budget.keep:g}" for budget in budgets)
        raise BudgetError(f"{asked} cannot be met together by any choice of formats; raise one")
    # On a small model, multiples of 8 are too coarse to land near the budget or the optimum.
    if pick is not None and free is not None:
        is_far_below = (problem.left(pick) / problem.total).min() > _SLACK
        is_far_worse = problem.total_loss(free) < 0.8 * problem.total_loss(pick)
        pick = free if is_far_below or is_far_worse else pick
    pick = free if pick is None else pick
    assert pick is not None
    return {layer: own[k] for layer, own, k in zip(losses, problem.candidates, pick, strict=True)}


def slack(budgets: Sequence[Budget], choice: Choice) -> float:
    """How far the choice stays below the budget that binds, as a share of the dense model."""
    return min((budget.room - budget.spent(choice.values())) / budget.total for budget in budgets)


def allocate_for_speed(losses: Mapping[Layer, Losses], budgets: Sequence[Budget]) -> Choice:
    """As `allocate`. Whoever limits MACs wants speed, so slow candidates are then avoided."""
    best = allocate(losses, budgets)
    limits_macs = {budget.resource for budget in budgets} - {"params"} == {"macs"}
    if not limits_macs or not any(candidate.is_slow for candidate in best.values()):
        return best
    fast_only = {
        layer: {candidate: loss for candidate, loss in own.items() if not candidate.is_slow}
        for layer, own in losses.items()
    }
    try:
        fast = allocate(fast_only, budgets)
    except BudgetError:
        return best

    def total(choice: Choice) -> float:
        return sum(losses[layer][candidate] for layer, candidate in choice.items())

    is_affordable = total(fast) <= _LOSS_FOR_SPEED * total(best)
    return fast if is_affordable and slack(budgets, fast) <= BAND else best


def loss_curve(losses: Mapping[Layer, Losses], budget: Budget) -> list[tuple[float, float]]:
    """Pairs of a share that is kept and the least estimated loss there, in rising order of size."""
    if not losses:
        return []
    problem = _Knapsack(losses, [budget])
    size, points = problem.cost[..., 0] / budget.total, {}
    for log_rate in np.arange(-4, 10, 0.05):
        pick = problem.cheapest(problem.loss + 10**log_rate * size)
        kept = (budget.fixed + int(problem.cost[problem.layers, pick, 0].sum())) / budget.total
        points[round(kept / _CURVE_STEP)] = kept, problem.total_loss(pick) * problem.loss_unit
    return sorted(points.values())
