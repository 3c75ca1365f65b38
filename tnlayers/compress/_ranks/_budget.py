"""Budgets: the fraction of the whole model that is kept."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tnlayers.compress._errors import BudgetError
from tnlayers.compress._model import Layer
from tnlayers.compress._ranks._candidates import Candidate, LayerTimes
from tnlayers.nn import FactorizedLayer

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
    return f"; the largest such layer is {layer.name!r} ({layer.reason})"


def make_budget(
    resource: str,
    keep: float,
    total: int,
    layers: Sequence[Layer],
    candidates: Mapping[Layer, list[Candidate]],
    times: LayerTimes | None = None,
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
    raise BudgetError(message + ".")
