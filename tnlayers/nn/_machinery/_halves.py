"""Looking up many ids in a tensorized table, through two small tables that its cores merge into.

One has a slice for each value of an id's leading digits, and the other for each value of the rest.
A row is the product of two slices.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F

from tnlayers.nn._machinery._chunks import is_plain_inference

CoreShape = Sequence[int]  # (r, m, n, s)

_MOST_HELD = 2**21  # entries of the two tables, which training keeps for its backward pass


def best_cut(shapes: Sequence[CoreShape], count: int, usual: int, trains: bool) -> int | None:
    """How many cores to merge into the first table; `None` if that costs more than it saves.

    Time goes with the entries that are written. `usual` is an id's largest step without merging.
    """

    def sizes(half: Sequence[CoreShape]) -> tuple[int, int]:
        return math.prod(own[1] for own in half), math.prod(own[2] for own in half)

    def entries(cut: int) -> int:
        halves = ((*sizes(half), len(half) > 1) for half in (shapes[:cut], shapes[cut:]))
        return shapes[cut][0] * sum(n * (count + 3 * m * is_made) for m, n, is_made in halves)

    (slices, width), (_, _, first, rank) = sizes(shapes[1:]), shapes[0]
    if not trains and width >= 2 * rank and slices * rank <= count * first:
        return 1  # Slices this wide are added at the speed of memory.
    cut = min(range(1, len(shapes)), key=entries)
    if (
        trains
        and shapes[cut][0] * sum(math.prod(sizes(h)) for h in (shapes[:cut], shapes[cut:]))
        > _MOST_HELD
    ):
        return None
    return cut if entries(cut) < (4 if trains else 1.4) * count * usual else None


def merged(cores: Sequence[torch.Tensor], digits: Sequence[torch.Tensor]) -> tuple[Any, Any]:
    """From cores (m, r, n, s): the slices (m1·m2·…, r, n1·n2·…·s), and which one each id takes."""
    table, place = cores[-1].flatten(2), digits[-1]
    for core, digit in zip(cores[-2::-1], digits[-2::-1], strict=True):
        table = core.flatten(0, 2).expand(len(table), -1, -1).bmm(table)
        table = table.view(-1, core.shape[1], core.shape[2] * table.shape[2])
        place = place * len(core) + digit
    return table, place


def rows_of(chosen: torch.Tensor, left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """The product of two slices, for each pair of places in `chosen`."""
    (first, second), (slices, rank, width) = chosen.unbind(1), right.shape
    lefts = F.embedding(first, left.flatten(1)).unflatten(1, (-1, rank))
    if not is_plain_inference(left, right):
        rights = F.embedding(second, right.flatten(1)).unflatten(1, (rank, width))
        return lefts.bmm(rights).flatten(1)
    # Each piece of a row is a weighted sum of rows of `right`, which one kernel gathers and adds.
    bags = second[:, None, None] * rank + torch.arange(rank, device=second.device)
    bags = (bags.int() if slices * rank < 2**31 else bags).expand(lefts.shape).flatten(0, 1)
    table, weights = right.flatten(0, 1), lefts.flatten(0, 1)
    rows = F.embedding_bag(bags, table, mode="sum", per_sample_weights=weights)
    return rows.view(len(chosen), lefts.shape[1] * width)
