"""What there is to choose from, and the limits on the choice: all that needs no calibration."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from torch import nn

from tnlayers.compress._analysis import Layer, fitted_as, require_replaceable
from tnlayers.compress._costs import LayerTimes
from tnlayers.compress._methods import LEAST_SAVING, Choice, Form, Offers, Refit, producers_in
from tnlayers.compress._modules import parameter_count
from tnlayers.compress._report import LossCurve
from tnlayers.compress._search._allocate import Tolerances, allocate, loss_curve
from tnlayers.compress._search._budget import NOUNS, Budget, make_budget
from tnlayers.compress._search._knapsack import Losses, Plan

_Choices = dict[Layer, list[Choice]]


@dataclass(frozen=True)
class SearchSpace:
    layers: list[Layer]  # all of the model's, in execution order
    choices: _Choices  # of the layers that have any, but for staying dense
    dense: Plan  # of the same layers
    forced: Plan
    budgets: list[Budget]
    times: LayerTimes
    tolerances: Tolerances

    @property
    def replaceable(self) -> list[Layer]:
        """The layers that may change, a tied one in the place where its weight is first used."""
        fitted = dict.fromkeys(fitted_as(self.layers).values())
        return [layer for layer in fitted if layer.reason is None]

    def typical_share(self, budgets: Sequence[Budget]) -> float:
        """Roughly the fraction of their size that the layers keep: a half, a quarter, and so on.

        It is this coarse so that nearby budgets share their estimates.
        """
        shares = (b.room / max(b.spent(self.dense), 1) for b in budgets)
        return 2.0 ** min(round(math.log2(max(min(shares), 0.01))), -1)

    def lowest_keep(self, budget: Budget) -> float:
        every = {layer: [self.dense[layer], *own] for layer, own in self.choices.items()}
        return (budget.fixed + budget.least(every) + 0.5) / budget.total

    def _with_dense(self, losses: Mapping[Layer, Losses]) -> dict[Layer, Losses]:
        return {layer: {self.dense[layer]: 0.0} | own for layer, own in losses.items()}

    def choose(self, losses: Mapping[Layer, Losses], budgets: Sequence[Budget]) -> Plan:
        return allocate(self._with_dense(losses), budgets, self.tolerances)

    def curve(self, losses: Mapping[Layer, Losses], plan: Plan) -> LossCurve:
        """The estimated loss against the share that is kept of the first budget's resource."""
        budget, offers = self.budgets[0], self._with_dense(losses)
        loss = sum(offers[layer][choice] for layer, choice in plan.items() if losses)
        points = [list(point) for point in loss_curve(offers, budget)]
        return LossCurve(budget.resource, points, [budget.share(plan), float(loss)])

    def forms(self, plan: Plan) -> dict[Layer, Form]:
        """For each layer that this plan or `overrides` changes, in the order of the fits."""
        plan = plan | self.forced
        forms = {layer: choice.form for layer, choice in plan.items() if choice.form}
        cut = producers_in(own for own in plan.values() if not own.removes)
        changed = (own for own in self.replaceable if own in forms or own.name in cut)
        return {layer: forms.get(layer) or Refit(layer) for layer in changed}


def _filtered(choices: _Choices, wanted: Callable[[Layer, Choice], bool]) -> _Choices:
    kept = {layer: [c for c in own if wanted(layer, c)] for layer, own in choices.items()}
    return {layer: own for layer, own in kept.items() if own}


def _saving(resource: str, offers: Offers, times: LayerTimes) -> Offers:
    """The choices that save some of a resource. Layers that are left with none stay dense."""
    dense = {layer: times.priced(layer, Choice.unchanged(layer)) for layer in offers.choices}

    def saves(layer: Layer, choice: Choice) -> bool:
        limit = (1 - LEAST_SAVING) * getattr(dense[layer].cost, resource)
        # Every choice saves parameters, or it would not have been listed.
        return resource == "params" or getattr(choice.cost, resource) < limit

    kept, reason = _filtered(offers.choices, saves), f"no format saves {NOUNS[resource]} here"
    cut = producers_in(itertools.chain(*offers.choices.values()))
    dropped = {layer for layer in offers.choices.keys() - kept.keys() if layer.name not in cut}
    layers = [own.left_dense(reason) if own in dropped else own for own in offers.layers]
    return Offers(layers, kept, offers.forced)


def make_search_space(
    offers: Offers,
    keeps: Mapping[str, float],
    model: nn.Module,
    tolerances: Tolerances,
    macs: int = 0,
    time_layers: Callable[[_Choices], LayerTimes] | None = None,
) -> SearchSpace:
    """A budget out of reach fails here, before the long work. `time_layers` prices choices."""
    times = LayerTimes()
    offers = _saving("params", offers, times)
    if "params" not in keeps:
        offers = _saving("macs", offers, times)
    require_replaceable(offers.layers)

    if time_layers is not None:
        # What a rank between the multiples of 8 takes cannot be told from its neighbours.
        choices = _filtered(offers.choices, lambda _, own: own.is_aligned or own.cut is not None)
        forced = {layer: [choice] for layer, choice in offers.forced.items()}
        tied = {member for own in offers.layers for member in own.tied}
        called = (own for own in offers.layers if own.calls and own.is_watchable)
        times = time_layers({own: [] for own in called if own not in tied} | choices | forced)
        offers = Offers(
            offers.layers,
            {
                layer: [times.priced(layer, choice) for choice in own]
                for layer, own in choices.items()
            },
            {layer: times.priced(layer, choice) for layer, choice in offers.forced.items()},
        )
        if list(keeps) == ["latency"]:
            offers = _saving("latency", offers, times)

    totals = {"params": parameter_count(model), "macs": macs, "latency": times.whole}
    dense = {layer: times.priced(layer, Choice.unchanged(layer)) for layer in offers.layers}
    budgets = [make_budget(k, keep, totals[k], offers, dense, model) for k, keep in keeps.items()]
    require_replaceable(offers.layers)
    layers, choices, forced_plan = offers
    dense = {layer: dense[layer] for layer in choices}
    space = SearchSpace(layers, choices, dense, forced_plan, budgets, times, tolerances)
    if len(budgets) > 1:
        every = {layer: dict.fromkeys([dense[layer], *own], 0.0) for layer, own in choices.items()}
        allocate(every, budgets)
    return space
