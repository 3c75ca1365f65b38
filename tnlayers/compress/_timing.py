"""Clocking models and layers on the device where they are."""

from __future__ import annotations

import functools
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from tnlayers.compress._discover import Unit
from tnlayers.compress._modules import attention_fast_path, call_dense, intercepted
from tnlayers.compress._run import Run

_MOST_ROUNDS = 30


def in_turns(
    functions: Sequence[Callable[[], object]], device: torch.device, rounds: int, seconds: float
) -> list[list[float]]:
    """Each function's times, taken in turns so that a busy machine slows all alike.

    There are at least `rounds`, and more while they take under `seconds`, after one to warm up.
    """
    times: list[list[float]] = [[] for _ in functions]
    while len(times[0]) <= rounds or (
        sum(map(sum, times)) < seconds and len(times[0]) < _MOST_ROUNDS
    ):
        for function, own in zip(functions, times, strict=True):
            if device.type != "cpu":
                torch.accelerator.synchronize(device)
            start = time.perf_counter()
            function()
            if device.type != "cpu":
                torch.accelerator.synchronize(device)
            own.append(time.perf_counter() - start)
    return [own[1:] for own in times]


def beside_dense(run: Run, other: Callable[[Any], object], rounds: int) -> tuple[float, float]:
    """Seconds of the user's model, and of `other`, on the timed batch."""
    assert run.probe is not None
    calls = [functools.partial(call, run.probe.timed) for call in (run.reference, other)]
    with attention_fast_path(run.fast_path):
        dense, small = in_turns(calls, run.call.device, rounds, 0.1 * rounds)
    ratio = statistics.median(b / max(a, 1e-12) for a, b in zip(dense, small, strict=True))
    return statistics.median(dense), statistics.median(dense) * ratio


def by_layer(
    run: Run,
    kinds: Mapping[Unit, Any],
    rivals: Callable[[Unit], Sequence[Callable[..., Any]]],
    rounds: int,
    seconds: float,
) -> dict[Unit, list[float]]:
    """Seconds of each unit's calls, then of its `rivals`, on the inputs that the model gives it.

    Units of equal `kinds` that get alike inputs are timed once.
    """
    assert run.probe is not None
    totals: dict[Unit, list[float]] = {}
    seen: dict[Any, list[float]] = {}

    def clock(unit: Unit, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        dense, key = functools.partial(call_dense, unit.module), (kinds[unit], x.shape, x.stride())
        if key not in seen:
            layers: list[Callable[..., Any]] = [dense, *rivals(unit)]
            calls = [functools.partial(layer, x, *args, **kwargs) for layer in layers]
            seen[key] = [min(own) for own in in_turns(calls, x.device, rounds, seconds)]
        before = totals.get(unit, [0.0] * len(seen[key]))
        totals[unit] = [a + b for a, b in zip(before, seen[key], strict=True)]
        return dense(x, *args, **kwargs)

    with intercepted({unit.module: functools.partial(clock, unit) for unit in kinds}):
        run.call(run.probe.timed)
    return totals
