"""Measuring the compressed model beside the dense one, for the report."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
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
)
from tnlayers.compress._libraries import is_language_model
from tnlayers.compress._model import (
    Agreement,
    AgreementSums,
    Caller,
    Distance,
    Layer,
    TracedModel,
    describe_batch,
    for_speed,
    unit_axis,
    width_of,
)
from tnlayers.compress._report import Change, LossCurve
from tnlayers.compress._runtime import Executor, Stopwatch
from tnlayers.compress._verify import require_finite, result_rows
from tnlayers.nn._subset import InputSubset

_log = logging.getLogger(__name__)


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


class Units(NamedTuple):
    kept: int
    original: int


def narrowed_units(replacements: Replacements) -> dict[str, Units]:
    """By name, the hidden units of each module of a narrowed chain."""
    units: dict[str, Units] = {}
    for layer, replacement in replacements.items():
        if isinstance(replacement, InputSubset) and (chain := layer.chain) is not None:
            members = layer.name, *chain.upstream
            units |= dict.fromkeys(members, Units(replacement.rank, chain.width))
    return units


def _layer_times(
    layers: Sequence[Layer], replacements: Replacements, small: nn.Module, stopwatch: Stopwatch
) -> dict[Layer, Change]:
    narrowed = narrowed_units(replacements)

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
