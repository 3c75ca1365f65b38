"""A cost model that picks, for each call, how to multiply by a factored matrix.

A plan says which neighbouring cores to merge before sweeping over them. Merging none has the least
work up front. Merging all rebuilds the weight for one matrix product.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

CoreShape = tuple[int, int, int, int]
Spans = tuple[tuple[int, int], ...]

# Costs are in MACs of a large matrix product, from timings on a CPU.
WRITE = 12  # writing one entry of an intermediate
_SHUFFLE = 50  # producing and reordering one entry of a merged core
_CALL = 1_500_000  # launching one step
_EXPORTED_ROWS = 64
_FEWEST_LAST = 12
_TRAINING = 1.8  # a sweep is computed again in the backward pass, which a rebuilt weight is not


class Plan(NamedTuple):
    spans: Spans
    fixed_cost: int
    row_cost: int
    fixed_macs: int
    row_macs: int
    widest: int  # entries, for each row, of the largest intermediate
    outputs: tuple[int, ...] = ()  # of each merged core
    turns_at: float = math.inf  # the rows from which training is faster with the rows laid last

    @property
    def rebuilds(self) -> bool:
        return len(self.spans) == 1


def _for_spans(shapes: Sequence[CoreShape], spans: Spans) -> Plan:
    fixed_cost = row_cost = fixed_macs = row_macs = widest = 0
    waiting, done, copies = math.prod(shape[1] for shape in shapes), 1, []
    for start, stop in reversed(spans):
        r, m, n, s = shapes[stop - 1]
        for k in reversed(range(start, stop - 1)):
            left, rows, columns, bond = shapes[k]
            r, m, n = left, m * rows, n * columns
            # `einsum` takes a bond of 1 element-wise, which is not counted as MACs.
            is_counted = bond > 1 or (len(spans) == 1 and k == 0)
            fixed_macs += r * m * n * s * bond * is_counted
            fixed_cost += r * m * n * s * (bond + _SHUFFLE) + _CALL
        waiting //= m
        written = waiting * r * n * done
        copies.append(waiting * r * m * n * s)
        row_macs += written * m * s
        # Many products with few columns each run well below full speed.
        slowdown = 1 if done == 1 else 1 + 3 / done
        row_cost += int(written * (m * s * slowdown + WRITE))
        fixed_cost += _CALL + WRITE * r * m * n * s
        widest, done = max(widest, written), done * n
    outputs = tuple(math.prod(shape[2] for shape in shapes[a:b]) for a, b in spans)
    # A core that serves many products gets a gradient from each. With the rows first, all cores but
    # the last do so for every row; with the rows last, all do so once, for two more transposes.
    turns_at = max(3 * sum(copies) / sum(copies[1:]), _FEWEST_LAST) if copies[1:] else math.inf
    return Plan(spans, fixed_cost, row_cost, fixed_macs, row_macs, widest, outputs, turns_at)


def all_for_train(shapes: Sequence[CoreShape]) -> list[Plan]:
    count = len(shapes)
    inner = range(1, count)
    choices = [c for k in range(min(count, 4)) for c in itertools.combinations(inner, k)]
    return [
        _for_spans(shapes, tuple(itertools.pairwise((0, *cuts, count))))
        for cuts in dict.fromkeys([*choices, tuple(inner)])
    ]


@functools.lru_cache(maxsize=1024)
def for_train(shapes: tuple[CoreShape, ...]) -> tuple[Plan, ...]:
    """The plans that are cheapest for some number of rows, from the fewest rows to the most."""
    options = all_for_train(shapes)
    chosen = (cheapest(options, 2**k, training) for k in range(24) for training in (False, True))
    return tuple(dict.fromkeys(chosen))


def for_terms(inputs: Sequence[int], outputs: Sequence[int], rank: int) -> tuple[Plan, ...]:
    """Sweeping over a sum of Kronecker products, and rebuilding it."""
    count, entries = len(inputs), math.prod(inputs)
    row_cost = row_macs = widest = 0
    for m, n in zip(reversed(inputs), reversed(outputs), strict=True):
        entries = entries // m * n
        row_macs += rank * entries * m
        row_cost += rank * entries * (m + 2 * WRITE)
        widest = max(widest, rank * entries)
    spans = tuple(itertools.pairwise(range(count + 1)))
    sweep = Plan(spans, count * _CALL, row_cost, 0, row_macs, widest)
    return sweep, _rebuilding(math.prod(inputs), math.prod(outputs), rank, count)


def for_thin(inputs: int, outputs: int, rank: int, making: int) -> tuple[Plan, ...]:
    """Applying two thin matrices that take `making` MACs to form, and applying their product."""
    row_macs = rank * (inputs + outputs)
    thin = Plan(((0, 1), (1, 2)), 0, row_macs, making, row_macs, rank)
    macs = inputs * outputs
    return thin, Plan(((0, 2),), macs * (rank + WRITE), macs, making + macs * rank, macs, outputs)


def _rebuilding(inputs: int, outputs: int, bond: int, steps: int) -> Plan:
    """Forming the weight by one product over `bond`, after small `steps`."""
    entries = inputs * outputs
    fixed_cost = entries * (bond + _SHUFFLE + WRITE) + steps * _CALL
    fixed_macs = entries * bond
    return Plan(((0, steps),), fixed_cost, entries + WRITE * outputs, fixed_macs, entries, outputs)


def cheapest(options: Sequence[Plan], rows: int, training: bool = False) -> Plan:
    if torch.compiler.is_compiling() or not isinstance(rows, int):
        from torch.fx.experimental.symbolic_shapes import has_static_value

        # A comparison would tie an exported graph to some batch sizes. `torch.compile` may compare,
        # since it compiles again when the outcome changes.
        is_open = torch.compiler.is_exporting() or not torch.compiler.is_compiling()
        if isinstance(rows, torch.Tensor) or (is_open and not has_static_value(rows)):
            rows = _EXPORTED_ROWS
    best, least = options[0], None
    for plan in options:
        row_cost = (
            int(plan.row_cost * _TRAINING) if training and not plan.rebuilds else plan.row_cost
        )
        cost = plan.fixed_cost + rows * row_cost
        if least is None or cost < least:
            best, least = plan, cost
    return best
