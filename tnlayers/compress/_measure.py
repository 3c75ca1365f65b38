"""Measuring the compressed model beside the dense one, for the report."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._calibration import Calibration
from tnlayers.compress._distill import Distillation
from tnlayers.compress._errors import RejectedBatchError, brief
from tnlayers.compress._fitting import Fitted, Replacements
from tnlayers.compress._language import (
    Surprise,
    add_surprise,
    language_record,
    language_warnings,
)
from tnlayers.compress._libraries import is_language_model
from tnlayers.compress._model import (
    NARROW,
    Agreement,
    AgreementSums,
    Caller,
    Distance,
    Layer,
    TracedModel,
    describe_batch,
    for_speed,
    format_name,
    input_volume,
    is_tokens,
    sample_count,
    stored_bytes,
    unit_axis,
    width_of,
)
from tnlayers.compress._report import Change, LayerReport, LossCurve, Report
from tnlayers.compress._request import Request
from tnlayers.compress._runtime import Executor, Stopwatch
from tnlayers.compress._verify import require_finite, result_rows
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._ranks import size
from tnlayers.nn._subset import InputSubset

_FEW_PREDICTIONS = 30
# An output error is warned of from the first size, or from the second under a high agreement.
_LARGE_ERROR, _HIDDEN_ERROR, _HIGH_AGREEMENT = 0.5, 0.2, 0.95
_log = logging.getLogger(__name__)

_NO_DATA = {
    "generated text": "the model was calibrated on text that it wrote itself",
    "synthetic images": "the model was calibrated on synthetic images",
    "weights": "the layers were fitted on their weights alone, which often ruins a trained model",
}


class Outcome(NamedTuple):
    """What the steps made for one budget."""

    fitted: Fitted
    curve: LossCurve
    distillation: Distillation | None
    warnings: list[str]
    skipped: list[str]


@dataclass(frozen=True)
class Measurements:
    """What only a run of the model shows. The defaults are for one that has no input."""

    macs: Change | None = None
    macs_input: str | None = None
    latency_ms: Change | None = None
    latency_input: str | None = None
    layer_ms: Mapping[Layer, Change] = field(default_factory=dict)
    agreement: Agreement | None = None
    output_error: float | None = None
    language: dict[str, Any] | None = None
    warnings: Sequence[str] = ()


class _Comparison(NamedTuple):
    distance: Distance
    surprise: Surprise
    agreement: Agreement | None
    unlike: int  # batches on which the two outputs have other shapes


def _compared(model: TracedModel, small: Caller, batches: Iterable[Any]) -> _Comparison:
    distance, surprise, sums, unlike = Distance(), Surprise(), AgreementSums(model.outputs.kind), 0
    for batch in batches:
        dense, compressed = model.rows(batch), result_rows(model, small, batch)
        require_finite(dense, compressed)
        unlike += [own.shape for own in dense] != [own.shape for own in compressed]
        distance += model.outputs.distance(dense, compressed)
        sums.add(dense, compressed)
        if is_language_model(model):
            surprise = add_surprise(surprise, batch, dense[0], compressed[0])
    return _Comparison(distance, surprise, sums.result(), unlike)


def _quality(
    model: TracedModel, small: Caller, calibration: Calibration, executor: Executor
) -> Measurements:
    held_out = calibration.all_held_out
    try:
        found = _compared(model, small, executor.track(held_out, "Measuring"))
    except RejectedBatchError as rejection:
        return Measurements(warnings=[f"Agreement was not measured: {rejection}"])
    warnings = []
    if found.unlike:
        warnings.append(
            f"On {found.unlike} of {len(held_out)} held-out batches, outputs have other shapes "
            "than the dense model's. Those outputs do not count in the agreement."
        )
    if found.agreement is None:
        return Measurements(warnings=warnings)
    language = None
    if is_language_model(model):
        broad = _compared(model, small, calibration.own_text_held_out).distance
        language = language_record(found.surprise, found.distance, broad)
    error = found.distance.relative_error
    return Measurements(
        agreement=found.agreement, output_error=error, language=language, warnings=warnings
    )


class _Units(NamedTuple):
    kept: int
    original: int


def _narrowed_units(replacements: Replacements) -> dict[str, _Units]:
    """By name, the hidden units of each module of a narrowed chain."""
    units: dict[str, _Units] = {}
    for layer, replacement in replacements.items():
        if isinstance(replacement, InputSubset) and (chain := layer.chain) is not None:
            members = layer.name, *chain.upstream
            units |= dict.fromkeys(members, _Units(replacement.rank, chain.width))
    return units


def _layer_times(
    layers: Sequence[Layer], replacements: Replacements, small: nn.Module, stopwatch: Stopwatch
) -> dict[Layer, Change]:
    narrowed = _narrowed_units(replacements)

    def rivals(layer: Layer, x: torch.Tensor) -> list[Callable[..., Any]]:
        if layer.name not in narrowed:
            return [replacements[layer]] if layer in replacements else []
        module: Any = small.get_submodule(layer.name)
        width = width_of(module, "inputs") * getattr(module, "groups", 1)
        narrower = x.narrow(unit_axis(layer), 0, width).clone()
        return [lambda x: module(narrower)]

    # Alike layers at alike ranks take alike times.
    kinds = {
        layer: repr((layer.module, replacements.get(layer), narrowed.get(layer.name)))
        for layer in layers
        if layer.calls
    }
    times = stopwatch.by_layer(kinds, rivals, 2, 0.002)
    return {layer: Change(1000 * own[0], 1000 * own[-1]) for layer, own in times.items()}


def measure_model(
    small: Caller,
    layers: Sequence[Layer],
    outcome: Outcome,
    calibration: Calibration,
    stopwatch: Stopwatch | None,
    executor: Executor,
) -> Measurements:
    """Quality is a check, and a fault in it raises.

    A count or a timing that fails is left out with a warning, and does not cost the fitted model.
    """
    if stopwatch is None:
        return Measurements()
    model = stopwatch.model
    fast = for_speed(small, model.call.placement)
    quality = _quality(model, fast, calibration, executor)

    def macs() -> dict[str, Any]:
        where = (
            "a mean sample of the calibration" if model.surveyed else describe_batch(model.sample)
        )
        return {"macs": Change(model.macs, model.macs_of(fast)), "macs_input": where}

    def layer_times() -> dict[str, Any]:
        return {
            "layer_ms": _layer_times(layers, outcome.fitted.replacements, small.model, stopwatch)
        }

    def latency() -> dict[str, Any]:
        before, after = stopwatch.beside_dense(small, stopwatch.final_rounds)
        where = describe_batch(model.timed_batch)
        return {"latency_ms": Change(1000 * before, 1000 * after), "latency_input": where}

    parts = {"MACs": macs, "time of each layer": layer_times, "time": latency}
    found, warnings = dict[str, Any](), list(quality.warnings)
    for what, measure in parts.items():
        try:
            found |= measure()
        except Exception as error:
            _log.exception("tnlayers failed to measure the %s of the result", what)
            cause = brief(error.__cause__ or error)
            warnings.append(f"tnlayers failed to measure the {what} of the result ({cause}).")
    return dataclasses.replace(quality, **found, warnings=warnings)


def _layer_report(
    layer: Layer, owner: Layer, fitted: Fitted, latency: Change | None
) -> LayerReport:
    """`owner` is the layer that this one is tied to, or else itself."""
    replacement = fitted.replacements.get(layer)
    module: Any = replacement or layer.module
    is_factorized = isinstance(module, FactorizedLayer)
    rank: Any = module.rank if is_factorized else None
    params = Change(size(layer.module), size(module))
    if owner is not layer:  # The weight is counted once, with its owner.
        bias = getattr(layer.module, "bias", None)
        count = 0 if bias is None else bias.numel()
        params = Change(count, count)
    loss, total = fitted.estimated_losses.get(layer), sum(fitted.estimated_losses.values())
    return LayerReport(
        name=layer.label,
        type=type(layer.module).__name__,
        format=format_name(module) if is_factorized else "dense",
        rank=list(rank) if isinstance(rank, tuple) else rank,
        params=params,
        macs=Change(layer.macs(), layer.macs(replacement)) if layer.calls else None,
        error=fitted.relative_errors.get(owner),
        reason=None if replacement else layer.reason or "cheaper to save elsewhere",
        latency_ms=latency,
        error_share=None if loss is None else loss / (total or 1),
        tied_to=layer.tied_to and owner.label,
    )


def _as_narrowed(
    row: LayerReport, layer: Layer, module: nn.Module, narrowing: _Units
) -> LayerReport:
    """Its `rank` is the number of hidden units that the chain keeps."""
    return dataclasses.replace(
        row,
        format=NARROW,
        rank=narrowing.kept,
        params=Change(row.params.before, size(module)),
        macs=Change(layer.macs(), layer.macs() * narrowing.kept // narrowing.original),
        error=row.error or 0.0,
        reason=None,
    )


def _calibration_record(calibration: Calibration, agreement: Agreement | None) -> dict[str, Any]:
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
    if measured.macs is not None and measured.macs.kept > request.keeps.get("macs", math.inf):
        found.append(
            f"The result keeps {measured.macs.kept:.3f} of the MACs, above its budget: the model's "
            "work depends on its data, and moved with the compression. Ask for a little less."
        )
    if agreement is not None:
        found += _agreement_warnings(agreement, measured.output_error or 0.0)
    if source != "data":
        found.append(
            f"No calibration data was given, so {_NO_DATA[source]}. Real data does better, and "
            "nothing here measures accuracy on real inputs."
        )
    elif agreement is None and not measured.warnings:
        found.append("The calibration is too small to hold any out, so agreement was not measured.")
    return found


def _describe_device(device: torch.device) -> str:
    threads = torch.get_num_threads()
    if device.type != "cpu":
        return str(device)
    return f"{device} with {threads} thread{'s' * (threads > 1)}"


def make_report(
    dense: nn.Module,
    result: nn.Module,
    device: torch.device,
    layers: Sequence[Layer],
    outcome: Outcome,
    calibration: Calibration,
    measured: Measurements,
    request: Request,
    seconds: float,
    skipped: Sequence[str],
) -> Report:
    by_name = {layer.name: layer for layer in layers}
    rows = [
        _layer_report(
            layer,
            by_name[layer.tied_to or layer.name],
            outcome.fitted,
            measured.layer_ms.get(layer),
        )
        for layer in layers
    ]
    units = _narrowed_units(outcome.fitted.replacements)
    for k, layer in enumerate(layers):
        if layer.name in units:
            module = result.get_submodule(layer.name)
            rows[k] = _as_narrowed(rows[k], layer, module, units[layer.name])
    warnings, agreement = _warnings(measured, calibration.source, request), measured.agreement
    return Report(
        model=type(result).__name__,
        budget=request.asked,
        params=Change(size(dense), size(result)),
        bytes=Change(stored_bytes(dense), stored_bytes(result)),
        macs=measured.macs,
        macs_input=measured.macs_input,
        latency_ms=measured.latency_ms,
        latency_input=measured.latency_input,
        device=_describe_device(device),
        agreement=None if agreement is None else agreement.value,
        agreement_measure=None if agreement is None else agreement.measure,
        agreement_is_centred=agreement is not None and agreement.is_centred,
        output_error=measured.output_error,
        calibration=_calibration_record(calibration, agreement),
        seconds=seconds,
        layers=rows,
        warnings=[
            *warnings,
            *measured.warnings,
            *language_warnings(measured.language),
            *calibration.warnings,
            *outcome.warnings,
        ],
        skipped=[*skipped, *outcome.skipped],
        language=measured.language,
        curve=outcome.curve if outcome.curve.points else None,
        distillation=None if outcome.distillation is None else outcome.distillation._asdict(),
    )
