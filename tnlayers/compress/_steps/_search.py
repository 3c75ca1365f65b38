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
from tnlayers.compress._methods import Form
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
    Trials,
    choose_within_time,
    estimate_losses,
    slack,
    trial_evaluator,
)
from tnlayers.compress._steps._calibrate import Calibrated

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
        self._space, self._stopwatch, stock = calibrated.listed
        share = self._space.typical_share if job.request.min_agreement is None else 0.5
        choices, statistics = {} if stock else self._space.choices, calibrated.statistics
        self._estimates = estimate_losses(choices, statistics, share, self._policy, executor)
        held_out = calibrated.calibration.held_out
        evaluator = trial_evaluator(calibrated.traced, held_out, self._estimates, self._policy)
        self._trials = Trials(self._estimates, statistics, evaluator, self._policy, executor)

    def _measured_share(self, plan: Plan) -> float:
        forms = self._space.forms(plan)
        measure = functools.partial(measured_share, self._model, forms.values(), self._stopwatch)
        return self._executor.once(measure, f"timing-{key_of(forms)}")

    def within(self, budgets: Sequence[Budget]) -> Chosen:
        space, trials = self._space, self._trials
        plan = trials.plan(lambda losses: space.choose(losses, budgets))
        *others, last = budgets
        if last.resource == "latency":
            plan = choose_within_time(
                last,
                space.lowest_keep(last),
                lambda moved: space.choose(trials.losses, [*others, moved]),
                self._measured_share,
            )
        return choices_made(space, budgets, plan, self._estimates, trials.losses, self._policy)
