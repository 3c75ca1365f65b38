"""Timing several functions side by side."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence

import torch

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
