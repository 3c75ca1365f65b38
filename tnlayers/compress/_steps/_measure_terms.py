"""Step 5 for a correction: measure the quantized model with and without its terms."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch

from tnlayers.compress._adapter import (
    Term,
    attached,
    in_half_precision,
    like_inputs,
    sample_input,
)
from tnlayers.compress._analysis import FEW_TOKENS, Layer, TracedModel
from tnlayers.compress._calling import Caller, first_tokens, for_speed, intercepted
from tnlayers.compress._errors import CompressionError, RejectedBatchError, brief
from tnlayers.compress._fitting import Evaluator, by_module
from tnlayers.compress._language import language_record
from tnlayers.compress._measuring import (
    Comparison,
    Outcome,
    calibration_record,
    compare,
    correction_warnings,
    require_finite,
)
from tnlayers.compress._methods import Corrected
from tnlayers.compress._modules import evaluating
from tnlayers.compress._progress import track
from tnlayers.compress._quantized import Rounded
from tnlayers.compress._report import Change, CorrectionReport, TermReport, TextQuality
from tnlayers.compress._request import Job
from tnlayers.compress._skipped import skipped_so_far
from tnlayers.compress._steps._analyse import Analysed
from tnlayers.compress._steps._calibrate import Calibrated
from tnlayers.compress._steps._terms import Paired
from tnlayers.compress._trees import is_finite, map_tensors

_Run = Callable[[Any], list[torch.Tensor]]


class Corrections(NamedTuple):
    terms: list[Term]
    report: CorrectionReport


def _term(layer: Layer, rounded: Rounded, path: Any) -> Term:
    path = in_half_precision(path)
    if not all(map(is_finite, path.parameters())):
        raise CompressionError(f"the term of {layer.label!r} does not fit in float16")
    x = sample_input(layer.dense)
    here = like_inputs(x, layer.dense)
    outputs = [run(here).float().cpu() for run in (Corrected(layer, rounded), layer.dense)]
    return Term(layer.label, path, rounded.place, (x, outputs[0], outputs[1]))


@contextlib.contextmanager
def _running(
    job: Job, traced: TracedModel, layers: Sequence[Layer], paired: Paired, terms: Sequence[Term]
) -> Iterator[_Run]:
    """The quantized model with these terms: itself, or for a file the dense one on its weights."""
    model = paired.quantized.model
    if model is None:
        paths = {term.name: term.path for term in terms}
        stand_ins = {
            own: Corrected(own, paired.rounded[own.name], paths.get(own.label), rounds_inputs=True)
            for own in layers
            if own.name in paired.rounded
        }
        stand_ins = {k: own.to(k.dense.weight.device) for k, own in stand_ins.items()}
        with intercepted(by_module(stand_ins)):
            yield traced.rows
        return
    call = for_speed(Caller(model, job.forward), None)

    def run(batch: Any) -> list[torch.Tensor]:
        try:
            output = call(map_tensors(lambda x: like_inputs(x, model), batch))
        except RejectedBatchError as error:
            raise CompressionError(
                f"{paired.quantized.name} fails on a batch that the dense model takes "
                f"({brief(error.__cause__)})"
            ) from error
        return traced.outputs.rows(output, batch)

    with evaluating(model), attached(terms, model):
        yield run


def require_runs(job: Job, analysed: Analysed, paired: Paired) -> None:
    """A quantized model that cannot be measured fails before the long work."""
    traced = analysed.traced
    with _running(job, traced, analysed.structure.layers, paired, []) as run:
        run(first_tokens(traced.sample, FEW_TOKENS) if traced.is_causal else traced.sample)


def _quality(
    job: Job, calibrated: Calibrated, paired: Paired, terms: Sequence[Term], batches: Sequence[Any]
) -> tuple[TextQuality | None, Comparison]:
    traced, is_text = calibrated.traced, calibrated.policy.is_language_model
    evaluator = Evaluator(traced, batches)

    def outputs(with_terms: Sequence[Term]) -> Iterator[Any]:
        for k, batch in enumerate(track(batches, "Measuring")):
            dense = evaluator.dense_rows(k)
            with _running(job, traced, calibrated.listed.space.layers, paired, with_terms) as run:
                rows = [own.to(truth.device) for own, truth in zip(run(batch), dense, strict=False)]
            require_finite(dense, rows)
            yield batch, dense, rows

    before, after = (compare(traced, outputs(own), is_text) for own in ([], terms))
    if before.agreement is None or after.agreement is None:
        return None, after
    records = [language_record(own.log_loss, own.distance, own.distance) for own in (before, after)]
    perplexity = Change(*(own["perplexity_after"] for own in records))
    quality = TextQuality(
        Change(*(own["divergence"] for own in records)),
        Change(before.agreement.value, after.agreement.value),
        perplexity if perplexity.before is not None else None,
        records[0]["perplexity_before"],
    )
    return quality, after


def _out_of_reach(job: Job, calibrated: Calibrated, paired: Paired) -> tuple[list[str], float]:
    """A file's layers that can take no term, and the share of the divergence that they cause."""
    traced, fixed = calibrated.traced, list(calibrated.listed.fixed)
    if not fixed or paired.quantized.model is not None or not calibrated.calibration.all_held_out:
        return [], 0.0
    batch = calibrated.calibration.all_held_out[0]
    dense, losses = traced.rows(batch), []
    for layers in (fixed, calibrated.listed.space.layers):
        with _running(job, traced, layers, paired, []) as run:
            losses.append(traced.outputs.distance(dense, run(batch)).loss)
    return [own.label for own in fixed], min(losses[0] / max(losses[1], 1e-30), 1.0)


