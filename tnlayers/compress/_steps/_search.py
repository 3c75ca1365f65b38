"""Step 3: estimate the loss of every choice, and choose within the budgets."""

from __future__ import annotations

import functools
import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from tnlayers.compress._analysis import Layer
from tnlayers.compress._costs import measured_share
from tnlayers.compress._executor import Executor
from tnlayers.compress._fitting import Task, key_of, share_effort
from tnlayers.compress._methods import GROUP, Form, Narrowed
from tnlayers.compress._policy import Policy
from tnlayers.compress._report import LossCurve
from tnlayers.compress._request import Job
from tnlayers.compress._search import (
    BAND,
    Budget,
    Estimate,
    Losses,
    Plan,
    PlanSampler,
    Rejected,
    SearchSpace,
    StockSearch,
    Trials,
    batches_by_round,
    best_rejected,
    choose_within_time,
    estimate_losses,
    limit_worth_keeping,
    slack,
    trial_evaluator,
)
from tnlayers.compress._skipped import skip
from tnlayers.compress._steps._calibrate import Calibrated

FAR_BELOW = "The result is well below its budget: no allowed choice of ranks comes closer to it."
_WIDE = 256  # inputs, below which nobody is likely to quantize a layer
_log = logging.getLogger(__name__)


class Chosen(NamedTuple):
    plan: Plan  # with the choices that `overrides` forces
    tasks: dict[Layer, Task]  # in the order of the fits
    curve: LossCurve
    rejected: dict[Layer, Rejected]
    warnings: list[str]

    @property
    def forms(self) -> dict[Layer, Form]:
        return {layer: task.form for layer, task in self.tasks.items()}


def choices_made(
    space: SearchSpace,
    budgets: Sequence[Budget],
    plan: Plan,
    estimates: Mapping[Layer, Estimate],
    losses: Mapping[Layer, Losses],
    policy: Policy,
) -> Chosen:
    """All that the fit and the report need of a plan."""
    efforts = share_effort({k: losses.get(k, {}).get(own, 0) for k, own in plan.items()}, policy)
    tasks = {}
    for layer, form in space.forms(plan).items():
        _log.debug("%r becomes %r", layer.name, form)
        is_solved = layer in estimates and estimates[layer].is_exact(plan[layer])
        solved = functools.partial(estimates[layer].solution, plan[layer]) if is_solved else None
        share = policy.narrowed_damping if isinstance(form, Narrowed) else 1.0
        tasks[layer] = Task(form, efforts.get(layer, policy.fit_effort), solved, share)
    ungrouped = (layer.rows.features for layer, own in plan.items() if own.breaks_groups)
    if space.tolerances.groups and max(ungrouped, default=0) >= _WIDE:
        skip(
            f"Ranks and widths were not kept to multiples of {GROUP}, which quantizing in groups "
            f"needs: those are too coarse for this model and budget. multiple_of={GROUP} insists."
        )
    warnings = []
    if budgets[-1].resource != "latency" and slack(budgets, plan) > BAND:
        warnings = [FAR_BELOW]
    rejected = best_rejected(losses, plan, budgets[0])
    return Chosen(plan | space.forced, tasks, space.curve(losses, plan), rejected, warnings)


class Search:
    """Each budget gets the plan that it would get alone. Nearby ones share their estimates."""

    def __init__(self, job: Job, calibrated: Calibrated, executor: Executor) -> None:
        self._model, self._executor, self._policy = job.model, executor, calibrated.policy
        self._space, self._stopwatch, self._stock, _ = calibrated.listed
        self._statistics = calibrated.statistics
        self._is_promised = job.request.floor is None  # Under a floor, no time has to hold.
        self._estimates = functools.cache(self._estimate)
        layers = {} if self._stock else self._space.choices
        held_out = calibrated.calibration.held_out
        self.evaluator = trial_evaluator(calibrated.traced, held_out, layers, self._policy)
        self._rounds = batches_by_round(calibrated.calibration, self._policy)
        self._whole = None
        if self._stock is not None:
            later = functools.partial(self._estimates, 0.5)
            self._whole = StockSearch(self._space, self._stock, later, self.evaluator, executor)

    def _estimate(self, share: float) -> dict[Layer, Estimate]:
        choices = self._space.choices
        if self._stock is not None:
            kept = {k: [c for c in own if not c.removes] for k, own in choices.items()}
            choices = {layer: own for layer, own in kept.items() if own}
        return estimate_losses(choices, self._statistics, share, self._policy, self._executor)

    def _trials(self, budgets: Sequence[Budget]) -> Trials:
        estimates = {} if self._stock else self._estimates(self._space.typical_share(budgets))
        return Trials(
            estimates, self._statistics, self.evaluator, self._rounds, self._policy, self._executor
        )

    def _choose(self, losses: Mapping[Layer, Losses], budgets: Sequence[Budget]) -> Plan:
        return self._whole.choose(budgets) if self._whole else self._space.choose(losses, budgets)

    def _measured_share(self, plan: Plan) -> float:
        forms, stopwatch = self._space.forms(plan), self._stopwatch
        adopt = self._stock.adoption(plan) if self._stock else lambda model: None
        measure = functools.partial(measured_share, self._model, forms.values(), adopt, stopwatch)
        return self._executor.once(measure, f"timing-{key_of(forms, stopwatch.name)}")

    def limit_worth_keeping(self, time: Budget) -> Budget:
        return limit_worth_keeping(self._space, self._trials(self._space.budgets).losses, time)

    def within(self, budgets: Sequence[Budget]) -> Chosen:
        space, trials = self._space, self._trials(budgets)
        plan = trials.plan(lambda losses: self._choose(losses, budgets))
        *others, last = budgets
        if last.resource == "latency" and self._is_promised:
            plan = choose_within_time(
                last,
                space.lowest_keep(last),
                lambda moved: trials.plan_again(lambda own: self._choose(own, [*others, moved])),
                self._measured_share,
            )
        if self._stock is not None and not self._stock.is_on(self._stock.grids[0], plan):
            skip(
                "Widths are no multiples of 256, as GGUF's k-quants need: the budget rules it out."
            )
        return choices_made(space, budgets, plan, trials.estimates, trials.losses, self._policy)

    def plan_sampler(self, budgets: Sequence[Budget]) -> PlanSampler | None:
        """`None` with nothing to choose, with plans tried whole already, or with a time to hold."""
        is_timed = budgets[-1].resource == "latency" and self._is_promised
        if not self._space.choices or self._stock or is_timed:
            return None
        choose = functools.partial(self._space.choose, budgets=budgets)
        seed, compensates = self._executor.random.seed, self._policy.compensates
        return PlanSampler(self._trials(budgets).losses, choose, compensates, seed)

    def chosen_for(self, plan: Plan, budgets: Sequence[Budget]) -> Chosen:
        untried = self._trials(budgets)
        estimates, losses = untried.estimates, untried.losses
        return choices_made(self._space, budgets, plan, estimates, losses, self._policy)
