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
from tnlayers.compress._methods import GROUP, Choice, Form
from tnlayers.compress._policy import Policy
from tnlayers.compress._report import LossCurve
from tnlayers.compress._request import Job
from tnlayers.compress._search import (
    BAND,
    Budget,
    Estimate,
    Losses,
    Plan,
    SearchSpace,
    StockSearch,
    Trials,
    choose_within_time,
    estimate_losses,
    limit_worth_keeping,
    slack,
    trial_evaluator,
)
from tnlayers.compress._skipped import skip
from tnlayers.compress._steps._calibrate import Calibrated

_WIDE = 256  # inputs, below which nobody is likely to quantize a layer
_log = logging.getLogger(__name__)


class Chosen(NamedTuple):
    plan: Plan  # with the choices that `overrides` forces
    tasks: dict[Layer, Task]  # in the order of the fits
    curve: LossCurve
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
        tasks[layer] = Task(form, efforts.get(layer, policy.fit_effort), solved)
    ungrouped = (layer.rows.features for layer, own in plan.items() if own.breaks_groups)
    if space.tolerances.groups and max(ungrouped, default=0) >= _WIDE:
        skip(
            f"Ranks and widths were not kept to multiples of {GROUP}, which quantizing in groups "
            f"needs: those are too coarse for this model and budget. multiple_of={GROUP} insists."
        )
    warnings = []
    if budgets[-1].resource != "latency" and slack(budgets, plan) > BAND:
        warnings = [
            "The result is well below its budget: no allowed choice of ranks comes closer to it."
        ]
    return Chosen(plan | space.forced, tasks, space.curve(losses, plan), warnings)


class Search:
    """It keeps its estimates and its trials from one budget to the next."""

    def __init__(self, job: Job, calibrated: Calibrated, executor: Executor) -> None:
        self._model, self._executor, self._policy = job.model, executor, calibrated.policy
        self._space, self._stopwatch, self._stock, _ = calibrated.listed
        space, statistics, policy = self._space, calibrated.statistics, self._policy
        share = space.typical_share if job.request.min_agreement is None else 0.5
        held_out = calibrated.calibration.held_out

        def estimate(choices: Mapping[Layer, list[Choice]]) -> dict[Layer, Estimate]:
            return estimate_losses(choices, statistics, share, policy, executor)

        self._estimates = estimate({} if self._stock else space.choices)
        evaluator = trial_evaluator(calibrated.traced, held_out, self._estimates, policy)
        self._trials = Trials(self._estimates, statistics, evaluator, policy, executor)
        self._choose = space.choose
        if self._stock is not None:
            kept = {k: [c for c in own if not c.removes] for k, own in space.choices.items()}
            later = functools.partial(estimate, {layer: own for layer, own in kept.items() if own})
            whole = StockSearch(space, self._stock, later, evaluator, executor)
            self._choose = lambda losses, budgets: whole.choose(budgets)

    def _measured_share(self, plan: Plan) -> float:
        forms, stopwatch = self._space.forms(plan), self._stopwatch
        adopt = self._stock.adoption(plan) if self._stock else lambda model: None
        measure = functools.partial(measured_share, self._model, forms.values(), adopt, stopwatch)
        return self._executor.once(measure, f"timing-{key_of(forms, stopwatch.name)}")

    def limit_worth_keeping(self, time: Budget) -> Budget:
        return limit_worth_keeping(self._space, self._trials.losses, time)

    def within(self, budgets: Sequence[Budget]) -> Chosen:
        space, trials = self._space, self._trials
        plan = trials.plan(lambda losses: self._choose(losses, budgets))
        *others, last = budgets
        if last.resource == "latency":
            plan = choose_within_time(
                last,
                space.lowest_keep(last),
                lambda moved: self._choose(trials.losses, [*others, moved]),
                self._measured_share,
            )
        if self._stock is not None and not self._stock.is_on(self._stock.grids[0], plan):
            skip(
                "Widths are no multiples of 256, as GGUF's k-quants need: the budget rules it out."
            )
        return choices_made(space, budgets, plan, self._estimates, trials.losses, self._policy)