def measure_terms(
    job: Job, calibrated: Calibrated, paired: Paired, outcome: Outcome
) -> Corrections:
    space, calibration, plan = calibrated.listed.space, calibrated.calibration, outcome.plan
    terms = [
        _term(layer, paired.rounded[layer.name], own.path)
        for layer, own in outcome.fitted.stand_ins.items()
        if own.path is not None
    ]
    if not terms:
        raise CompressionError(
            "no term that the budget has room for lowers the error on this calibration; raise it"
        )
    held_out, after = _quality(job, calibrated, paired, terms, calibration.all_held_out)
    broad, _ = _quality(job, calibrated, paired, terms, calibration.own_text_held_out)
    is_gguf, in_bytes = paired.quantized.architecture is not None, space.budgets[0]
    asked = {"extra_bytes": paired.allowance.bytes, "extra_time": paired.allowance.time}
    rows = [
        TermReport(own.label, plan[own].level, plan[own].cost.bytes, None)
        if own in plan
        else TermReport(own.label, 0, 0, str(own.reason))
        for own in space.layers
        if own.name in paired.rounded
    ]
    report = CorrectionReport(
        model=type(job.model).__name__,
        budget={name: share for name, share in asked.items() if share is not None},
        bytes=Change(in_bytes.total, in_bytes.total + in_bytes.fixed + in_bytes.spent(plan)),
        extra_time=paired.time_limit(1.0).share(plan) if is_gguf else None,
        held_out=held_out,
        broad=broad,
        divergence_measure="squared error"
        if calibrated.traced.outputs.kind == "features"
        else "KL",
        agreement_measure=None if after.agreement is None else after.agreement.measure,
        calibration=calibration_record(calibration, after.agreement),
        seconds=time.monotonic() - job.started,
        layers=rows,
        warnings=[*paired.warnings, *calibration.warnings, *outcome.warnings],
        skipped=[*skipped_so_far(), *outcome.skipped],
        policy=dataclasses.asdict(calibrated.policy),
        distillation=None if outcome.distillation is None else outcome.distillation._asdict(),
    )
    warnings = [
        *correction_warnings(report, *_out_of_reach(job, calibrated, paired)),
        *report.warnings,
    ]
    return Corrections(terms, dataclasses.replace(report, warnings=warnings))
