"""The steps of a compression, in their order. `docs/method.md` explains each."""

from __future__ import annotations

from collections.abc import Sequence

from tnlayers.compress._executor import Executor
from tnlayers.compress._measuring import Outcome
from tnlayers.compress._request import Job
from tnlayers.compress._search import Budget, smallest_agreeing
from tnlayers.compress._skipped import collecting_skipped
from tnlayers.compress._steps import (
    Compressed,
    Search,
    analyse,
    calibrate,
    compress_weights,
    fit,
    held_out_agreement,
    measure,
    open_inputs,
)


@collecting_skipped()
def run_pipeline(job: Job, executor: Executor) -> Compressed:
    inputs = open_inputs(job, executor)
    if not inputs.leading:
        return compress_weights(job, inputs.call.model, executor)

    analysed = analyse(job, inputs, executor)
    calibrated = calibrate(job, analysed, executor)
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
