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
    Caller,
    describe_batch,
    for_speed,
)
from tnlayers.compress._costs import Stopwatch
from tnlayers.compress._distill import Distillation
from tnlayers.compress._edits import Changes, width_of
from tnlayers.compress._errors import RejectedBatchError, brief
from tnlayers.compress._fitting import Fitted
from tnlayers.compress._language import language_record
from tnlayers.compress._measuring._comparison import Comparison, compare
from tnlayers.compress._measuring._serving import generation_record, in_runtime
from tnlayers.compress._measuring._verify import require_finite, result_rows
from tnlayers.compress._methods import Form, changes_for, removed_by
from tnlayers.compress._policy import Policy
from tnlayers.compress._progress import track
from tnlayers.compress._report import Change, LossCurve
from tnlayers.compress._search import Plan, Rejected
from tnlayers.nn import FactorizedLayer

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """What the search and the fit made for one budget."""

    plan: Plan  # with the choices that `overrides` forces
    forms: dict[Layer, Form]
    fitted: Fitted
    curve: LossCurve
    rejected: Mapping[Layer, Rejected]
    distillation: Distillation | None = None
    warnings: Sequence[str] = ()
    skipped: Sequence[str] = ()
    metric: float | None = None  # the user's own

    def changes(self, model: nn.Module) -> Changes:
        return changes_for(model, self.forms.values(), self.fitted.stand_ins)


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
    neighbours: float | None = None
    generation: dict[str, Any] | None = None
    runtime: dict[str, Any] | None = None
    warnings: Sequence[str] = ()


def _compared(
    model: TracedModel, small: Caller, batches: Iterable[Any], policy: Policy
) -> Comparison:
    def outputs(batch: Any) -> tuple[Any, list[torch.Tensor], list[torch.Tensor]]:
        dense, compressed = model.rows(batch), result_rows(model, small, batch)
        require_finite(dense, compressed)
        return batch, dense, compressed

    return compare(model, map(outputs, batches), policy.is_language_model)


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
        agreement=found.agreement,
        output_error=error,
        language=language,
        neighbours=found.neighbours,
        warnings=warnings,
    )


def _layer_times(
    layers: Sequence[Layer], new: Mapping[Layer, nn.Module | None], stopwatch: Stopwatch
) -> dict[Layer, Change]:
    def rivals(layer: Layer, x: torch.Tensor) -> list[Callable[..., Any]]:
        if (module := new.get(layer)) is None or isinstance(module, FactorizedLayer):
            return [] if module is None else [module]
        width = width_of(module, "inputs") * getattr(module, "groups", 1)
        narrower = x.narrow(layer.unit_axis, 0, width).clone()
        return [lambda x: module(narrower)]

    # Alike layers at alike ranks take alike times.
    kinds = {layer: repr((layer.module, new.get(layer))) for layer in layers if layer.calls}
    times = stopwatch.by_layer(kinds, rivals, 1, 0.002)
    gone = {layer for layer, module in new.items() if module is None}
    return {k: Change(1000 * own[0], 1000 * own[-1] * (k not in gone)) for k, own in times.items()}


def changed_layers(
    result: nn.Module, layers: Sequence[Layer], outcome: Outcome
) -> dict[Layer, nn.Module | None]:
    """The result's module for each layer that has changed; `None` for one that is gone."""
    gone = removed_by(outcome.plan)
    cut = {name for choice in outcome.plan.values() if choice.cut for name in choice.cut.modules}
    changed = (own for own in layers if own in outcome.fitted.stand_ins or own.name in cut | gone)
    return {own: None if own.name in gone else result.get_submodule(own.name) for own in changed}


def measure_model(
    small: Caller,
    layers: Sequence[Layer],
    new: Mapping[Layer, nn.Module | None],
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
    in_torch = dataclasses.replace(stopwatch, served=None)

    def macs() -> dict[str, Any]:
        where = (
            "a mean sample of the calibration" if model.surveyed else describe_batch(model.sample)
        )
        return {"macs": Change(model.macs, model.macs_of(fast)), "macs_input": where}

    def layer_times() -> dict[str, Any]:
        return {"layer_ms": _layer_times(layers, new, in_torch)}

    def latency() -> dict[str, Any]:
        before, after = in_torch.beside_dense(small.model, stopwatch.final_rounds)
        times = Change(1000 * before, 1000 * after)
        if stopwatch.served is None:
            return {"latency_ms": times, "latency_input": stopwatch.workload}
        there, record = in_runtime(stopwatch.served, small.model, stopwatch, calibration)
        record["torch_ms"] = dataclasses.asdict(times)
        return {"latency_ms": there, "latency_input": stopwatch.workload, "runtime": record}

    def generation() -> dict[str, Any]:
        if not stopwatch.new_tokens:
            return {"generation": generation_record(small.model, in_torch)}
        times = dataclasses.asdict(found["latency_ms"])
        record = {"new_tokens": stopwatch.new_tokens, "input": stopwatch.workload, "ms": times}
        return {"generation": record}

    parts = {
        "MACs": macs,
        "time of each layer": layer_times,
        "time": latency,
        "speed of generation": generation,
    }
    found, warnings = dict[str, Any](), list(quality.warnings)
    for what, measure in parts.items():
        try:
            found |= measure()
        except Exception as error:
            _log.exception("tnlayers failed to measure the %s of the result", what)
            cause = brief(error.__cause__ or error)
            warnings.append(f"tnlayers failed to measure the {what} of the result ({cause}).")
    return dataclasses.replace(quality, **found, warnings=warnings)
