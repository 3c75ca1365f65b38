"""The time that single layers take in ONNX Runtime, by its own profiler."""

from __future__ import annotations

import itertools
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tnlayers._extras import require
from tnlayers.compress._export._dynamic_int8 import quantize_dynamic
from tnlayers.compress._export._inputs import Inputs
from tnlayers.compress._export._onnx import open_session, write_graph
from tnlayers.compress._export._static_int8 import quantize_static

_RUNS = 6
# A lone convolution converts its input and its output. Inside a model, they stay converted.
_CONVERSIONS = ("Transpose", "QuantizeLinear", "DequantizeLinear", "ReorderInput", "ReorderOutput")


class _Together(nn.Module):
    """One export of many layers takes far less time than one of each."""

    def __init__(self, layers: Sequence[nn.Module], args: Sequence[Any], kwargs: Any) -> None:
        super().__init__()
        self.layers, self._args, self._kwargs = nn.ModuleList(layers), args, kwargs

    def forward(self, *inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        pairs = zip(self.layers, inputs, strict=True)
        return tuple(layer(x, *self._args, **self._kwargs) for layer, x in pairs)


def _seconds(path: Path, inputs: Inputs, is_converted: bool) -> float:
    session = open_session(path, profile=path.with_suffix(""))
    for _ in range(_RUNS):
        session.run(None, {name: own.numpy() for name, own in inputs.items()})
    events = json.loads(Path(session.end_profiling()).read_bytes())
    steps = [own for own in events if own["name"].endswith("_kernel_time")]
    count, totals = len(steps) // _RUNS, []
    for run in (steps[k * count : (k + 1) * count] for k in range(_RUNS)):
        for _ in range(2 * is_converted):
            run = [*itertools.dropwhile(lambda own: own["args"]["op_name"] in _CONVERSIONS, run)]
            run.reverse()
        totals.append(sum(own["dur"] for own in run))
    return 1e-6 * max(min(totals), 1)


def time_layers(layers: Sequence[nn.Module], call: Any, int8: bool, is_static: bool) -> list[float]:
    """Seconds of each, on the same arguments and keywords."""
    onnx, ((x, *args), kwargs) = require("onnx"), call
    inputs = {f"x{k}": x.contiguous() for k in range(len(layers))}
    outputs, seconds = [f"y{k}" for k in range(len(layers))], []
    is_converted = is_static or hasattr(layers[0], "kernel_size")
    with tempfile.TemporaryDirectory() as scratch:
        whole = Path(scratch, "all.onnx")
        write_graph(_Together(layers, args, kwargs), inputs, [{}] * len(layers), outputs, whole)
        extractor = require("onnx.utils").Extractor(onnx.load(whole))
        for name, output in zip(inputs, outputs, strict=True):
            with tempfile.TemporaryDirectory(dir=scratch) as folder:
                path, own = Path(folder, "layer.onnx"), {name: inputs[name]}
                onnx.save(extractor.extract_model([name], [output]), path)
                if is_static:
                    quantize_static(path, path, [own], clips=False, is_whole_model=False)
                if int8:
                    quantize_dynamic(path, path)
                seconds.append(_seconds(path, own, is_converted))
    return seconds
