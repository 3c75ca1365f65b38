"""Settling what the model is calibrated on."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from tnlayers.compress._analysis import Layer, TracedModel, may_open
from tnlayers.compress._calibration._amount import CHEAP_MACS, batch_size, samples_wanted
from tnlayers.compress._calibration._batches import BatchConverter
from tnlayers.compress._calibration._no_data import guess_input
from tnlayers.compress._calibration._novelty import volume_needed
from tnlayers.compress._calibration._source import Calibration, CalibrationReader, Demand
from tnlayers.compress._calling import Caller, batch_signature, input_volume, sample_count
from tnlayers.compress._executor import SeededRandom
from tnlayers.compress._policy import Policy

_SHAPES_TRIED = 8
_CHECKED = 3  # batches on which a subclass, or a fused weight, has to pass its check
_MOST_GROWTH = 8  # over what the count of rows asks for
_MOST_POOLED, _MOST_CHEAP = 2**28, 2**24  # entries
_log = logging.getLogger(__name__)


class Reserve(NamedTuple):
    """What later steps need beyond the fit's own calibration."""

    held_out_rows: int  # of the model's output
    training_samples: int
    device_bytes: int | None = None  # the limit on an accelerator


def first_batches(
    reader: CalibrationReader, call: Caller, example_inputs: Any
) -> tuple[list[Any], Any]:
    """Batches to trace the model on, if there are any; and another to time it on, or `None`."""
    leading = reader.leading(_CHECKED if may_open(call.model) else 1) if reader.has_data else []
    example = None
    if example_inputs is not None:
        example = BatchConverter(call)(example_inputs, "example_inputs")
    if reader.has_data:
        return leading, example
    first = guess_input(call) if example is None else example
    return [] if first is None else [first], None


def _try_other_shapes(model: TracedModel, calibration: Calibration) -> None:
    """A batch of another shape that the model rejects should stop the run now, not near its end."""
    batches = (*calibration.fit, *calibration.for_search, *calibration.all_held_out)
    by_shape = {batch_signature(batch): batch for batch in batches}
    by_shape.pop(batch_signature(model.sample), None)
    for batch in list(by_shape.values())[:_SHAPES_TRIED]:
        model.call(batch)


def _is_small(model: TracedModel, layers: Sequence[Layer], calibration: Calibration) -> bool:
    """Whether much of the model saw fewer input rows than it has features."""
    samples = model.sample_equivalents(calibration.fit)
    fitted = [layer for layer in layers if layer.reason is None and not layer.rows.is_wide]
    undersampled = [layer for layer in fitted if layer.row_count * samples < layer.rows.features]
    few, whole = (
        sum(layer.dense.weight.numel() for layer in own) for own in (undersampled, fitted)
    )
    return few > 0.25 * whole


def _demand(
    model: TracedModel,
    layers: Sequence[Layer],
    reserve: Reserve,
    policy: Policy,
    random: SeededRandom,
) -> Demand:
    samples, each = samples_wanted(model, layers, policy), max(input_volume(model.sample), 1)

    def needed(pieces: Sequence[Any]) -> float:
        most = _MOST_GROWTH * samples * each
        return min(volume_needed(model, layers, pieces, random), most)

    return Demand(
        volume=samples * each,
        needed=needed,
        held_out=reserve.held_out_rows / max(model.output_rows, 1) * each,
        pool=min(reserve.training_samples * each, _MOST_POOLED),
        for_search=policy.attribution_rounds * policy.attribution_share,
        batch_size=batch_size(layers, reserve.device_bytes) if model.is_separable else None,
        cheap=min(CHEAP_MACS / max(model.macs, 1) * each, _MOST_CHEAP),
        is_causal_text=policy.is_language_model,
    )


def read_calibration(
    reader: CalibrationReader,
    model: TracedModel,
    layers: Sequence[Layer],
    reserve: Reserve,
    policy: Policy,
    random: SeededRandom,
) -> Calibration:
    """As much of the data as helps; none, if there is none."""
    if not reader.has_data:
        return Calibration("weights")
    calibration = reader.read(_demand(model, layers, reserve, policy, random), random.seed)
    _try_other_shapes(model, calibration)
    counts = map(len, (calibration.fit, calibration.all_held_out))
    _log.info("%d batches are fitted on, and %d held out", *counts)
    return calibration


def warned_if_small(
    calibration: Calibration, model: TracedModel, layers: Sequence[Layer], policy: Policy
) -> Calibration:
    samples, each = samples_wanted(model, layers, policy), max(input_volume(model.sample), 1)
    volume = sum(map(input_volume, calibration.fit))
    if _is_small(model, layers, calibration):
        why = "many layers saw fewer inputs than they have features"
    elif calibration.used_all and volume < calibration.needed / 2:
        why = "held-out samples hold much that the others do not"
    else:
        return calibration
    enough = math.ceil(max(samples, calibration.needed / each) * sample_count(model.sample))
    warning = f"The calibration is small: {why}. About {enough:,} samples would do better."
    return dataclasses.replace(calibration, warnings=[*calibration.warnings, warning])
