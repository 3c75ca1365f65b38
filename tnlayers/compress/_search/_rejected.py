"""What the search passed over, for the layers that stay dense."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from tnlayers.compress._analysis import Layer
from tnlayers.compress._methods import Choice
from tnlayers.compress._search._budget import Budget
from tnlayers.compress._search._knapsack import Losses, Plan


class Rejected(NamedTuple):
    """A layer's best bargain: the least estimated loss for what it saves."""

    choice: Choice
    resource: str
    saving: float  # as a share of the dense model's
    loss: float  # as a multiple of the whole plan's
    can_factorize: bool


def best_rejected(
    losses: Mapping[Layer, Losses], plan: Plan, budget: Budget
) -> dict[Layer, Rejected]:
    total = sum(max(own.get(plan[layer], 0), 0) for layer, own in losses.items())
    found = {}
    for layer, own in losses.items():
        if plan[layer].form is not None:
            continue
        dense = getattr(plan[layer].cost, budget.resource)
        savings = {choice: dense - getattr(choice.cost, budget.resource) for choice in own}
        prices = {k: max(own[k], 0) / saving for k, saving in savings.items() if saving > 0}
        if prices:
            best = min(prices, key=lambda choice: (prices[choice], -savings[choice]))
            saving, loss = savings[best] / budget.total, max(own[best], 0) / max(total, 1e-30)
            can_factorize = any(choice.cut is None for choice in own)
            found[layer] = Rejected(best, budget.resource, saving, loss, can_factorize)
    return found
