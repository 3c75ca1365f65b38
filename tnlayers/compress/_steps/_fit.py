"""Step 4: fit the chosen forms, and then improve them together."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from tnlayers.compress._analysis import Layer
from tnlayers.compress._distill import Distillation, Trainee, distill, within_memory
from tnlayers.compress._executor import Executor
from tnlayers.compress._fitting import (
    Evaluator,
    Fitted,
    PairedPasses,
    by_module,
    find_gains,
    fit_layers,
    gain_parameters,
    inner_ranges,
    key_of,
    with_equal_ranges,
    with_values,
)
from tnlayers.compress._measuring import Outcome
from tnlayers.compress._methods import Form, Refit, Skipped, StandIns, can_assign, removed_by
from tnlayers.compress._modules import parameter_count
from tnlayers.compress._request import Job
from tnlayers.compress._search import Plan
from tnlayers.compress._skipped import skip
from tnlayers.compress._steps._calibrate import Calibrated
from tnlayers.compress._steps._search import Chosen

_LEAST_BATCHES = 6


def fit_plan(job: Job, calibrated: Calibrated, chosen: Chosen, executor: Executor) -> Fitted:
    traced, batches, policy = calibrated.traced, calibrated.calibration.fit, calibrated.policy
    passes = None
    if batches and policy.compensates:
        layers = [own.block if isinstance(own, Skipped) else k for k, own in chosen.forms.items()]
        reseed = executor.random.reseed
        batches = batches[: max(math.ceil(policy.fit_share * len(batches)), _LEAST_BATCHES)]
        fixed = calibrated.listed.fixed
        passes = PairedPasses(traced, batches, [*layers, *fixed], job.request.max_memory, reseed)
        passes.stand_ins.update(by_module(fixed))
    return fit_layers(chosen.tasks, calibrated.statistics, passes, policy, executor)


def _with_gains(
    calibrated: Calibrated, forms: Mapping[Layer, Form], stand_ins: StandIns, executor: Executor
) -> StandIns:
    traced, calibration, policy = calibrated.traced, calibrated.calibration, calibrated.policy
    scaled = gain_parameters(forms, stand_ins)
    gains = executor.once(
        lambda: find_gains(traced, calibration, stand_ins, list(scaled), policy, executor.random),
        f"gains-{key_of(forms, policy.fit_settings)}",
    )
    pairs = zip(scaled.values(), gains, strict=False)
    return with_values(stand_ins, {parameter: parameter * gain for parameter, gain in pairs})


def _distilled(
    job: Job,
    calibrated: Calibrated,
    plan: Plan,
    forms: Mapping[Layer, Form],
    stand_ins: StandIns,
    executor: Executor,
) -> tuple[dict[Layer, Form], StandIns, Distillation | None, list[str]]:
    """The forms have those of any dense layers that were trained too."""
    policy, space, request = calibrated.policy, calibrated.listed.space, job.request
    steps, dense = request.distill_steps or policy.distill_steps, dict[Layer, Form]()
    if not calibrated.calibration.fit:
        skip("Nothing was distilled: that needs inputs to train on.")
        return dict(forms), stand_ins, None, []
    gone = removed_by(plan)
    left = {
        own: new
        for own, new in stand_ins.items()
        if own in space.layers and own.name not in gone and parameter_count(new)
    }
    trained = left
    if not request.distill_steps:
        unchanged = (own for own in space.replaceable if own not in forms and own.name not in gone)
        dense = {own: Refit(own) for own in unchanged if can_assign(own)}
        # These hold the user's own weights. Training works on copies, and returns others.
        trained = within_memory(left | {own: own.dense for own in dense}, request.max_memory)
    if not trained:
        skip("Nothing was distilled: no layer is left that may be trained.")
    key = f"distill-{key_of(forms, policy.effort, steps, len(trained))}"
    taught, record, warnings = distill(
        calibrated.traced,
        space.layers,
        stand_ins,
        Trainee(job.model, calibrated.traced, forms, stand_ins | trained, trained),
        calibrated.calibration,
        steps,
        key,
        policy,
        executor,
    )
    if record is None or not record.best_step:
        return dict(forms), stand_ins, record, warnings
    every = {**forms, **{own: form for own, form in dense.items() if own in trained}}
    return {own: every[own] for own in space.replaceable if own in every}, taught, record, warnings


def improve(
    job: Job, calibrated: Calibrated, chosen: Chosen, fitted: Fitted, executor: Executor
) -> Outcome:
    traced, calibration, forms = calibrated.traced, calibrated.calibration, chosen.forms
    stand_ins = calibrated.listed.fixed | fitted.stand_ins
    distillation, warnings = None, list[str]()
    if calibrated.policy.gain_steps and calibration.fit:
        stand_ins = _with_gains(calibrated, forms, stand_ins, executor)
    if (job.request.distill_steps or calibrated.policy.distill_steps) and stand_ins:
        forms, stand_ins, distillation, warnings = _distilled(
            job, calibrated, chosen.plan, forms, stand_ins, executor
        )
    ranges = executor.once(lambda: inner_ranges(traced, calibration.fit, stand_ins))
    fitted = fitted._replace(stand_ins=with_equal_ranges(stand_ins, ranges))
    warnings = [*calibrated.warnings, *chosen.warnings, *warnings]
    return Outcome(
        chosen.plan, forms, fitted, chosen.curve, chosen.rejected, distillation, warnings
    )


def held_out_agreement(calibrated: Calibrated, executor: Executor) -> Callable[[Outcome], float]:
    """What `min_agreement` is a floor on."""
    evaluator = Evaluator(calibrated.traced, calibrated.calibration.all_held_out)

    def agreement(outcome: Outcome) -> float:
        _, found = executor.once(lambda: evaluator.compared(outcome.fitted.stand_ins))
        return 0.0 if found is None else found.value

    return agreement
