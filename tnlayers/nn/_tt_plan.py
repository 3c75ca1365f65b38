"""How to multiply by a TT matrix: which neighbouring cores to merge before sweeping over them.

Merging none is the plain sweep, with the least work up front. Merging all rebuilds the weight for
one matrix product. A cost model picks between these, and those in between, for each call.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from tnlayers.core._multiply import merge_cores, tt_sweep

CoreShape = tuple[int, int, int, int]

# Costs are in MACs of a large matrix product, from timings on a CPU.
_WRITE = 12  # writing one entry of an intermediate
_SHUFFLE = 120  # producing and reordering one entry of a merged core
_CALL = 1_500_000  # launching one step
_CHUNK = 2**19  # entries of the largest intermediate that stay in cache


class Plan(NamedTuple):
    spans: tuple[tuple[int, int], ...]
    fixed_cost: int
    row_cost: int
    fixed_macs: int
    row_macs: int
    widest: int

    @property
    def rebuilds(self) -> bool:
        return len(self.spans) == 1


def _plan(shapes: Sequence[CoreShape], spans: tuple[tuple[int, int], ...]) -> Plan:
    fixed_cost = row_cost = fixed_macs = row_macs = widest = 0
    waiting, done = math.prod(shape[1] for shape in shapes), 1
    for start, stop in reversed(spans):
        r, m, n, s = shapes[stop - 1]
        for left, rows, columns, bond in reversed(shapes[start : stop - 1]):
            r, m, n = left, m * rows, n * columns
            # A product over a bond of 1 is element-wise, and is not counted as MACs.
            fixed_macs += r * m * n * s * (bond if bond > 1 else 0)
            fixed_cost += r * m * n * s * (bond + _SHUFFLE) + _CALL
        waiting //= m
        written = waiting * r * n * done
        row_macs += written * m * s
        # Many products with few columns each run well below full speed.
        slowdown = 1 if done == 1 else 1 + 16 / done
        row_cost += int(written * (m * s * slowdown + _WRITE))
        fixed_cost += _CALL + _WRITE * r * m * n * s
        widest, done = max(widest, written), done * n
    return Plan(spans, fixed_cost, row_cost, fixed_macs, row_macs, widest)


@functools.lru_cache(maxsize=1024)
def plans(shapes: tuple[CoreShape, ...]) -> tuple[Plan, ...]:
    """The plans that are cheapest for some number of rows, from the fewest rows to the most."""
    count = len(shapes)
    inner = range(1, count)
    choices = [c for k in range(min(count, 4)) for c in itertools.combinations(inner, k)]
    options = [
        _plan(shapes, tuple(itertools.pairwise((0, *cuts, count))))
        for cuts in (*choices, tuple(inner))
    ]
    return tuple(dict.fromkeys(cheapest(options, 2**power) for power in range(24)))


def cheapest(options: Sequence[Plan], rows: int) -> Plan:
    if not isinstance(rows, int):
        # A traced batch size is symbolic, and comparing it would tie the graph to one size.
        rows = 64
    best = options[0]
    for plan in options[1:]:
        if plan.fixed_cost + rows * plan.row_cost < best.fixed_cost + rows * best.row_cost:
            best = plan
    return best


def run(plan: Plan, cores: Sequence[torch.Tensor], x: torch.Tensor) -> torch.Tensor:
    # (rows, m1·…·md) → (rows, n1·…·nd)
    merged = [merge_cores([core[None] for core in cores[a:b]]) for a, b in plan.spans]
    step = max(_CHUNK // plan.widest, 1)
    if x.device.type != "cpu" or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return tt_sweep(merged, x[None])[0]
    if x.shape[0] <= step:
        return tt_sweep(merged, x[None])[0]
    # Laid out as the sweep reads them, so that no chunk copies them again.
    merged = [core.transpose(2, 3).contiguous().transpose(2, 3) for core in merged]
    return torch.cat([tt_sweep(merged, chunk[None])[0] for chunk in x.split(step)])
