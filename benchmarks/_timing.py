"""Timing, memory and tables, for all benchmarks."""

from __future__ import annotations

import itertools
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch.profiler import ProfilerActivity, profile


def in_turns(
    functions: Sequence[Callable[[], object]], rounds: int, seconds: float = 0.0, burst: float = 0.0
) -> list[float]:
    """Median seconds of each function. They take turns, so that a busy machine slows all alike.

    A turn repeats its function for `burst` seconds. The first round warms up, and does not count.
    """
    times: list[list[float]] = [[] for _ in functions]
    done, began = 0, time.perf_counter()
    while done <= rounds or time.perf_counter() - began < seconds:
        for function, own in zip(functions, times, strict=True):
            turn: list[float] = []
            while not turn or sum(turn) < burst:
                start = time.perf_counter()
                function()
                turn.append(time.perf_counter() - start)
            own += turn if done else []
        done += 1
    return [statistics.median(own) for own in times]


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's `ru_maxrss` starts at the parent's.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def peak_megabytes(function: Callable[[], object]) -> float:
    """The most memory that torch held at once during a call, beyond what it held before."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as record:
        function()
    events = [e for e in record.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = (e.nbytes() for e in sorted(events, key=lambda e: e.start_ns()))
    return max(itertools.accumulate(changes), default=0) / 1e6


def hardware(gpu: str = "no GPU") -> str:
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].partition(":")[2].strip() if names else cpu
        flags = set(info.read_text().partition("flags")[2].partition("\n")[0].split())
        known = "avx2", "avx512f", "avx_vnni", "avx512_vnni", "avx512_bf16", "amx_int8"
        cpu += f" ({', '.join(own for own in known if own in flags)})"
    cores = f"{torch.get_num_threads()} of {os.cpu_count()} cores"
    return f"{cpu}, {cores}, {gpu}, torch {torch.__version__}"


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
