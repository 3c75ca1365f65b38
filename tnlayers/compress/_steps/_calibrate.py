"""Step 2: read the calibration, rehearse every change on it, and collect the layers' statistics."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tnlayers.compress._analysis import (
    FEW_TOKENS,
    Layer,
    TracedModel,
    close_host,
    has_idle,
    survey,
    takes_channels_last,
)
from tnlayers.compress._calibration import (
    Calibration,
    CalibrationReader,
    Reserve,
    batch_size,
    own_text,
    read_calibration,
    samples_wanted,
    synthesize,
    warned_if_small,
)
from tnlayers.compress._calling import channels_last, first_tokens, input_volume, slice_batch
from tnlayers.compress._distill import samples_per_step
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._executor import Executor, cacheable
from tnlayers.compress._methods import Objections, rehearse_methods, with_objections
from tnlayers.compress._policy import Policy
from tnlayers.compress._progress import expect
from tnlayers.compress._rehearsal import Rehearsal, Sampling, follow_paths
from tnlayers.compress._request import Job, Request
from tnlayers.compress._statistics import Statistics, collect_statistics
from tnlayers.compress._steps._analyse import Analysed, Listed
from tnlayers.compress._steps._forecast import forecast
from tnlayers.compress._steps._identity import behaviour_of

# Output rows to hold out, for picking a state in distillation and for holding min_agreement.
_ROWS_TO_PICK = 128
_ROWS_TO_HOLD = 1024
_SAMPLES_TO_SEARCH, _SEARCHED_MACS = 256, 2 * 10**11  # for nearest neighbours
cacheable(Sampling)


@dataclass(frozen=True)
class Calibrated:
    traced: TracedModel
    policy: Policy
    listed: Listed  # without what the rehearsal has ruled out
    calibration: Calibration
    statistics: Statistics
    rehearsal: Rehearsal
    checked: list[Any]  # the batches that the result has to run
    warnings: list[str]


def _reserve(request: Request, model: TracedModel, policy: Policy, executor: Executor) -> Reserve:
    steps = request.distill_steps or policy.distill_steps
    rows = _ROWS_TO_PICK if steps else 0
    if request.has_agreement_floor:
        rows = _ROWS_TO_HOLD
    if model.embeds:
        samples = min(_SAMPLES_TO_SEARCH, _SEARCHED_MACS // max(model.macs, 1))
        rows = max(rows, samples * model.output_rows)
    samples = steps * samples_per_step(model, policy) * executor.workers
    return Reserve(rows, samples, None if executor.device.type == "cpu" else request.max_memory)


def _surveyed(analysed: Analysed, batches: Sequence[Any]) -> Analysed:
    """The same, unless the model's work depends on its input."""
    traced, layers = survey(analysed.traced, analysed.structure.layers, batches)
    if not traced.surveyed:
        return analysed
    structure = dataclasses.replace(analysed.structure, layers=layers).with_flows(traced)
    return dataclasses.replace(analysed, traced=traced, structure=structure)


def _opening(analysed: Analysed) -> list[Any]:
    """Cheap batches to rehearse on. Two samples are enough for a batch norm in training mode."""
    if not analysed.traced.is_separable:
        return []
    pair = slice_batch(analysed.inputs.leading[0], 0, 2)
    if not analysed.traced.is_causal:
        return [pair]
    # One text alone often takes a path of its own.
    return [first_tokens(own, FEW_TOKENS) for own in (pair, slice_batch(pair, 0, 1))]


def _rehearsed(
    analysed: Analysed, batches: Sequence[Any], executor: Executor
) -> tuple[Analysed, Rehearsal, list[Any]]:
    """The same, unless a change fails its rehearsal; and the batches that the result has to run."""
    traced, structure, reseed = analysed.traced, analysed.structure, executor.random.reseed

    def rehearse() -> tuple[Sampling, list[Objections]]:
        sampling, flows = follow_paths(structure, traced, batches, reseed)
        rehearsal = sampling.rehearsal(structure.model, traced, batches, reseed)
        return sampling, rehearse_methods(structure, dataclasses.replace(rehearsal, flows=flows))

    def task() -> Any:
        ends = [
            [own.name for own in flow.consumers] for flow in structure.flows if not flow.escapes
        ]
        return ends, batches, behaviour_of(traced, batches, executor)

    sampling, found = executor.once(rehearse, f"rehearsal-{executor.name_for(task)}")
    rehearsal = sampling.rehearsal(structure.model, traced, batches, reseed)
    # In half precision, any one batch may overflow.
    is_half = any(own.dtype is torch.float16 for own in structure.model.parameters())
    checked = list(batches) if is_half else [batches[k] for k in sampling.run]
    if not any(map(any, found)):
        return analysed, rehearsal, checked
    structure = with_objections(structure, found)
    refused = {name for own in found for name in own.to_any_change}

    def closed(layer: Layer) -> Layer:
        """The user's own layer runs again in a host's place, and then its child is not called."""
        is_host = layer.name in refused and layer.label != layer.name
        return (
            layer.with_use(calls=())
            if is_host and close_host(structure.work, layer.label)
            else layer
        )

    structure = dataclasses.replace(structure, layers=list(map(closed, structure.layers)))
    return dataclasses.replace(analysed, structure=structure), rehearsal, checked


