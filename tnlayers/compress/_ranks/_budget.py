"""Budgets: the fraction of the whole model that is kept."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import nn

from tnlayers.compress._errors import BudgetError
from tnlayers.compress._model import Layer, role_of
from tnlayers.compress._ranks._candidates import Candidate, LayerTimes
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._ranks import size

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
    resource: str  # the attribute of a `Candidate` that it limits
    keep: float
    total: int  # of the dense model
    fixed: int  # what the parts that have no choice take

    @property
    def room(self) -> int:
        """What the layers that do have a choice may take together."""
        return math.floor(self.keep * self.total) - self.fixed

    def cost(self, candidate: Candidate) -> int:
        return getattr(candidate, self.resource)

    def spent(self, candidates: Iterable[Candidate]) -> int:
        return sum(map(self.cost, candidates))

    def least(self, candidates: Mapping[Layer, Iterable[Candidate]]) -> int:
        """What the smallest choice takes."""
        by_name = {layer.name: list(own) for layer, own in candidates.items()}

        def lowest(name: str) -> int:
            return min(self.cost(each) for each in by_name[name] if not each.narrows)

        total = sum(map(lowest, by_name))
        for layer in candidates:
            narrowed = [self.cost(each) for each in by_name[layer.name] if each.narrows]
            if narrowed and layer.chain is not None:
                # Narrowing needs its producers dense, and so forgoes what they could save.
                producers = [name for name in layer.chain.producers if name in by_name]
                dense = (c for name in producers for c in by_name[name] if c.template is None)
                forgone = self.spent(dense) - sum(map(lowest, producers))
                total += min(min(narrowed) + forgone - lowest(layer.name), 0)
        return total


def _advice(layer: Layer) -> str:
    if layer.forced is not None:
        return f"; to go lower, lower the rank that overrides gives {layer.name!r}"
    if layer.by_user:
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
    shares = ((name, count / size(model)) for name, count in sizes.most_common(3))
    named = ", ".join(f"{name!r} ({share:.2f})" for name, share in shares if share > 0.01)
    return f"; these weights are in no layer that can be factorized: {named}" if named else ""


def make_budget(
    resource: str,
    keep: float,
    total: int,
    layers: Sequence[Layer],
    candidates: Mapping[Layer, list[Candidate]],
    times: LayerTimes | None = None,
    model: nn.Module | None = None,
) -> Budget:
    """The budget, or a `BudgetError` that says what stands in its way."""

    def cost(layer: Layer, template: FactorizedLayer | None = None) -> int:
        return getattr(Candidate.of(layer, template, times=times), resource)

    noun = NOUNS[resource]
    if not total:
        raise BudgetError(f"keep_{resource} cannot be met: the model has no {noun} to count")
    forced = [layer for layer in layers if layer.forced is not None]
    saved_by_overrides = sum(cost(layer) - cost(layer, layer.forced) for layer in forced)
    fixed = total - sum(map(cost, candidates)) - saved_by_overrides
    budget = Budget(resource, keep, total, fixed)
    least = budget.least(candidates)
    if least <= budget.room:
        return budget

    narrowable = {name for layer in layers if layer.chain for name in layer.chain.producers}
    # Producers that have no choice of their own are in `fixed`, yet they shrink with their chain.
    shrinking = (layer for layer in layers if layer.name in narrowable and layer not in candidates)
    rigid = fixed - sum(map(cost, shrinking))
    message = (
        f"keep_{resource}={keep:g} is out of reach: the parts that cannot shrink alone hold "
        f"{rigid / total:.2f} of the {noun}. The lowest reachable value is "
        f"{math.ceil((fixed + least) / total * 1000) / 1000:g}"
    )
    if resource == "latency":
        message += " on this device and input"
    held = {
        layer: cost(layer, layer.forced)
        for layer in layers
        if layer not in candidates
        and layer.name not in narrowable
        and not layer.tied_to
        and (layer.dense or resource == "params")
    }
    largest = max(held, key=held.__getitem__, default=None)
    if largest is not None and held[largest] > 0.01 * total:
        message += _advice(largest)
    if resource == "params" and model is not None:
        message += _other_weights(model, layers)
    raise BudgetError(message + ".")
