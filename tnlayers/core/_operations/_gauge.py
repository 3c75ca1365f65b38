"""Orthogonalisation: other nodes for the same tensor. All of it works in place."""

from __future__ import annotations

import torch

from tnlayers.core._kernels import (
    _checks,
    absorb,
    as_core,
    boundary,
    from_left,
    mirrored,
    split,
    working,
)
from tnlayers.core._tensor import Tensor


def _split(matrix: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    basis, rest = split(working(matrix))
    return basis.to(matrix.dtype).contiguous(), rest.to(matrix.dtype)


def orthogonalize_factor(t: Tensor, mu: int) -> None:
    mu = _checks.mode(mu, t.dim(), "mu")
    factor = t.Us[mu]
    if factor is not None:
        basis, rest = _split(factor if t.batch else factor[None])
        core = absorb(t.cores[mu] if t.batch else t.cores[mu][None], rest)
        t.cores[mu], t.Us[mu] = t._unbatched(core), t._unbatched(basis)


def push_right(nodes: list[torch.Tensor], n: int) -> torch.Tensor:
    """Make TT core `n` left-orthogonal, and return the matrix that the next node absorbs."""
    basis, rest = _split(nodes[n].flatten(1, 2))
    nodes[n] = basis.unflatten(1, nodes[n].shape[1:3])
    nodes[n + 1] = from_left(rest, nodes[n + 1])
    return rest


def push(t: Tensor, mu: int, step: int) -> torch.Tensor:
    """Move what is not orthogonal in core `mu` to its neighbour, `step` (1 or -1) further on."""
    mu = _checks.mode(mu, t.dim(), "mu")
    if not 0 <= mu + step < t.dim():
        side = "right" if step > 0 else "left"
        raise ValueError(f"core {mu} has no neighbour on its {side} to take up the rest")
    orthogonalize_factor(t, mu)
    places = sorted((mu, mu + step))
    pair = [t.cores[n] if t.batch else t.cores[n][None] for n in places]
    pair = [as_core(node, n == 0, n == t.dim() - 1) for n, node in zip(places, pair, strict=True)]
    pair = pair if step > 0 else mirrored(pair)
    rest = push_right(pair, 0)
    for n, node in zip(places, pair if step > 0 else mirrored(pair), strict=True):
        t.cores[n] = t._unbatched(node.contiguous())
    return t._unbatched(rest if step > 0 else rest.mT)


def orthogonalize(t: Tensor, mu: int) -> tuple[torch.Tensor, torch.Tensor]:
    mu = _checks.mode(mu, t.dim(), "mu")
    left = right = t._unbatched(boundary(t._batched()[0][0])[..., :1])
    orthogonalize_factor(t, mu)
    for n in range(mu):
        left = push(t, n, 1)
    for n in range(t.dim() - 1, mu, -1):
        right = push(t, n, -1)
    return left, right
