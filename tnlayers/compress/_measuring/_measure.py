"""Measuring the compressed model beside the dense one, for the report."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._calling import (
    Agreement,
    AgreementSums,
    Caller,
    Distance,
    describe_batch,
    for_speed,
)
from tnlayers.compress._costs import Stopwatch
from tnlayers.compress._distill import Distillation
from tnlayers.compress._edits import width_of
from tnlayers.compress._errors import RejectedBatchError, brief
from tnlayers.compress._fitting import Fitted
from tnlayers.compress._language import LogLoss, add_log_loss, language_record
from tnlayers.compress._measuring._verify import require_finite, result_rows
from tnlayers.compress._methods import Form
from tnlayers.compress._policy import Policy
from tnlayers.compress._progress import track
from tnlayers.compress._report import Change, LossCurve
from tnlayers.compress._search import Plan
from tnlayers.nn import FactorizedLayer

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """What the search and the fit made for one budget."""

    plan: Plan  # with the choices that `overrides` forces
    forms: dict[Layer, Form]
    fitted: Fitted
    curve: LossCurve
    distillation: Distillation | None = None
    warnings: Sequence[str] = ()
    skipped: Sequence[str] = ()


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
    log_loss: LogLoss
    agreement: Agreement | None
    unlike: int  # batches on which the two outputs have other shapes


def _compared(
    model: TracedModel, small: Caller, batches: Iterable[Any], policy: Policy
) -> _Comparison:
    distance, log_loss, sums, unlike = Distance(), LogLoss(), AgreementSums(model.outputs.kind), 0
    for batch in batches:
        dense, compressed = model.rows(batch), result_rows(model, small, batch)
        require_finite(dense, compressed)
        unlike += [own.shape for own in dense] != [own.shape for own in compressed]
        distance += model.outputs.distance(dense, compressed)
        sums.add(dense, compressed)
        if policy.is_language_model:
            log_loss = add_log_loss(log_loss, batch, dense[0], compressed[0])
    return _Comparison(distance, log_loss, sums.result(), unlike)


def _quality(
    model: TracedModel, small: Caller, calibration: Calibration, policy: Policy
) -> Measurements:
    held_out = calibration.all_held_out
    try:
        found = _compared(model, small, track(held_out, "Measuring"), policy)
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
    if policy.is_language_model:
        broad = _compared(model, small, calibration.own_text_held_out, policy).distance
        language = language_record(found.log_loss, found.distance, broad)
    error = found.distance.relative_error
    return Measurements(
        agreement=found.agreement, output_error=error, language=language, warnings=warnings
    )


def _layer_times(
    layers: Sequence[Layer], new: Mapping[Layer, nn.Module], stopwatch: Stopwatch
) -> dict[Layer, Change]:
    def rivals(layer: Layer, x: torch.Tensor) -> list[Callable[..., Any]]:
        if layer not in new or isinstance(new[layer], FactorizedLayer):
            return [new[layer]] if layer in new else []
        width = width_of(new[layer], "inputs") * getattr(new[layer], "groups", 1)
        narrower = x.narrow(layer.unit_axis, 0, width).clone()
        return [lambda x: new[layer](narrower)]

    # Alike layers at alike ranks take alike times.
    kinds = {layer: repr((layer.module, new.get(layer))) for layer in layers if layer.calls}
    times = stopwatch.by_layer(kinds, rivals, 1, 0.002)
    return {layer: Change(1000 * own[0], 1000 * own[-1]) for layer, own in times.items()}


def changed_layers(
    result: nn.Module, layers: Sequence[Layer], outcome: Outcome
) -> dict[Layer, nn.Module]:
    """The result's module for each layer that has changed."""
    cut = {name for choice in outcome.plan.values() if choice.cut for name in choice.cut.modules}
    changed = (own for own in layers if own in outcome.fitted.stand_ins or own.name in cut)
    return {layer: result.get_submodule(layer.name) for layer in changed}


def measure_model(
    small: Caller,
    layers: Sequence[Layer],
    outcome: Outcome,
    calibration: Calibration,
    stopwatch: Stopwatch,
    policy: Policy,
) -> Measurements:
    """Quality is a check, and a fault in it raises.

    A count or a timing that fails is left out with a warning, and does not cost the fitted model.
    """
    model = stopwatch.model
    fast = for_speed(small, model.call.placement)
    quality = _quality(model, fast, calibration, policy)

    def macs() -> dict[str, Any]:
        where = (
            "a mean sample of the calibration" if model.surveyed else describe_batch(model.sample)
        )
        return {"macs": Change(model.macs, model.macs_of(fast)), "macs_input": where}

    def layer_times() -> dict[str, Any]:
        new = changed_layers(small.model, layers, outcome)
        return {"layer_ms": _layer_times(layers, new, stopwatch)}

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
