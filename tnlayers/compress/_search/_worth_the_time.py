"""Giving up a little loss for time, where no budget limits that."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

from tnlayers.compress._analysis import Layer
from tnlayers.compress._search._budget import Budget
from tnlayers.compress._search._knapsack import Losses, Plan
from tnlayers.compress._search._space import SearchSpace

_LOSS_FOR_TIME = 1.02
_BISECTIONS = 4


def limit_worth_keeping(space: SearchSpace, losses: Mapping[Layer, Losses], time: Budget) -> Budget:
    """The lowest limit on `time` at which the loss is all but that of no limit."""

    def loss(plan: Plan) -> float:
        return sum(max(losses[layer][choice], 0) for layer, choice in plan.items())

    def limited(keep: float) -> Budget:
        return dataclasses.replace(time, keep=keep)

    best = space.choose(losses, space.budgets)
    low, high = 0.0, time.share(best) + 1 / time.total
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        plan = space.choose(losses, [*space.budgets, limited(middle)])
        is_near = time.spent(plan) > 0 and loss(plan) <= _LOSS_FOR_TIME * loss(best)
        low, high = (low, middle) if is_near else (middle, high)
    return limited(high)
