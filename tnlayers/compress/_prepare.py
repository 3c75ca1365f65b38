"""Before the long work: run the model once, and settle what it will be calibrated on."""

from __future__ import annotations

import math
from typing import Any

import torch

from tnlayers.compress import _batches, _no_data
from tnlayers.compress._calibration import Source, batch_size, is_separable, samples_wanted
from tnlayers.compress._discover import Unit, count_macs, trace
from tnlayers.compress._outputs import Outputs
from tnlayers.compress._run import Probe, Run

_TIMED_SAMPLES = 32
_TIMED_MACS = 10**11
_SHAPES_TRIED = 8


def probe(run: Run, units: list[Unit], batch: Any) -> list[Unit]:
    """Fill in `run.probe` and `run.outputs` from a batch; return the units in execution order."""
    separable = is_separable(run.call, batch)
    traced = _batches.take(batch, 0, 1) if separable else batch
    units, output, last_shape = trace(run.call, units, traced)
    run.outputs = Outputs(run.call.model, output, last_shape)
    macs = count_macs(run.call, traced)
    samples = min(max(_TIMED_MACS // max(macs, 1), 1), _TIMED_SAMPLES)
    run.probe = Probe(
        traced, _batches.take(batch, 0, samples) if separable else batch, macs, separable
    )
    for unit in units:
        if not unit.calls:
            unit.leave("never called on this input")
    return units


def calibrate(run: Run, units: list[Unit], source: Source | None, seed: int) -> None:
    """Fill in `run.calibration`, from the user's data or else from data made up for the model."""
    if run.probe is None:
        return
    each = max(_batches.volume(run.probe.traced), 1)
    wanted, name = samples_wanted(units, run.probe.macs, each), "data"
    if source is None:
        name, made = _no_data.synthesize(run, wanted)
        if not made:
            return
        source = Source(made, run.call)
    size = batch_size(units) if run.probe.separable else None
    run.calibration = used = source.gather(wanted * each, size, seed)
    used.source, used.used_all = name, used.used_all or name != "data"

    # A batch of another shape that the model rejects should stop the run now, not near its end.
    kinds = {_batches.signature(batch): batch for batch in (*used.fit, *used.held_out)}
    kinds.pop(_batches.signature(run.probe.traced), None)
    for batch in list(kinds.values())[:_SHAPES_TRIED]:
        with torch.no_grad():
            run.call(batch)

    scale = sum(map(_batches.volume, used.fit)) / each
    weights = [
        (u.dense.weight.numel(), u) for u in units if u.reason is None and not u.rows.is_lookup
    ]
    short = sum(n for n, u in weights if u.row_count * scale < u.rows.features)
    if name == "data" and short > 0.25 * sum(n for n, _ in weights):
        run.warnings.append(
            "The calibration is small: many layers saw fewer inputs than they have features. "
            f"About {math.ceil(wanted * _batches.length(run.probe.traced)):,} samples "
            "would do better."
        )
