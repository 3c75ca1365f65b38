"""One pass through the model, for each layer's order, shapes and inputs."""

from __future__ import annotations

import functools
from typing import Any

import torch

from tnlayers.compress._analysis._layer import NEVER_CALLED, TRANSFORMED, Call, Layer
from tnlayers.compress._calling import Caller, Outputs, call_dense, intercepted
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._modules import CUSTOM
from tnlayers.compress._trees import is_close


def _require_equal(layer: Layer, y: Any, *args: Any, **kwargs: Any) -> None:
    if not torch.is_tensor(y) or not is_close(layer.dense(*args, **kwargs), y):
        raise CompressionError(
            f"{layer.name!r} does not compute what the {type(layer.dense).__name__} that was "
            f"registered for {type(layer.module).__name__} does; mend its to_standard"
        )


def trace_layers(call: Caller, layers: list[Layer], batch: Any) -> tuple[list[Layer], Outputs, int]:
    """The layers with their calls on `batch`, in execution order; the output's reader and rows."""
    calls: dict[Layer, list[Call]] = {}
    transformed: set[Layer] = set()
    last_output = None
    # By input, the layers that read it. The tensor is held too, so that no other takes its `id`.
    readers: dict[Any, tuple[torch.Tensor, list[Layer]]] = {}

    def record(layer: Layer, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        nonlocal last_output
        y = call_dense(layer.module, x, *args, **kwargs)
        if torch._C._are_functorch_transforms_active():  # Its values cannot be read or kept.
            transformed.add(layer)
            return y
        if type(layer.module) in CUSTOM and layer.reason is None:
            _require_equal(layer, y, x, *args, **kwargs)
        last_output = (y.movedim(layer.unit_axis, -1) if y.dim() == 3 else y).clone()
        calls.setdefault(layer, []).append(Call(tuple(x.shape), tuple(y.shape)))
        version = 0 if x.is_inference() else x._version
        readers.setdefault((id(x), version, layer.rows.geometry), (x, []))[1].append(layer)
        return y

    handlers = {
        layer.module: functools.partial(record, layer) for layer in layers if layer.is_watchable
    }
    with torch.no_grad(), intercepted(handlers):
        output = call(batch)

    def can_share(layer: Layer) -> bool:
        is_once = len(calls[layer]) == 1 and layer not in transformed
        return is_once and layer.shared_weights is None and not layer.rows.is_lookup

    first_reader: dict[Layer, int] = {}
    for _, group in readers.values():
        group = list(filter(can_share, group))
        first_reader |= dict.fromkeys(group[1:], group[0].number) if group else {}
    called = [
        layer.with_use(calls=tuple(own), shares_input_with=first_reader.get(layer))
        for layer, own in calls.items()
        if layer not in transformed
    ]
    idle = [
        layer.left_dense(TRANSFORMED if layer in transformed else NEVER_CALLED)
        for layer in layers
        if layer not in calls or layer in transformed
    ]
    outputs = Outputs(call.model, output, last_output)
    return [*called, *idle], outputs, sum(map(len, outputs.rows(output, batch)))
