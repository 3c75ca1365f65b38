"""From what the steps made and measured to the report, with its warnings."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import Layer, fitted_as, listed
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._calling import Agreement, input_volume, is_tokens, sample_count
from tnlayers.compress._language import language_warnings
from tnlayers.compress._measuring._measure import Measurements, Outcome
from tnlayers.compress._methods import template_of
from tnlayers.compress._modules import format_name, parameter_count, stored_bytes
from tnlayers.compress._policy import Policy
from tnlayers.compress._report import Change, LayerReport, Report
from tnlayers.compress._request import Job, Request
from tnlayers.compress._search import BAND, NOUNS, Plan, Rejected
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._compression import Template

_FEW_PREDICTIONS = 30
# An output error is warned of from the first size, or from the second under a high agreement.
_LARGE_ERROR, _HIDDEN_ERROR, _HIGH_AGREEMENT = 0.5, 0.2, 0.95

NO_DATA = {
    "generated text": "the model was calibrated on text that it wrote itself",
    "synthetic images": "the model was calibrated on synthetic images",
    "weights": "the layers were fitted on their weights alone, which often ruins a trained model",
}


def _resized(plan: Plan) -> dict[str, tuple[str, list[int]]]:
    """By name, the format of each layer that loses units, and the inputs and outputs it keeps."""
    found: dict[str, tuple[str, list[int]]] = {}
    cuts = [(layer, own.format, own.cut) for layer, own in plan.items() if own.cut]
    for layer, format, cut in cuts:
        found[layer.name] = format, [cut.kept]
    for _, format, cut in cuts:
        for name in cut.modules:
            found.setdefault(name, (format, []))[1].append(cut.kept)
    return found


def _rejected_record(rejected: Rejected) -> dict[str, Any]:
    choice = rejected.choice
    rank = template_of(choice).rank if choice.cut is None else choice.cut.kept
    return {
        "format": choice.format,
        "rank": list(rank) if isinstance(rank, tuple) else rank,
        "resource": rejected.resource,
        "saving": rejected.saving,
        "loss": rejected.loss,
    }


def _why_dense(layer: Layer, rejected: Rejected | None, was_offered: bool) -> str:
    if layer.reason is not None:
        return str(layer.reason)
    can_factorize = was_offered if rejected is None else rejected.can_factorize
    why = "cheaper to save elsewhere" if can_factorize else "no allowed format makes it smaller"
    if min(layer.rows.width, layer.rows.features) == 1:
        why = "its matrix has rank 1 already"
    if rejected is None:
        return why
    own = _rejected_record(rejected)
    rank = "x".join(map(str, listed(own["rank"])))
    loss = f"add {100 * rejected.loss:.2g}% to the estimated loss"
    if rejected.loss > 0.99:
        loss = f"multiply the estimated loss by {1 + rejected.loss:.3g}"
    return (
        f"{why}: {own['format']} at {rank} would "
        f"save {100 * rejected.saving:.2g}% of the model's {NOUNS[rejected.resource]}, and {loss}"
    )


def _layer_report(
    layer: Layer,
    owner: Layer,
    new: Any,
    resized: tuple[str, list[int]] | None,
    outcome: Outcome,
    latency: Change | None,
) -> LayerReport:
    """`owner` is the layer that this one is tied to, or else itself. `new` is what it became."""
    module: Any = layer.module if new is None else new
    fitted = outcome.fitted
    rank: Any = None
    format, macs = "dense", layer.macs()
    is_gone = resized is not None and resized[1] == [0]
    if resized is not None and is_gone:
        format, rank, macs, new = resized[0], 0, 0, nn.Identity()
        module = new
    elif isinstance(module, FactorizedLayer):
        format, rank = format_name(module), module.rank
        macs = macs if new is None else layer.macs(Template(module).macs)
    elif resized is not None:
        format, rank = resized[0], resized[1] if len(resized[1]) > 1 else resized[1][0]
        macs = macs * module.weight.numel() // layer.dense.weight.numel()
    else:
        new = None  # Distillation may have given it other values, and nothing more.
    params = Change(parameter_count(layer.module), parameter_count(module))
    if owner is not layer:  # The weight is counted once, with its owner.
        bias = getattr(layer.module, "bias", None)
        count = 0 if bias is None else bias.numel()
        params = Change(count, count)
    loss, total = fitted.estimated_losses.get(layer), sum(fitted.estimated_losses.values())
    rejected = outcome.rejected.get(owner) if new is None else None
    return LayerReport(
        name=layer.label,
        type=type(layer.module).__name__,
        format=format,
        rank=list(rank) if isinstance(rank, tuple) else rank,
        params=params,
        macs=Change(layer.macs(), macs) if layer.calls else None,
        error=None if new is None else fitted.relative_errors.get(owner, float(is_gone)),
        reason=_why_dense(layer, rejected, owner in outcome.plan) if new is None else None,
        latency_ms=latency,
        error_share=None if loss is None else loss / (total or 1),
        tied_to=None if owner is layer else owner.label,
        rejected=None if rejected is None else _rejected_record(rejected),
    )


def calibration_record(calibration: Calibration, agreement: Agreement | None) -> dict[str, Any]:
    return {
        "source": calibration.source,
        "samples": sum(map(sample_count, calibration.fit)),
        "tokens": sum(map(input_volume, calibration.fit)) if is_tokens(calibration.fit) else None,
        "held_out_samples": sum(map(sample_count, calibration.all_held_out)),
        "held_out_predictions": 0 if agreement is None else agreement.predictions,
        "used_all": calibration.used_all,
        "left_out": list(calibration.labels),
    }


def _agreement_warnings(agreement: Agreement, error: float) -> Iterator[str]:
    if agreement.value < 0.5:
        yield (
            "The compressed model has lost most of its agreement with the dense one. "
            "Raise the budget, or fine-tune the result before using it."
        )
    elif error > (_HIDDEN_ERROR if agreement.value >= _HIGH_AGREEMENT else _LARGE_ERROR):
        yield (
            f"The output error is large: {error:.0%} of the dense outputs' size. The agreement "
            "does not show that. If the values matter, raise the budget, or fine-tune the result."
        )
    if agreement.predictions < _FEW_PREDICTIONS:
        yield (
            "Too few predictions were held out to judge the agreement by: "
            f"{agreement.predictions}. Give more calibration, or score the result on a test set."
        )
    elif agreement.is_one_class:
        yield (
            "The dense model gives nearly all held-out inputs one class, so agreement says little "
            "of the others. Give calibration that has more of those."
        )


def _warnings(measured: Measurements, source: str, request: Request) -> list[str]:
    found = []
    latency, agreement = measured.latency_ms, measured.agreement
    limit = request.keeps.get("latency")
    if latency is not None and limit is not None and limit < latency.kept:
        found.append(
            f"In this last timing the model kept {latency.kept:.2f} of its time, though it was "
            f"within keep_latency={limit:g} before its fit. Timings on this machine vary."
        )
    elif latency is not None and latency.kept > 1:
        found.append(
            f"The compressed model is slower than the dense one on this input: it takes "
            f"{latency.kept:.2f} times as long. Use keep_latency if speed is the aim."
        )
    if limit is not None and measured.generation is not None and measured.runtime is None:
        kept = Change(**measured.generation["ms"]).kept
        if kept > limit + BAND and measured.generation["input"] != measured.latency_input:
            found.append(
                f"keep_latency timed a forward pass, and generate() keeps {kept:.2f} of its time. "
                'To time that, pass example_inputs={"max_new_tokens": 32}, or --new-tokens.'
            )
    if measured.macs is not None and measured.macs.kept > request.keeps.get("macs", math.inf):
        found.append(
            f"The result keeps {measured.macs.kept:.3f} of the MACs, above its budget: the model's "
            "work depends on its data, and moved with the compression. Ask for a little less."
        )
    if agreement is not None:
        found += _agreement_warnings(agreement, measured.output_error or 0.0)
    if source != "data":
        found.append(
            f"No calibration data was given, so {NO_DATA[source]}. Real data does better, and "
            "nothing here measures accuracy on real inputs."
        )
    elif agreement is None and not measured.warnings:
        found.append("The calibration is too small to hold any out, so agreement was not measured.")
    return found


def _describe_device(device: torch.device, runtime: Mapping[str, Any] | None) -> str:
    threads = torch.get_num_threads()
    if device.type != "cpu" and runtime is None:
        return str(device)
    where = "" if runtime is None else f", in {runtime['name']}"
    return f"cpu with {threads} thread{'s' * (threads > 1)}{where}"


def make_report(
    job: Job,
    result: nn.Module,
    layers: Sequence[Layer],
    new: Mapping[Layer, nn.Module | None],
    outcome: Outcome,
    calibration: Calibration,
    measured: Measurements,
    policy: Policy,
) -> Report:
    dense, request = job.model, job.request
    resized = _resized(outcome.plan)
    rows = [
        _layer_report(
            own,
            owner,
            new.get(own),
            resized.get(own.name),
            outcome,
            measured.layer_ms.get(own),
        )
        for own, owner in fitted_as(layers).items()
    ]
    warnings, agreement = _warnings(measured, calibration.source, request), measured.agreement
    metric = None
    if job.metric is not None and outcome.metric is not None:
        metric = Change(job.metric.dense, outcome.metric)
    return Report(
        model=type(result).__name__,
        budget=request.asked,
        params=Change(parameter_count(dense), parameter_count(result)),
        bytes=Change(stored_bytes(dense), stored_bytes(result)),
        macs=measured.macs,
        macs_input=measured.macs_input,
        latency_ms=measured.latency_ms,
        latency_input=measured.latency_input,
        device=_describe_device(job.caller(result).device, measured.runtime),
        agreement=None if agreement is None else agreement.value,
        agreement_measure=None if agreement is None else agreement.measure,
        agreement_is_centred=agreement is not None and agreement.is_centred,
        output_error=measured.output_error,
        calibration=calibration_record(calibration, agreement),
        seconds=time.monotonic() - job.started,
        layers=rows,
        warnings=[
            *warnings,
            *measured.warnings,
            *language_warnings(measured.language),
            *calibration.warnings,
            *outcome.warnings,
        ],
        skipped=list(outcome.skipped),
        policy=dataclasses.asdict(policy),
        language=measured.language,
        neighbours=measured.neighbours,
        generation=measured.generation,
        runtime=measured.runtime,
        metric=metric,
        order=None if agreement is None else agreement.order,
        curve=outcome.curve if outcome.curve.points else None,
        distillation=None if outcome.distillation is None else outcome.distillation._asdict(),
    )
