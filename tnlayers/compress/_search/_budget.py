"""Budgets: the fraction of the whole model that is kept."""

from __future__ import annotations

import itertools
import math
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import nn

from tnlayers.compress._analysis import Layer, fitted_as
from tnlayers.compress._errors import BudgetError
from tnlayers.compress._methods import Choice, Cost, Offers, producers_in
from tnlayers.compress._modules import parameter_count, role_of
from tnlayers.compress._search._knapsack import Knapsack, Plan, cost_of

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
    resource: str  # the field of a `Cost` that it limits
    keep: float
    total: int  # of the dense model
    fixed: int  # what the parts that have no choice take

    @property
    def room(self) -> int:
        """What the layers that do have a choice may take together."""
        return math.floor(self.keep * self.total) - self.fixed

    @property
    def price(self) -> np.ndarray:
        """What turns a `Cost` into a share of the dense model's."""
        return np.array([name == self.resource for name in Cost._fields]) / self.total

    def spent(self, plan: Mapping[Layer, Choice]) -> int:
        return getattr(cost_of(plan), self.resource)

    def share(self, plan: Mapping[Layer, Choice]) -> float:
        """What the model keeps under this plan."""
        return (self.fixed + self.spent(plan)) / self.total

    def least(self, choices: Mapping[Layer, Iterable[Choice]]) -> int:
        """What the smallest plan takes."""
        problem = Knapsack({layer: dict.fromkeys(own, 0.0) for layer, own in choices.items()})
        return self.spent(problem.plan(problem.cheapest(problem.loss, self.price)))


def _advice(layer: Layer) -> str:
    if layer.reason is None:
        return f"; to go lower, lower the rank that overrides gives {layer.name!r}"
    if layer.reason.by_user:
        return f"; to go lower, let {layer.name!r} be compressed (now {layer.reason})"
    return f"; the largest such layer is {layer.label!r} ({layer.reason})"


def _other_weights(model: nn.Module, layers: Sequence[Layer]) -> str:
    """Names the large parameters that belong to no layer."""
    taken = {name for layer in layers for name in layer.names}
    taken |= {layer.name.rpartition(".")[0] for layer in layers if layer.parent_recipe}
    sizes: Counter[str] = Counter()
    for name, parameter in model.named_parameters():
        if not any(".".join(name.split(".")[:k]) in taken for k in range(1, name.count(".") + 2)):
            sizes[role_of(name).replace("#", "*")] += parameter.numel()
    shares = ((name, count / parameter_count(model)) for name, count in sizes.most_common(3))
    named = ", ".join(f"{name!r} ({share:.2f})" for name, share in shares if share > 0.01)
    if not named:
        return ""
    return (
        f"; these weights are in no layer that can be factorized: {named}. If a class of yours "
        "computes what a torch layer does, say so: tnlayers.register_layer(Yours, to_standard), "
        "where to_standard(layer) returns the equal nn.Linear or convolution"
    )


def make_budget(
    resource: str, keep: float, total: int, offers: Offers, dense: Plan, model: nn.Module
) -> Budget:
    """The budget, or a `BudgetError` that says what stands in its way.

    `dense` has every layer's choice of staying as it is.
    """
    noun, (layers, choices, forced) = NOUNS[resource], offers
    if not total:
        raise BudgetError(f"keep_{resource} cannot be met: the model has no {noun} to count")

    def cost(choice: Choice) -> int:
        return getattr(choice.cost, resource)

    changing = sum(cost(dense[layer]) for layer in (*choices, *forced))
    budget = Budget(resource, keep, total, total - changing + getattr(cost_of(forced), resource))
    least = budget.least({layer: [dense[layer], *own] for layer, own in choices.items()})
    if least <= budget.room:
        return budget

    # Layers that have no choice of their own are in `fixed`, yet they shrink with a later one.
    fixed, cut = budget.fixed, producers_in(itertools.chain(*choices.values()))
    others = [layer for layer in layers if layer not in choices]
    rigid = fixed - sum(cost(dense[layer]) for layer in others if layer.name in cut)
    message = (
        f"keep_{resource}={keep:g} is out of reach: the parts that cannot shrink alone hold "
        f"{rigid / total:.2f} of the {noun}. The lowest reachable value is "
        f"{math.ceil((fixed + least) / total * 1000) / 1000:g}"
    )
    if resource == "latency":
        message += " on this device and input"
    owners, cut = fitted_as(layers), cut | producers_in(forced.values())
    held = {
        layer: cost(forced.get(layer, dense[layer]))
        for layer in others
        if layer.name not in cut and owners[layer] is layer
    }
    largest = max(held, key=held.__getitem__, default=None)
    if largest is not None and held[largest] > 0.01 * total:
        message += _advice(largest)
    if resource == "params":
        message += _other_weights(model, layers)
    raise BudgetError(message + ".")
