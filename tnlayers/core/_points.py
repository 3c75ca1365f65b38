"""Chains that differ from point to point: the common ground of fancy reads and writes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from tnlayers.core import _checks
from tnlayers.core._network import as_core, bonds, boundary, exact_cores, from_left, is_cp, mirrored

_BLOCK = 2**23  # values gathered at once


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


def _rows_at(nodes: Sequence[torch.Tensor], points: torch.Tensor) -> torch.Tensor:
    """The product (B, P, s) of a chain's first nodes at each point."""
    table, place, done = boundary(nodes[0]), points.new_zeros(len(points)), 0
    # While there are fewer combinations of indices than points, each is computed only once.
    while done < len(nodes) and (not done or table.shape[1] * nodes[done].shape[-2] <= len(points)):
        size = nodes[done].shape[-2]
        table = from_left(table, nodes[done]).flatten(1, 2)
        place, done = place * size + points[:, done], done + 1
    rows = _looked_up(table, place)
    for node, index in zip(nodes[done:], points.T[done:], strict=True):
        if is_cp(node):
            rows = rows * _looked_up(node, index)
        elif node.shape[2] > 2 * node.shape[1]:
            slices = _looked_up(node.transpose(1, 2).flatten(2), index)
            rows = (rows[:, :, None] @ slices.unflatten(2, bonds(node)))[:, :, 0]
        else:
            # One large product and a lookup beat a small product for each point.
            rows = from_left(rows, node).take_along_dim(index[None, :, None, None], 2)[:, :, 0]
    return rows


def _looked_up(table: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
    # (B, i, k) → (B, P, k). Along the first axis, this and its gradient copy whole rows.
    rows = table.transpose(0, 1).flatten(1).contiguous().index_select(0, index)
    return rows.unflatten(1, (len(table), table.shape[2])).transpose(0, 1)


def values_at(nodes: Sequence[torch.Tensor], points: torch.Tensor) -> torch.Tensor:
    """The entries (B, P) of a chain at `points` (P, N), from its two ends towards the middle."""
    step = max(_BLOCK // max(math.prod(bonds(n)) ** (0.5 if is_cp(n) else 1) for n in nodes), 1)
    if len(points) > step:
        return torch.cat([values_at(nodes, part) for part in points.split(int(step))], 1)
    half = (len(nodes) + 1) // 2
    rows = _rows_at(nodes[:half], points[:, :half])
    if half < len(nodes):
        rows = rows * _rows_at(mirrored(nodes[half:]), points[:, half:].flip(1))
    return rows.sum(2)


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
