"""The steps of a compression, and of a correction. `docs/method.md` explains each."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._executor import Executor
from tnlayers.compress._measuring import Outcome
from tnlayers.compress._quantized import Quantized
from tnlayers.compress._request import Allowance, Job
from tnlayers.compress._search import Budget, smallest_agreeing
from tnlayers.compress._skipped import collecting_skipped
from tnlayers.compress._steps import (
    Compressed,
    Corrections,
    Search,
    analyse,
    calibrate,
    choose_terms,
    compress_weights,
    fit,
    held_out_agreement,
    list_choices,
    list_terms,
    measure,
    measure_terms,
    open_inputs,
    pair,
    require_runs,
)


@collecting_skipped()
def run_pipeline(job: Job, executor: Executor) -> Compressed:
    inputs = open_inputs(job, executor)
    if not inputs.leading:
        return compress_weights(job, inputs.call.model, executor)

    analysed = analyse(job, inputs, executor)
    calibrated = calibrate(job, analysed, list_choices, executor)
    search, space = Search(job, calibrated, executor), calibrated.listed.space

    def fit_within(budgets: Sequence[Budget]) -> Outcome:
        with collecting_skipped() as skipped:  # Only those of the final outcome are reported.
            chosen = search.within(budgets)
            return fit(job, calibrated, chosen, executor)._replace(skipped=skipped)

    if (floor := job.request.min_agreement) is None:
        outcome = fit_within(space.budgets)
    else:
        agreement = held_out_agreement(calibrated, executor)
        outcome = smallest_agreeing(space, floor, fit_within, agreement)
    return measure(job, calibrated, outcome, executor)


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
    return measure_terms(job, calibrated, paired, fit(job, calibrated, chosen, executor))