def _completed(
    calibration: Calibration,
    analysed: Analysed,
    layers: Sequence[Layer],
    reserve: Reserve,
    executor: Executor,
) -> Calibration:
    """With what the model has to make up, which takes time: its own text, or all of the data."""
    model, policy, random = analysed.traced, analysed.policy, executor.random
    if calibration.source != "data":
        samples = samples_wanted(model, layers, policy)
        source, batches = executor.once(lambda: synthesize(model, samples, random), "made-up")
        reader = CalibrationReader(batches or None, model.call)
        read = functools.partial(read_calibration, reader, model, layers, reserve, policy, random)
        return dataclasses.replace(executor.once(read), source=source, used_all=True)
    if policy.own_text_share and model.is_separable:
        most = batch_size(layers, reserve.device_bytes) if reserve.device_bytes else None
        tokens = policy.own_text_share * sum(map(input_volume, calibration.fit))
        own, held_out = executor.once(
            lambda: own_text(model, tokens, most, random), f"own-text-{most}"
        )
        calibration = dataclasses.replace(calibration, own_text=own, own_text_held_out=held_out)
    return warned_if_small(calibration, model, layers, policy)


def require_calibration(request: Request, calibration: Calibration) -> None:
    if request.distill_steps and not calibration.fit:
        raise CompressionError(
            "distill_steps needs inputs to train on, and none can be made up for this model; "
            "pass calibration"
        )
    if request.has_agreement_floor and not calibration.all_held_out:
        raise CompressionError(
            "min_agreement is measured on held-out calibration, and there is too little to hold "
            "any out; give more batches"
        )


def calibrate(
    job: Job,
    first: Analysed,
    list_choices: Callable[[Job, Analysed, Executor], Listed],
    executor: Executor,
) -> Calibrated:
    (_, reader, leading, _), policy, layers = first.inputs, first.policy, first.structure.layers
    # A budget out of reach fails before the calibration is read, unless that may call more layers.
    listed = None if has_idle(layers) else list_choices(job, first, executor)
    reserve = _reserve(job.request, first.traced, policy, executor)
    calibration = executor.once(
        lambda: read_calibration(reader, first.traced, layers, reserve, policy, executor.random)
    )
    analysed = executor.each(_surveyed, first, [*calibration.fit, *calibration.held_out] or leading)
    traced = analysed.traced
    batches = [*_opening(analysed), *(calibration.as_given or leading), *calibration.held_out[:1]]
    analysed, rehearsal, checked = _rehearsed(analysed, batches, executor)
    if listed is None or analysed is not first:
        listed = list_choices(job, analysed, executor)

    calibration = _completed(calibration, analysed, listed.space.layers, reserve, executor)
    require_calibration(job.request, calibration)
    if executor.each(takes_channels_last, traced):
        fit, held_out = (
            [*map(channels_last, own)] for own in (calibration.fit, calibration.held_out)
        )
        calibration = dataclasses.replace(calibration, fit=fit, held_out=held_out)
    observed = listed.space.replaceable
    executor.identify(
        lambda: (
            (calibration.fit, calibration.held_out, [layer.number for layer in observed]),
            behaviour_of(traced, calibration.fit, executor),
        )
    )
    expect(forecast(job.request, traced, observed, calibration, policy, executor.device))
    statistics, warnings = collect_statistics(
        traced, calibration, observed, policy, job.request.max_memory, executor
    )
    return Calibrated(traced, policy, listed, calibration, statistics, rehearsal, checked, warnings)
