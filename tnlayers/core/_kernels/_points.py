"""Chains that differ from point to point: the common ground of fancy reads and writes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from tnlayers.core._kernels import _checks
from tnlayers.core._kernels._network import (
    as_core,
    boundary,
    exact_cores,
    from_left,
    is_cp,
    mirrored,
)
from tnlayers.core._kernels._sparse import blocks


def slices_at(node: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
    """The node's matrix at each point: (B, P, r, s), or its diagonal (B, P, r) if it is CP."""
    return node[:, index] if is_cp(node) else node.transpose(1, 2)[:, index]


def chained(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """The product, at each point, of two results of `slices_at`."""
    if a.dim() == 3:
        return a * b if b.dim() == 3 else a.unsqueeze(-1) * b
    return a * b.unsqueeze(-2) if b.dim() == 3 else a @ b


def as_node(slices: torch.Tensor) -> torch.Tensor:
    """The inverse of `slices_at`: a node whose mode runs over the points."""
    return slices if slices.dim() == 3 else slices.transpose(1, 2)


def _lookups(
    nodes: Sequence[torch.Tensor], points: torch.Tensor
) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """A chain's first nodes as tables (B, i, …), each with the row that every point takes."""
    table, place, done = boundary(nodes[0]), points.new_zeros(len(points)), 0
    # While there are fewer combinations of indices than points, each is computed only once.
    while done < len(nodes) and (not done or table.shape[1] * nodes[done].shape[-2] <= len(points)):
        size = nodes[done].shape[-2]
        table = from_left(table, nodes[done]).flatten(1, 2)
        place, done = place * size + points[:, done], done + 1
    tables = [table, *(node if is_cp(node) else node.transpose(1, 2) for node in nodes[done:])]
    pairs = zip(tables, [place, *points.T[done:]], strict=True)
    return [(table.contiguous(), index) for table, index in pairs]


def _rows(lookups: Sequence[tuple[torch.Tensor, torch.Tensor]], block: slice) -> torch.Tensor:
    """The product (B, P, s) of the tables' rows, for a block of the points."""

    def looked_up(table: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
        # Along the first axis, a lookup and its gradient copy whole rows.
        starts = torch.arange(len(table), device=index.device)[:, None] * table.shape[1]
        rows = table.flatten(0, 1).index_select(0, (starts + index[block]).flatten())
        return rows.unflatten(0, (len(table), len(index[block])))

    rows = looked_up(*lookups[0])
    for table, index in lookups[1:]:
        if table.dim() == 3:
            rows = rows * looked_up(table, index)
        elif table.shape[1] > table.shape[2]:
            rows = (rows.unsqueeze(2) @ looked_up(table, index)).squeeze(2)
        else:
            # One large product and a lookup beat a small product for each point.
            every = from_left(rows, table.transpose(1, 2))
            rows = every.take_along_dim(index[None, block, None, None], 2).squeeze(2)
    return rows


def values_at(nodes: Sequence[torch.Tensor], points: torch.Tensor) -> torch.Tensor:
    """The entries (B, P) of a chain at `points` (P, N), from its two ends towards the middle."""
    half = (len(nodes) + 1) // 2
    sides = [_lookups(nodes[:half], points[:, :half])]
    if half < len(nodes):
        sides.append(_lookups(mirrored(nodes[half:]), points[:, half:].flip(1)))
    width = max(len(table) * math.prod(table.shape[2:]) for side in sides for table, _ in side)
    parts = []
    for block in blocks(max(len(points), 1), width):
        rows = _rows(sides[0], block)
        parts.append((rows * _rows(sides[1], block) if sides[1:] else rows).sum(2))
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def sum_over_points(nodes: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """The sum over points of the chains (B, P, r, i, s), which share their outer bonds."""
    if len(nodes) == 1:
        return [nodes[0].sum(1)]
    result = [nodes[0].permute(0, 2, 3, 1, 4).flatten(3)]
    for node in nodes[1:-1]:
        batch, points, r, size, s = node.shape
        if r == s == 1:
            result.append(node[:, :, 0, :, 0].mT)
            continue
        _checks.require_room((batch, points * r, size, points * s), node)
        diagonal = torch.diag_embed(node.movedim(1, -1), dim1=1, dim2=4)  # (B, P, r, i, P, s)
        result.append(diagonal.flatten(4).flatten(1, 2))
    return [*result, nodes[-1].flatten(1, 2)]


def split_mode(node: torch.Tensor, shape: Sequence[int]) -> list[torch.Tensor]:
    """Cores for a node whose mode is unflattened into `shape`."""
    core = as_core(node)
    batch, r, _, s = core.shape
    if not math.prod(shape):
        chain = [r, *[1] * (len(shape) - 1), s]
        return [core.new_zeros(batch, chain[k], size, chain[k + 1]) for k, size in enumerate(shape)]
    cores = exact_cores(core.reshape(batch, r * shape[0], *shape[1:-1], shape[-1] * s))
    cores[0] = cores[0][:, 0].unflatten(1, (r, shape[0]))
    cores[-1] = cores[-1][..., 0].unflatten(2, (shape[-1], s))
    return cores


def merge_modes(nodes: Sequence[torch.Tensor]) -> torch.Tensor:
    """One core for neighbouring nodes, with their modes flattened."""
    core = as_core(nodes[0])
    for node in nodes[1:]:
        merged = from_left(core.flatten(1, 2), node)
        core = merged.reshape(
            len(core), core.shape[1], core.shape[2] * node.shape[-2], node.shape[-1]
        )
    return core
