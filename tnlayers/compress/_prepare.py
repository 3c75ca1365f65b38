"""Before the long work: run the model once, and settle what it will be calibrated on."""

from __future__ import annotations

import math
from typing import Any

import torch

from tnlayers.compress import _batches, _no_data
from tnlayers.compress._calibration import (
    Calibration,
    Source,
    batch_size,
    is_separable,
    samples_wanted,
)
from tnlayers.compress._discover import NEVER_CALLED, Unit
from tnlayers.compress._distil import step_size
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._outputs import Outputs
from tnlayers.compress._reads import follow_reads
from tnlayers.compress._run import Probe, Run
from tnlayers.compress._trace import count_macs, trace

_TIMED_SAMPLES = 32
_TIMED_MACS = 10**11
_SHAPES_TRIED = 8
# Output rows to hold out, for picking a state in distillation and for holding min_agreement.
_ROWS_TO_PICK = 128
_ROWS_TO_HOLD = 1024
_MOST_POOLED = 2**28  # entries


def probe(run: Run, units: list[Unit], batch: Any, example: Any) -> list[Unit]:
    """Fill in `run.probe` and `run.outputs` from a batch; return the units in execution order."""
    separable = is_separable(run.call, batch)
    traced = _batches.take(batch, 0, 1) if separable else batch
    follow_reads(run.call, units, traced)
    units, output, last_shape = trace(run.call, units, traced)
    run.outputs = Outputs(run.call.model, output, last_shape)
    macs, timed = count_macs(run.call, traced), batch if example is None else example
    if separable and "latency" not in run.request.keeps:
        timed = _batches.take(timed, 0, min(max(_TIMED_MACS // max(macs, 1), 1), _TIMED_SAMPLES))
    if example is not None:
        run.call(timed)
    rows = sum(map(len, run.outputs.rows(output, traced)))
    run.probe = Probe(traced, timed, macs, separable, rows)
    for unit in units:
        if not unit.calls:
            unit.leave(NEVER_CALLED)
    return units


def _gather(run: Run, units: list[Unit], source: Source | None, wanted: int) -> dict[str, Any]:
    assert run.probe is not None
    each, name, request = max(_batches.volume(run.probe.traced), 1), "data", run.request
    if source is None:
        name, made = run.store.remembered("made-up", lambda: _no_data.synthesize(run, wanted))
        if not made:
            return {"source": name}
        source = Source(made, run.call)
    rows = _ROWS_TO_HOLD if request.min_agreement else _ROWS_TO_PICK * bool(request.distill_steps)
    pooled = request.distill_steps * step_size(run.probe) * run.team.size * each
    size = batch_size(units) if run.probe.separable else None
    used = source.gather(wanted * each, size, request.seed)
    source.extend(
        used, rows / max(run.probe.output_rows, 1) * each, min(pooled, _MOST_POOLED), size
    )
    used.source, used.used_all = name, used.used_all or name != "data"

    # A batch of another shape that the model rejects should stop the run now, not near its end.
    kinds = {_batches.signature(batch): batch for batch in (*used.fit, *used.all_held_out)}
    kinds.pop(_batches.signature(run.probe.traced), None)
    for batch in list(kinds.values())[:_SHAPES_TRIED]:
        with torch.no_grad():
            run.call(batch)
    return vars(used)


def _warn_if_small(run: Run, probe: Probe, units: list[Unit], wanted: int) -> None:
    scale = probe.samples(run.calibration.fit)
    weights = [
        (u.dense.weight.numel(), u) for u in units if u.reason is None and not u.rows.is_wide
    ]
    short = sum(n for n, u in weights if u.row_count * scale < u.rows.features)
    if short > 0.25 * sum(n for n, _ in weights):
        run.warnings.append(
            "The calibration is small: many layers saw fewer inputs than they have features. "
            f"About {math.ceil(wanted * _batches.length(probe.traced)):,} samples would do better."
        )


def calibrate(run: Run, units: list[Unit], source: Source | None) -> None:
    """Fill in `run.calibration`, from the user's data or else from data made up for the model."""
    if run.probe is not None:
        volume = max(_batches.volume(run.probe.traced), 1)
        wanted = samples_wanted(units, run.probe.macs, volume, run.probe.output_rows)
        run.calibration = Calibration(**run.team.lead(lambda: _gather(run, units, source, wanted)))
        if run.calibration.source == "data":
            _warn_if_small(run, run.probe, units, wanted)
    if run.request.distill_steps and not run.calibration.fit:
        raise CompressionError(
            "distill_steps needs inputs to train on, and none can be made up for this model; "
            "pass calibration"
        )
    if run.request.min_agreement is not None and not run.calibration.all_held_out:
        raise CompressionError(
            "min_agreement is measured on held-out calibration, and there is too little to hold "
            "any out; give more batches"
        )
