"""What the whole calibration shows of a model whose work depends on its input.

One sample takes one way through such a model: to some experts, or past a branch.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from tnlayers.compress._analysis._layer import NEVER_CALLED, Call, Layer
from tnlayers.compress._analysis._traced import TracedModel
from tnlayers.compress._calling import batch_signature, call_dense, count_macs, intercepted
from tnlayers.compress._trees import tensors_in

# A model that has shown no sign of routing within this much is taken not to route.
_GLANCE_BATCHES, _GLANCE_MACS = 8, 5 * 10**10
Calls = dict[Layer, list[Call]]


def _record(model: TracedModel, layers: Sequence[Layer], batch: Any) -> tuple[Calls, int]:
    """Each layer's calls, in execution order, and the MACs of the whole pass."""
    calls: Calls = {}

    def record(layer: Layer, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        y = call_dense(layer.module, x, *args, **kwargs)
        calls.setdefault(layer, []).append(Call(tuple(x.shape), tuple(y.shape)))
        return y

    with intercepted({layer.module: functools.partial(record, layer) for layer in layers}):
        return calls, count_macs(model.call, batch)


def _rows(layer: Layer, calls: Iterable[Call]) -> int:
    return sum(layer.rows.count(call.output_shape) for call in calls)


def _is_as_traced(layer: Layer, calls: Sequence[Call], model: TracedModel, batch: Any) -> bool:
    """Whether these calls differ from the traced sample's only as the inputs' sizes do."""
    if len(calls) != len(layer.calls) or not calls:
        return len(calls) == len(layer.calls)
    is_alike = batch_signature(batch) == batch_signature(model.sample)
    if not is_alike and (len(calls[0].input_shape) > 2 or layer.rows.is_lookup):
        return True  # A router hands over a plain list of rows.
    sizes = [next(tensors_in(own), torch.empty(1)).numel() for own in (batch, model.sample)]
    scales = 1, model.samples_in([batch]), sizes[0] / max(sizes[1], 1)
    return any(
        math.isclose(_rows(layer, calls), scale * _rows(layer, layer.calls)) for scale in scales
    )


def expert_group(layer: Layer) -> Any:
    """Equal for layers whose names differ only in their last number."""
    return re.sub(r"\d+(?=\D*$)", "#", layer.name), layer.dense.weight.shape


def _with_idle_experts(layers: list[Layer]) -> list[Layer]:
    """An expert that got no row is like those that did, and may be compressed too."""
    examples = {expert_group(layer): layer for layer in layers if layer.use.is_routed}

    def adopted(layer: Layer) -> Layer:
        if layer.reason != NEVER_CALLED or expert_group(layer) not in examples:
            return layer
        like = examples[expert_group(layer)].use
        rare = layer.with_use(calls=like.calls, is_routed=True, frequency=like.frequency / 100)
        return dataclasses.replace(rare, reason=None)

    return [adopted(layer) for layer in layers]


def has_idle(layers: Iterable[Layer]) -> bool:
    return any(layer.reason == NEVER_CALLED for layer in layers)


def survey(
    model: TracedModel, layers: list[Layer], batches: Sequence[Any]
) -> tuple[TracedModel, list[Layer]]:
    """Both as they are, unless the model routes. Its MACs are then means over these batches."""
    watched = [layer for layer in layers if layer.is_watchable]
    may_route = has_idle(layers) or len({len(list(tensors_in(batch))) for batch in batches}) > 1
    order, routed, macs = [layer for layer in layers if layer.calls], set[Layer](), 0
    first: Calls = {}
    rows: Counter[Layer] = Counter()
    for k, batch in enumerate(batches):
        if not (may_route or routed) and (k >= _GLANCE_BATCHES or macs > _GLANCE_MACS):
            break
        calls, more = _record(model, watched, batch)
        macs += more
        routed |= {
            own for own in watched if not _is_as_traced(own, calls.get(own, ()), model, batch)
        }
        before = None
        for layer, own in calls.items():
            if not layer.calls and layer not in first:
                order.insert(0 if before is None else order.index(before) + 1, layer)
            first.setdefault(layer, own)
            rows[layer] += _rows(layer, own)
            before = layer
    if not routed:
        return model, layers
    samples, unshared = model.samples_in(batches), {layer.input_group for layer in routed}

    def updated(layer: Layer) -> Layer:
        calls = layer.calls if _rows(layer, layer.calls) else tuple(first.get(layer, layer.calls))
        reason = None if layer.reason == NEVER_CALLED else layer.reason
        return dataclasses.replace(layer, reason=reason).with_use(
            calls=calls,
            is_routed=layer in routed,
            frequency=rows[layer] / max(_rows(layer, calls), 1) / samples,
            shares_input_with=None
            if layer.input_group in unshared
            else layer.use.shares_input_with,
        )

    idle = [layer for layer in layers if not layer.calls and layer not in first]
    surveyed = dataclasses.replace(model, macs=round(macs / samples), surveyed=batches)
    return surveyed, _with_idle_experts([*map(updated, order), *idle])
