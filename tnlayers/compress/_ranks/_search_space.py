"""What there is to choose from, and the limits on the choice: all that needs no calibration."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from torch import nn

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._libraries import StockWidths
from tnlayers.compress._model import Layer, in_order_of_use, require_replaceable, subset_template
from tnlayers.compress._ranks._allocate import (
    Choice,
    Losses,
    allocate,
    allocate_for_speed,
    loss_curve,
)
from tnlayers.compress._ranks._budget import NOUNS, Budget, make_budget
from tnlayers.compress._ranks._candidates import (
    LEAST_SAVING,
    Candidate,
    LayerTimes,
    candidates_in,
    narrowing_candidates,
)
from tnlayers.compress._ranks._latency import time_layers
from tnlayers.compress._ranks._stock import StockChoices
from tnlayers.compress._report import LossCurve
from tnlayers.compress._runtime import Executor, Stopwatch
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._ranks import size
from tnlayers.nn._subset import InputSubset

# By layer, a list of candidates for each format, in rising order of rank.
ByFormat = dict[Layer, list[list[Candidate]]]
# A compressed model routes a little differently, and should still meet its budget.
_ROUTING_MARGIN = 0.99


@dataclass(frozen=True)
class SearchSpace:
    layers: list[Layer]  # all of the model's, in execution order
    candidates: ByFormat  # of the layers that have a choice
    dense: dict[Layer, Candidate]
    budgets: list[Budget]
    times: LayerTimes | None
    stock: StockChoices | None  # With these, no loss is estimated: the budget alone decides.

    @property
    def replaceable(self) -> list[Layer]:
        """The layers that may change, in the order of their fits."""
        return in_order_of_use(self.layers)

    @property
    def typical_share(self) -> float:
        """Roughly the fraction of their size that the layers keep: a half, a quarter, and so on.

        It is this coarse so that nearby budgets share their estimates.
        """
        shares = (b.room / max(b.spent(self.dense.values()), 1) for b in self.budgets)
        return 2.0 ** min(round(math.log2(max(min(shares), 0.01))), -1)

    def lowest_keep(self, budget: Budget) -> float:
        least = budget.least(_flattened(self.candidates, self.dense))
        return (budget.fixed + least + 0.5) / budget.total

    def _with_dense(self, losses: Mapping[Layer, Losses]) -> dict[Layer, Losses]:
        return {layer: {self.dense[layer]: 0.0} | own for layer, own in losses.items()}

    def choose(self, losses: Mapping[Layer, Losses], budgets: Sequence[Budget]) -> Choice:
        if self.stock is not None:
            return self.stock.widest_within(budgets, self.dense, self.times)
        return allocate_for_speed(self._with_dense(losses), budgets)

    def curve(self, losses: Mapping[Layer, Losses], choice: Choice) -> LossCurve:
        """The estimated loss against the share that is kept of the first budget's resource."""
        budget, offers = self.budgets[0], self._with_dense(losses)
        kept = (budget.fixed + budget.spent(choice.values())) / budget.total
        loss = sum(offers[layer][candidate] for layer, candidate in choice.items() if losses)
        points = [list(point) for point in loss_curve(offers, budget)]
        return LossCurve(budget.resource, points, [kept, float(loss)])

    def templates(self, choice: Choice) -> dict[Layer, FactorizedLayer]:
        """For each layer that this choice or `overrides` replaces, in the order of the fits."""
        found = {
            layer: choice[layer].template if layer in choice else layer.forced
            for layer in self.replaceable
        }
        by_name = {layer.name: layer for layer in found}
        for layer, template in list(found.items()):
            if isinstance(template, InputSubset) and layer.chain is not None:
                # Its producers change anyway, so they too can make up for the layers before.
                producers = (by_name[name] for name in layer.chain.producers)
                found |= {producer: subset_template(producer) for producer in producers}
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
    producers = {name for layer in layers if layer.chain for name in layer.chain.producers}
    dropped = {layer for layer in candidates.keys() - kept.keys() if layer.name not in producers}
    return [layer.left_dense(reason) if layer in dropped else layer for layer in layers], kept


def _timed(candidates: ByFormat, times: LayerTimes) -> ByFormat:
    return {
        layer: [[Candidate.of(layer, c.template, c.level, times) for c in own] for own in formats]
        for layer, formats in candidates.items()
    }


def make_search_space(
    layers: list[Layer],
    keeps: Mapping[str, float],
    model: nn.Module,
    stock: StockWidths | None,
    stopwatch: Stopwatch | None,
    executor: Executor,
) -> SearchSpace:
    """A budget out of reach fails here, before the long work."""
    params = size(model)
    for resource in ("macs", "latency"):
        if resource in keeps and stopwatch is None:
            raise CompressionError(
                f"keep_{resource} needs an input to measure on, and none could be guessed for this "
                "model; pass calibration, or example_inputs="
            )
    candidates = {
        layer: [candidates_in(layer, entry.layer, params) for entry in layer.formats]
        for layer in layers
        if layer.reason is None and layer.forced is None
    }
    choices = None if stock is None else StockChoices(stock, layers)
    narrowest = {} if choices is None else choices.narrowest()
    for layer, formats in candidates.items():
        if layer in narrowest:
            formats.append([narrowest[layer]])
        elif layer.chain is not None and stock is None:
            formats.append(narrowing_candidates(layer, params))
    layers, candidates = _saving("params", layers, candidates)
    if "params" not in keeps:
        layers, candidates = _saving("macs", layers, candidates)
    require_replaceable(layers)

    totals = {"params": params, "macs": stopwatch.model.macs if stopwatch else 0}
    times = None
    if "latency" in keeps and stopwatch is not None:
        # What a rank between the multiples of 8 takes cannot be told from its neighbours.
        candidates = _filtered(
            candidates, lambda layer, candidate: candidate.is_aligned or bool(stock)
        )
        times, totals["latency"] = time_layers(layers, candidates, stopwatch, executor)
        candidates = _timed(candidates, times)
        if len(keeps) == 1:
            layers, candidates = _saving("latency", layers, candidates, times)

    dense = {layer: Candidate.of(layer, None, times=times) for layer in candidates}
    flat = _flattened(candidates, dense)
    if "macs" in keeps and stopwatch is not None and stopwatch.model.surveyed:
        keeps = {**keeps, "macs": keeps["macs"] * _ROUTING_MARGIN}
    budgets = [
        make_budget(k, keep, totals[k], layers, flat, times, model) for k, keep in keeps.items()
    ]
    require_replaceable(layers)
    if len(budgets) > 1:
        allocate({layer: dict.fromkeys(own, 0.0) for layer, own in flat.items()}, budgets)
    return SearchSpace(layers, candidates, dense, budgets, times, choices)
