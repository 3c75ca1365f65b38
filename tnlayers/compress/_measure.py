"""Measuring the compressed model beside the dense one, for the report."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.compress import _batches, _timing
from tnlayers.compress._batches import Caller
from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._fit import Fitted
from tnlayers.compress._modules import attention_fast_path, stored_bytes
from tnlayers.compress._outputs import Distance
from tnlayers.compress._registry import format_name
from tnlayers.compress._report import Change, LayerReport, Report
from tnlayers.compress._run import Run
from tnlayers.compress._trace import count_macs
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._ranks import size

_NO_DATA = {
    "generated text": "the model was calibrated on text that it wrote itself",
    "synthetic images": "the model was calibrated on synthetic images",
    "weights": "the layers were fitted on their weights alone, which often ruins a trained model",
}


def _layer_times(run: Run, units: Sequence[Unit], fitted: Fitted) -> dict[Unit, Change]:
    def rivals(unit: Unit) -> list[FactorizedLayer]:
        return [fitted.layers[unit]] if unit in fitted.layers else []

    times = _timing.by_layer(run, {unit: unit for unit in units if unit.calls}, rivals, 2, 0.002)
    return {unit: Change(1000 * own[0], 1000 * own[-1]) for unit, own in times.items()}


def _distance(run: Run, small: Caller) -> Distance:
    assert run.outputs is not None
    distance = Distance()
    held_out = run.calibration.all_held_out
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


def _layer(unit: Unit, fitted: Fitted, latency: Change | None) -> LayerReport:
    new = fitted.layers.get(unit)
    layer: Any = new or unit.module
    is_factorized = isinstance(layer, FactorizedLayer)
    rank: Any = layer.rank if is_factorized else None
    params = Change(size(unit.module), size(layer))
    if unit.lead is not None:  # The weight is counted once, with the lead.
        bias = getattr(unit.module, "bias", None)
        params = Change(*[0 if bias is None else bias.numel()] * 2)
    total = sum(fitted.damage.values())
    return LayerReport(
        name=unit.name,
        type=type(unit.module).__name__,
        format=format_name(layer) if is_factorized else "dense",
        rank=list(rank) if isinstance(rank, tuple) else rank,
        params=params,
        macs=Change(unit.macs(), unit.macs(new)) if unit.calls else None,
        error=fitted.errors.get(unit.lead or unit),
        reason=None if new else unit.reason,
        latency_ms=latency,
        error_share=fitted.damage[unit] / (total or 1) if unit in fitted.damage else None,
        tied_to=unit.lead.name if unit.lead else None,
    )


def _calibration(run: Run) -> dict[str, Any]:
    used = run.calibration
    first = next(_batches.tensors_in(used.fit), None)
    is_text = first is not None and first.dim() == 2 and first.dtype in (torch.int32, torch.int64)
    return {
        "source": used.source,
        "samples": sum(map(_batches.length, used.fit)),
        "tokens": sum(map(_batches.volume, used.fit)) if is_text else None,
        "held_out_samples": sum(map(_batches.length, used.all_held_out)),
        "used_all": used.used_all,
    }


def _warnings(run: Run, latency: Change | None, agreement: float | None) -> list[str]:
    found, source = [], run.calibration.source
    limit = run.request.keeps.get("latency")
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
    return found + list(dict.fromkeys(run.warnings))


def measure(
    run: Run, small: Caller, units: Sequence[Unit], fitted: Fitted, started: float
) -> Report:
    probe, macs, latency, distance, times = run.probe, None, None, Distance(), {}
    if probe is not None:
        with attention_fast_path(False):
            macs = Change(probe.macs, count_macs(small, probe.traced))
            distance, times = _distance(run, small), _layer_times(run, units, fitted)
        seconds = _timing.beside_dense(run, small, 7 if "latency" in run.request.keeps else 3)
        latency = Change(*(1000 * own for own in seconds))
    agreement = distance.agreement if distance.rows else None
    by_cosine = run.outputs is not None and run.outputs.kind == "features"
    count = torch.get_num_threads()
    threads = f" with {count} thread{'s' * (count > 1)}" if small.device.type == "cpu" else ""
    return Report(
        model=type(small.model).__name__,
        budget=run.request.asked,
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
        layers=[_layer(unit, fitted, times.get(unit)) for unit in units],
        warnings=_warnings(run, latency, agreement),
        distillation=fitted.distillation,
    )
