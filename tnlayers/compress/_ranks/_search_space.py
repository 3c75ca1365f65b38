"""What there is to choose from, and the limits on the choice: all that needs no calibration."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._model import Layer, in_order_of_use, require_replaceable
from tnlayers.compress._ranks._allocate import Choice, Losses, allocate, allocate_for_speed
from tnlayers.compress._ranks._budget import NOUNS, Budget, make_budget
from tnlayers.compress._ranks._candidates import LEAST_SAVING, Candidate, LayerTimes, candidates_in
from tnlayers.compress._ranks._latency import time_layers
from tnlayers.compress._runtime import Executor, Stopwatch
from tnlayers.nn import FactorizedLayer

# By layer, a list of candidates for each format, in rising order of rank.
ByFormat = dict[Layer, list[list[Candidate]]]


@dataclass(frozen=True)
class SearchSpace:
    layers: list[Layer]  # all of the model's, in execution order
    candidates: ByFormat  # of the layers that have a choice
    dense: dict[Layer, Candidate]
    budgets: list[Budget]

    @property
    def replaceable(self) -> list[Layer]:
        """The layers that may change, in the order of their fits."""
        return in_order_of_use(self.layers)

    @property
    def typical_share(self) -> float:
        """The fraction of their size that the layers keep on average under the budgets."""
        shares = (b.room / max(b.spent(self.dense.values()), 1) for b in self.budgets)
        return min(max(min(shares), 0.01), 1.0)

    def lowest_keep(self, budget: Budget) -> float:
        least = budget.least(_flattened(self.candidates, self.dense))
        return (budget.fixed + least + 0.5) / budget.total

    def choose(self, losses: Mapping[Layer, Losses], budgets: Sequence[Budget]) -> Choice:
        offers = {layer: {self.dense[layer]: 0.0} | own for layer, own in losses.items()}
        return allocate_for_speed(offers, budgets)

    def templates(self, choice: Choice) -> dict[Layer, FactorizedLayer]:
        """For each layer that this choice or `overrides` replaces, in the order of the fits."""
        found = {
            layer: choice[layer].template if layer in choice else layer.forced
            for layer in self.replaceable
        }
        return {layer: template for layer, template in found.items() if template is not None}


def _flattened(
    candidates: ByFormat, dense: Mapping[Layer, Candidate]
) -> dict[Layer, list[Candidate]]:
    return {layer: [dense[layer], *itertools.chain(*own)] for layer, own in candidates.items()}


def _filtered(candidates: ByFormat, wanted: Callable[[Layer, Candidate], bool]) -> ByFormat:
    result: ByFormat = {}
    for layer, formats in candidates.items():
        kept = ([each for each in own if wanted(layer, each)] for own in formats)
        if remaining := [own for own in kept if own]:
            result[layer] = remaining
    return result


def _saving(
    resource: str, layers: list[Layer], candidates: ByFormat, times: LayerTimes | None = None
) -> tuple[list[Layer], ByFormat]:
    """The candidates that save some of a resource. Layers that are left with none stay dense."""
    dense = {layer: Candidate.of(layer, None, times=times) for layer in candidates}

    def saves(layer: Layer, candidate: Candidate) -> bool:
        limit = (1 - LEAST_SAVING) * getattr(dense[layer], resource)
        # Every candidate saves parameters, or it would not have been listed.
        return resource == "params" or getattr(candidate, resource) < limit

    kept, reason = _filtered(candidates, saves), f"no format saves {NOUNS[resource]} here"
    dropped = candidates.keys() - kept.keys()
    return [layer.left_dense(reason) if layer in dropped else layer for layer in layers], kept


def _timed(candidates: ByFormat, times: LayerTimes) -> ByFormat:
    return {
        layer: [[Candidate.of(layer, c.template, c.level, times) for c in own] for own in formats]
        for layer, formats in candidates.items()
    }


def make_search_space(
    layers: list[Layer],
    keeps: Mapping[str, float],
    params: int,
    stopwatch: Stopwatch | None,
    executor: Executor,
) -> SearchSpace:
    """For a model of so many `params`. A budget out of reach fails here, before the long work."""
    for resource in ("macs", "latency"):
        if resource in keeps and stopwatch is None:
            raise CompressionError(
                f"keep_{resource} needs an input to measure on, and none could be guessed for this "
                "model; pass calibration, or example_inputs="
            )
    candidates = {
        layer: [candidates_in(layer, entry.layer) for entry in layer.formats]
        for layer in layers
        if layer.reason is None and layer.forced is None
    }
    layers, candidates = _saving("params", layers, candidates)
    if "params" not in keeps:
        layers, candidates = _saving("macs", layers, candidates)
    require_replaceable(layers)

    totals = {"params": params, "macs": stopwatch.model.macs if stopwatch else 0}
    times = None
    if "latency" in keeps and stopwatch is not None:
        # What a rank between the multiples of 8 takes cannot be told from its neighbours.
        candidates = _filtered(candidates, lambda layer, candidate: candidate.is_aligned)
        times, totals["latency"] = time_layers(layers, candidates, stopwatch, executor)
        candidates = _timed(candidates, times)
        if len(keeps) == 1:
            layers, candidates = _saving("latency", layers, candidates, times)

    dense = {layer: Candidate.of(layer, None, times=times) for layer in candidates}
    flat = _flattened(candidates, dense)
    budgets = [make_budget(k, keep, totals[k], layers, flat, times) for k, keep in keeps.items()]
    require_replaceable(layers)
    if len(budgets) > 1:
        allocate({layer: dict.fromkeys(own, 0.0) for layer, own in flat.items()}, budgets)
    return SearchSpace(layers, candidates, dense, budgets)
