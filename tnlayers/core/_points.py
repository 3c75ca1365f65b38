"""Chains that differ from point to point: the common ground of fancy reads and writes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from tnlayers.core import _checks
from tnlayers.core._network import as_core, bonds, exact_cores, from_left, is_cp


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


def values_at(nodes: Sequence[torch.Tensor], points: torch.Tensor) -> torch.Tensor:
    """The entries (B, P) of a chain at `points` (P, N)."""
    rows = nodes[0].new_ones(len(nodes[0]), len(points), 1, bonds(nodes[0])[0])
    for node, index in zip(nodes, points.T, strict=True):
        if is_cp(node) or node.shape[2] > 2 * node.shape[1]:
            rows = chained(rows, slices_at(node, index))
        else:
            # One large product and a lookup beat a small product for each point.
            rows = from_left(rows[:, :, 0], node).take_along_dim(index[None, :, None, None], 2)
    return rows.sum((2, 3))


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
