"""Measuring the compressed model beside the dense one, for the report."""

from __future__ import annotations

import statistics
import time
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from tnlayers.compress import _batches
from tnlayers.compress._batches import Caller
from tnlayers.compress._discover import Unit, count_macs
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._fit import Fitted
from tnlayers.compress._modules import stored_bytes, unfused_attention
from tnlayers.compress._outputs import Distance
from tnlayers.compress._registry import format_name
from tnlayers.compress._report import Change, LayerReport, Report
from tnlayers.compress._run import Run
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._ranks import size

_TIMING_SECONDS = 0.3
_NO_DATA = {
    "generated text": "the model was calibrated on text that it wrote itself",
    "synthetic images": "the model was calibrated on synthetic images",
    "weights": "the layers were fitted on their weights alone, which often ruins a trained model",
}


def _latency(calls: Sequence[Caller], batch: Any) -> Change:
    """Median times, taken in turns so that a busy machine slows both alike."""
    times: list[list[float]] = [[] for _ in calls]
    while len(times[0]) < 4 or (sum(map(sum, times)) < _TIMING_SECONDS and len(times[0]) < 30):
        for call, own in zip(calls, times, strict=True):
            start = time.perf_counter()
            call(batch)
            if call.device.type != "cpu":
                torch.accelerator.synchronize(call.device)
            own.append(time.perf_counter() - start)
    return Change(*(1000 * statistics.median(own[1:]) for own in times))


def _distance(run: Run, small: Caller) -> Distance:
    assert run.outputs is not None
    distance = Distance()
    held_out = run.calibration.held_out
    for batch in run.progress.track(held_out or run.calibration.fit[:1], "Measuring"):
        dense, compressed = (run.outputs.rows(call(batch), batch) for call in (run.call, small))
        for before, after in zip(dense, compressed, strict=True):
            if bool((before.isfinite() & ~after.isfinite()).any()):
                raise CompressionError(
                    "the compressed model's output holds NaN or infinite values; raise the "
                    "budget, or compress the model in float32"
                )
        run.outputs.compare(dense, compressed, distance)
    return distance if held_out else Distance()


def _layer(unit: Unit, fitted: Fitted | None, traced: bool) -> LayerReport:
    layer = fitted.layer if fitted else unit.module
    new = fitted.layer if fitted else None
    factorized = isinstance(layer, FactorizedLayer)
    rank: Any = layer.rank if factorized else None
    return LayerReport(
        name=unit.name,
        type=type(unit.module).__name__,
        format=format_name(layer) if isinstance(layer, FactorizedLayer) else "dense",
        rank=list(rank) if isinstance(rank, tuple) else rank,
        params=Change(size(unit.module), size(layer)),
        macs=Change(unit.macs(), unit.macs(new)) if traced and unit.calls else None,
        error=fitted.error if fitted else None,
        reason=None if fitted else unit.reason,
    )


def _calibration(run: Run) -> dict[str, Any]:
    used = run.calibration
    first = next(_batches.tensors_in(used.fit), None)
    is_text = first is not None and first.dim() == 2 and first.dtype in (torch.int32, torch.int64)
    return {
        "source": used.source,
        "samples": sum(map(_batches.length, used.fit)),
        "tokens": sum(map(_batches.volume, used.fit)) if is_text else None,
        "held_out_samples": sum(map(_batches.length, used.held_out)),
        "used_all": used.used_all,
    }


def _warnings(run: Run, latency: Change | None, agreement: float | None) -> list[str]:
    found, source = [], run.calibration.source
    if latency is not None and latency.kept > 1:
        found.append(
            f"The compressed model is slower than the dense one on this input: it takes "
            f"{latency.kept:.2f} times as long. Lower keep_macs if speed is the aim."
        )
    if agreement is not None and agreement < 0.5:
        found.append(
            "The compressed model has lost most of its agreement with the dense one. "
            "Raise the budget, or fine-tune the result before using it."
        )
    if source != "data":
        found.append(
            f"No calibration data was given, so {_NO_DATA[source]}. Real data does better, and "
            "nothing here measures accuracy on real inputs."
        )
    elif agreement is None:
        found.append("The calibration is too small to hold any out, so agreement was not measured.")
    return found + run.warnings


def measure(
    run: Run,
    small: Caller,
    units: Sequence[Unit],
    fitted: Mapping[Unit, Fitted],
    keeps: Mapping[str, float],
    started: float,
) -> Report:
    probe, macs, latency, distance = run.probe, None, None, Distance()
    if probe is not None:
        with unfused_attention():
            macs = Change(probe.macs, count_macs(small, probe.traced))
            distance = _distance(run, small)
        latency = _latency([run.call, small], probe.timed)
    agreement = distance.matches / distance.rows if distance.rows else None
    by_cosine = run.outputs is not None and run.outputs.kind == "features"
    threads = f" with {torch.get_num_threads()} threads" if small.device.type == "cpu" else ""
    return Report(
        model=type(small.model).__name__,
        budget={f"keep_{resource}": keep for resource, keep in keeps.items()},
        params=Change(size(run.call.model), size(small.model)),
        bytes=Change(stored_bytes(run.call.model), stored_bytes(small.model)),
        macs=macs,
        macs_input=_batches.describe(probe.traced) if probe else None,
        latency_ms=latency,
        latency_input=_batches.describe(probe.timed) if probe else None,
        device=f"{small.device}{threads}",
        agreement=agreement,
        agreement_measure=None if agreement is None else "cosine" if by_cosine else "top-1",
        output_error=(distance.error / max(distance.energy, 1e-30)) ** 0.5
        if distance.rows
        else None,
        calibration=_calibration(run),
        seconds=time.monotonic() - started,
        layers=[_layer(unit, fitted.get(unit), probe is not None) for unit in units],
        warnings=_warnings(run, latency, agreement),
    )
