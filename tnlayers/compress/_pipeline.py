"""The steps of a compression, and of a correction. `docs/method.md` explains each."""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

from tnlayers.compress._errors import BudgetError, CompressionError
from tnlayers.compress._executor import Executor
from tnlayers.compress._measuring import Outcome
from tnlayers.compress._quantized import Quantized
from tnlayers.compress._request import Allowance, Job
from tnlayers.compress._search import Budget, Floor, smallest_reaching
from tnlayers.compress._skipped import add_skipped, collecting_skipped
from tnlayers.compress._steps import (
    FAR_BELOW,
    Compressed,
    Corrections,
    Prepared,
    Search,
    analyse,
    best_fitted,
    build,
    calibrate,
    choose_terms,
    fit_plan,
    held_out_agreement,
    improve,
    list_choices,
    list_terms,
    measure,
    measure_terms,
    open_inputs,
    pair,
    prepare_weights,
    require_runs,
)

_T = TypeVar("_T")


def _prepare(job: Job, executor: Executor) -> Prepared:
    """All that does not depend on the budget."""
    if job.metric is not None:
        job.metric.start(job.model, executor)
    inputs = open_inputs(job, executor)
    if not inputs.leading:
        return prepare_weights(job, inputs.call.model, executor)

    analysed = analyse(job, inputs, executor)
    calibrated = calibrate(job, analysed, list_choices, executor)
    search = Search(job, calibrated, executor)

    def fit_within(budgets: Sequence[Budget]) -> Outcome:
        with collecting_skipped() as skipped:  # Only those of the final outcome are reported.
            chosen, fitted = best_fitted(job, calibrated, search, budgets, executor)
            return improve(job, calibrated, chosen, fitted, executor)._replace(skipped=skipped)

    return Prepared(
        calibrated.listed.space,
        fit_within,
        functools.partial(build, job, calibrated),
        lambda asked, outcome: measure(asked, calibrated, outcome, executor),
        held_out_agreement(calibrated, executor),
    )


def _scored(job: Job, prepared: Prepared, outcome: Outcome, executor: Executor) -> Outcome:
    if job.metric is None or outcome.metric is not None:
        return outcome
    return outcome._replace(metric=job.metric(prepared.build(outcome), executor))


def _smallest(job: Job, prepared: Prepared, floor: Floor, executor: Executor) -> Outcome:
    (whole,) = prepared.space.budgets

    def attempt(keep: float) -> tuple[Outcome | None, float]:
        try:
            outcome = prepared.fit_within([dataclasses.replace(whole, keep=keep)])
        except BudgetError:  # That budget is ours, and not the user's.
            return None, math.nan
        if not outcome.forms:
            return None, math.nan  # A model in which nothing was replaced is no result.
        outcome = outcome._replace(warnings=[own for own in outcome.warnings if own != FAR_BELOW])
        if floor.measure == "agreement":
            return outcome, prepared.agreement(outcome)
        outcome = _scored(job, prepared, outcome, executor)
        return outcome, cast(float, outcome.metric)

    dense = job.metric.dense if job.metric and floor.measure == "metric" else 1.0
    return smallest_reaching(floor, dense, prepared.space.lowest_keep(whole), attempt)


@collecting_skipped()
def run_pipeline(job: Job, executor: Executor) -> Compressed:
    prepared = _prepare(job, executor)
    if job.request.floor is None:
        outcome = prepared.fit_within(prepared.space.budgets)
    else:
        outcome = _smallest(job, prepared, job.request.floor, executor)
    return prepared.measure(job, _scored(job, prepared, outcome, executor))


def run_sweep(
    job: Job, keeps: Sequence[float], take: Callable[[Compressed], _T], executor: Executor
) -> list[_T | BudgetError]:
    """What `take` makes of each budget's result, or why there is none. `job` has the largest."""
    with collecting_skipped() as skipped:
        prepared = _prepare(job, executor)
    (largest,), seconds = prepared.space.budgets, time.monotonic() - job.started
    lowest = prepared.space.lowest_keep(largest)

    @collecting_skipped()
    def result(keep: float) -> _T | BudgetError:
        add_skipped(skipped)
        request = dataclasses.replace(job.request, keeps={largest.resource: keep})
        asked = dataclasses.replace(job, request=request, started=time.monotonic() - seconds)
        budget = dataclasses.replace(largest, keep=keep * (largest.keep / max(keeps)))
        if budget.keep < lowest - 0.5 / budget.total:
            return BudgetError(
                f"keep_{budget.resource}={keep:g} is out of reach. The lowest reachable value is "
                f"{math.ceil(lowest * 1000) / 1000:g}."
            )
        try:
            outcome = prepared.fit_within([budget])
        except BudgetError as error:  # A time shows only now, and must not cost the other results.
            return BudgetError(str(error))
        return take(prepared.measure(asked, _scored(job, prepared, outcome, executor)))

    found = {keep: result(keep) for keep in sorted(set(keeps), reverse=True)}
    return [found[keep] for keep in keeps]


@collecting_skipped()
def run_correction(
    job: Job, quantized: Quantized, allowance: Allowance, executor: Executor
) -> Corrections:
    """The same steps on the dense model, with terms for choices."""
    inputs = open_inputs(job, executor)
    if not inputs.leading:
        raise CompressionError("no input can be made up for this model; pass calibration")

    analysed, paired = pair(job, analyse(job, inputs, executor), quantized, allowance, executor)
    require_runs(job, analysed, paired)
    calibrated = calibrate(job, analysed, functools.partial(list_terms, paired), executor)
    search = Search(job, calibrated, executor)
    chosen = choose_terms(search, calibrated.listed.space.budgets, paired)
    fitted = fit_plan(job, calibrated, chosen, executor)
    outcome = improve(job, calibrated, chosen, fitted, executor)
    return measure_terms(job, calibrated, paired, outcome)
