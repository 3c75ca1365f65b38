"""Scaling the inner channels of factorized convolutions, so that their activations quantize well.

Static int8 has one scale for all channels of an activation, and a fit leaves the channels between
its factors at very different sizes. Scaling each to a range of 1 does not change the function.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calling import intercepted, sample_count
from tnlayers.compress._fitting._stand_ins import by_module
from tnlayers.compress._methods import StandIns
from tnlayers.core._kernels import working
from tnlayers.nn._compression import has_inner_channels, inner_outputs, is_tied, rescaled

_SAMPLES = 32
_FAINT = 2**-4
_LEAST_RANGE = 1e-3  # of the widest channel's; the calibration hardly reaches one that is smaller


def inner_ranges(
    model: TracedModel, batches: Sequence[Any], stand_ins: StandIns
) -> dict[int, list[torch.Tensor]]:
    """By a layer's number, the largest value of each channel between its steps."""
    layers = [own for own, new in stand_ins.items() if has_inner_channels(new) and not is_tied(new)]
    ranges: dict[int, list[torch.Tensor]] = {}

    def record(layer: Layer, x: torch.Tensor) -> torch.Tensor:
        outputs = inner_outputs(stand_ins[layer], x)
        found = [working(y.abs().amax([0, *range(2, y.dim())])) for y in outputs]
        ranges[layer.number] = list(map(torch.maximum, found, ranges.get(layer.number, found)))
        return stand_ins[layer](x)

    handlers = {layer.module: functools.partial(record, layer) for layer in layers}
    with intercepted(by_module(stand_ins) | handlers):
        for k, batch in enumerate(batches if layers else ()):
            if sum(map(sample_count, batches[:k])) < _SAMPLES:
                model.call(batch)
    return ranges


def with_equal_ranges(stand_ins: StandIns, ranges: Mapping[int, list[torch.Tensor]]) -> StandIns:
    result = dict(stand_ins)
    for layer, module in stand_ins.items():
        found = ranges.get(layer.number, [])
        if found and all(0 < float(own.max()) < math.inf for own in found):
            result[layer] = rescaled(module, list(map(_divisors, found)))
    return result


def _divisors(ranges: torch.Tensor) -> torch.Tensor:
    # Bringing faint signals up to 1 would take factors that overflow in float16.
    largest = ranges.max()
    return (ranges / largest).clamp_min(_LEAST_RANGE) * largest.clamp_min(_FAINT)
