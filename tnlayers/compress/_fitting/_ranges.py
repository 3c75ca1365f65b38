"""Scaling the inner channels of factorized convolutions, so that their activations quantize well.

Static int8 has one scale for all channels of an activation, and a fit leaves the channels between
its factors at very different sizes. Scaling each to a range of 1 does not change the function.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.compress._fitting._fit import Replacements, by_module
from tnlayers.compress._model import Layer, TracedModel, intercepted, sample_count
from tnlayers.compress._runtime import Executor
from tnlayers.core._kernels import working
from tnlayers.nn._conv_steps import StepwiseConv

_SAMPLES = 32
_LEAST_RANGE = 1e-3  # of the widest channel's; the calibration hardly reaches one that is smaller


def equalize_ranges(
    model: TracedModel, batches: Sequence[Any], replacements: Replacements, executor: Executor
) -> None:
    layers = {layer: own for layer, own in replacements.items() if isinstance(own, StepwiseConv)}
    layers = {layer: own for layer, own in layers.items() if own._CAN_RESCALE and not own._is_tied}
    if not layers or not batches:
        return

    def measure() -> dict[int, list[torch.Tensor]]:
        ranges: dict[int, list[torch.Tensor]] = {}

        def record(layer: Layer, x: torch.Tensor) -> torch.Tensor:
            outputs = layers[layer]._inner_outputs(x)
            found = [working(y.abs().amax([0, *range(2, y.dim())])) for y in outputs]
            ranges[layer.number] = list(map(torch.maximum, found, ranges.get(layer.number, found)))
            return layers[layer](x)

        handlers = {layer.module: functools.partial(record, layer) for layer in layers}
        with intercepted(by_module(replacements) | handlers):
            for k, batch in enumerate(batches):
                if sum(map(sample_count, batches[:k])) < _SAMPLES:
                    model.call(batch)
        return ranges

    measured = executor.once(measure)
    for layer, module in layers.items():
        ranges = measured.get(layer.number, [])
        if ranges and all(0 < float(own.max()) < math.inf for own in ranges):
            module._rescale([own.clamp_min(_LEAST_RANGE * own.max()) for own in ranges])
