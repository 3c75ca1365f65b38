"""One pass through the model, for each layer's order, shapes and inputs."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch.utils.flop_counter import FlopCounterMode

from tnlayers.compress._batches import Caller
from tnlayers.compress._discover import Shape, Unit
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._modules import call_dense, intercepted
from tnlayers.compress._registry import CUSTOM


def count_macs(call: Caller, batch: Any) -> int:
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        call(batch)
    return counter.get_total_flops() // 2


def _require_equal(unit: Unit, y: Any, *args: Any, **kwargs: Any) -> None:
    other = unit.dense(*args, **kwargs)
    is_alike = torch.is_tensor(y) and y.shape == other.shape
    limit = max(1e-3, 8 * torch.finfo(other.dtype).eps) * other.float().norm()
    if not is_alike or (y - other).float().norm() > limit:
        raise CompressionError(
            f"{unit.name!r} does not compute what the {type(unit.dense).__name__} that was "
            f"registered for {type(unit.module).__name__} does; mend its to_standard"
        )


def trace(call: Caller, units: list[Unit], batch: Any) -> tuple[list[Unit], Any, Shape]:
    """Record each unit's calls on `batch`.

    Returns the units in the order of their first calls, the output, and the last layer's shape.
    """
    order: dict[Unit, None] = {}
    last: Shape = ()
    # The tensor is held too, so that no other takes its `id`.
    readers: dict[Any, tuple[torch.Tensor, list[Unit]]] = {}

    def record(unit: Unit, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        nonlocal last
        y = call_dense(unit.module, x, *args, **kwargs)
        if type(unit.module) in CUSTOM and unit.reason is None:
            _require_equal(unit, y, x, *args, **kwargs)
        last = tuple(y.shape)
        unit.calls.append((tuple(x.shape), last))
        order.setdefault(unit)
        key = id(x), 0 if x.is_inference() else x._version, unit.rows.geometry
        readers.setdefault(key, (x, []))[1].append(unit)
        return y

    watched = [u for u in units if u.dense is not None and "forward" not in vars(u.module)]
    with torch.no_grad(), intercepted({u.module: functools.partial(record, u) for u in watched}):
        output = call(batch)
    for _, group in readers.values():
        group = [u for u in group if len(u.calls) == 1 and u.tie is None and not u.rows.is_lookup]
        for unit in group[1:]:
            unit.source = group[0]
    return [*order, *(unit for unit in units if unit not in order)], output, last


def by_input(units: list[Unit]) -> list[list[Unit]]:
    """`units` in groups that have the same input rows, in the order of each group's first."""
    groups: dict[Unit, list[Unit]] = {}
    for unit in units:
        groups.setdefault(unit.source or unit, []).append(unit)
    return list(groups.values())
