"""Clocking models and layers on the device where they are."""

from __future__ import annotations

import functools
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calling import Caller, call_dense, intercepted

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


@dataclass(frozen=True)
class Stopwatch:
    """Times the model, and its layers, on its timed batch."""

    model: TracedModel
    call: Caller  # on the working copy, with no trick for speed
    reference: Caller  # on a copy that runs exactly as the user's model does
    final_rounds: int  # of the timing that the report states

    def beside_dense(self, other: Caller | None, rounds: int) -> tuple[float, float]:
        """Seconds of the user's model, and of `other`; without that, of the user's twice."""
        batch = self.model.timed_batch
        callers = [self.reference] if other is None else [self.reference, other]
        calls = [functools.partial(call.for_timing(), batch) for call in callers]
        times = in_turns(calls, self.reference.device, rounds, 0.1 * rounds)
        dense, small = times[0], times[-1]
        ratio = statistics.median(b / max(a, 1e-12) for a, b in zip(dense, small, strict=True))
        return statistics.median(dense), statistics.median(dense) * ratio

    def by_layer(
        self,
        kinds: Mapping[Layer, Any],
        rivals: Callable[[Layer, torch.Tensor], Sequence[Callable[..., Any]]],
        rounds: int,
        seconds: float,
    ) -> dict[Layer, list[float]]:
        """Seconds of each layer's calls, then of its `rivals`, on the inputs that it gets.

        Layers of equal `kinds` that get alike inputs are timed once.
        """
        totals: dict[Layer, list[float]] = {}
        seen: dict[Any, list[float]] = {}

        def clock(layer: Layer, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
            dense = functools.partial(call_dense, layer.module)
            key = kinds[layer], x.shape, x.stride()
            if key not in seen:
                timed: list[Callable[..., Any]] = [dense, *rivals(layer, x)]
                calls = [functools.partial(function, x, *args, **kwargs) for function in timed]
                seen[key] = [min(times) for times in in_turns(calls, x.device, rounds, seconds)]
            before = totals.get(layer, [0.0] * len(seen[key]))
            totals[layer] = [a + b for a, b in zip(before, seen[key], strict=True)]
            return dense(x, *args, **kwargs)

        with intercepted({layer.module: functools.partial(clock, layer) for layer in kinds}):
            self.call(self.model.timed_batch)
        return totals
