"""Sweeps along chains of nodes: their norms, inner products and rounding.

Each carries a running matrix at a scale near 1, with its logarithm apart, so that a chain of any
length neither overflows nor underflows on the way.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.core._kernels import _lapack
from tnlayers.core._kernels._derivatives import change_of, tracks_gradient
from tnlayers.core._kernels._gram_rounding import round_by_grams
from tnlayers.core._kernels._linalg import (
    gram_root,
    norm,
    rescaled,
    scaled_by,
    tiny,
    working,
)
from tnlayers.core._kernels._network import (
    boundary,
    from_left,
    from_right,
    gather_members,
    is_cp,
    mirrored,
)
from tnlayers.core._kernels._svd import leading_subspace

Nodes = Sequence[torch.Tensor]


def default_eps(dtype: torch.dtype) -> float:
    """Just above rounding noise: 1e-14 in double precision, and 5e-6 in single."""
    return 45 * torch.finfo(torch.promote_types(dtype, torch.float32)).eps


def right_roots(nodes: Nodes) -> tuple[list[torch.Tensor], torch.Tensor]:
    """For each bond, a small matrix (B, r, k) that stands for the whole chain to its right.

    It has the same Gram matrix up to scale, and is what orthogonalising would leave there. Also
    returns the logarithm of the first one's scale.
    """
    roots = [boundary(mirrored(nodes[-1:])[0]).mT]
    logs = []
    for node in reversed(nodes):
        root, log_scale = rescaled(gram_root(from_right(node, roots[-1]).flatten(2)))
        roots.append(root)
        logs.append(log_scale)
    return roots[::-1], torch.stack(logs).sum(0)


def roots_and_remainders(nodes: Nodes) -> tuple[list[torch.Tensor], list[Any], torch.Tensor]:
    """`right_roots`, and for each a matrix (B, r, r) that completes its Gram matrix, or `None`.

    A root is the chain on a basis that is held fixed, which stays sound at any rank. What leaves
    that basis is zero, as is the gradient of its Gram matrix. Higher derivatives need it.
    """
    if not tracks_gradient(*nodes):
        roots, log_scale = right_roots(nodes)
        return roots, [None] * len(roots), log_scale
    roots, logs = [boundary(mirrored(nodes[-1:])[0]).mT], []
    remainders = [0 * roots[0] @ roots[0].mH]
    for node in reversed(nodes):
        root, carried = from_right(node, roots[-1]).flatten(2), remainders[-1]
        if is_cp(node):
            remainder = (node.mT @ node.conj()) * carried
        else:
            remainder = from_right(node, carried).flatten(2) @ node.flatten(2).mH
        if root.shape[2] > root.shape[1]:
            basis = _lapack.qr(root.detach().mH).Q
            outside = change_of(root) - change_of(root) @ basis @ basis.mH
            root, remainder = root @ basis, remainder + outside @ outside.mH
        root, log_scale = rescaled(root)
        roots.append(root)
        remainders.append(scaled_by(scaled_by(remainder, -log_scale), -log_scale))
        logs.append(log_scale)
    return roots[::-1], remainders[::-1], torch.stack(logs).sum(0)


def scaled_norm(nodes: Nodes) -> tuple[torch.Tensor, torch.Tensor]:
    """The norm, as a value and the logarithm of its scale.

    It comes from QR and not from an inner product, so a difference is resolved down to rounding.
    """
    roots, remainders, log_scale = roots_and_remainders([working(node) for node in nodes])
    value = torch.linalg.vector_norm(roots[0].sum(1), dim=1)
    if remainders[0] is not None:
        safe = torch.where(value > tiny(value) ** 0.25, value, 1)
        value = value * (1 + remainders[0].sum((1, 2)).real / safe.square()).sqrt()
    return value, log_scale


def joint_state(chains: Sequence[Nodes]) -> tuple[torch.Tensor, torch.Tensor]:
    """The sum over all indices of the product of several chains, with their last bonds left open.

    Returns an array (B, r1, …, rm) and the logarithm of its scale.
    """
    first = [working(chain[0]) for chain in chains]
    state = first[0].new_ones(len(first[0]), *(boundary(node).shape[2] for node in first))
    logs = []
    for column in zip(*chains, strict=True):
        nodes = [working(node) for node in column]
        if len(nodes) == 2 and all(map(is_cp, nodes)):
            state = state * (nodes[0].mT @ nodes[1])
        elif len(nodes) == 2:
            a, b = nodes
            half = from_left(state, b)  # (B, r, i, s')
            if is_cp(a):
                state = (half * a.mT.unsqueeze(-1)).sum(2)
            else:
                state = a.flatten(1, 2).mT @ half.flatten(1, 2)
        else:
            state = state.unsqueeze(
                1
            )  # (B, i, r1, …, rm), where each node turns the first bond last
            for node in nodes:
                moved = state.movedim(2, -1)
                rows = moved.flatten(2, -2) if moved.dim() > 3 else moved.unsqueeze(2)
                rows = rows * node.unsqueeze(2) if is_cp(node) else rows @ node.transpose(1, 2)
                state = rows.reshape(*rows.shape[:2], *moved.shape[2:-1], rows.shape[-1])
            state = state.sum(1)
        state, log_scale = rescaled(state)
        logs.append(log_scale)
    return state, torch.stack(logs).sum(0)


def sum_of_products(chains: Sequence[Nodes]) -> torch.Tensor:
    """The sum over all indices of the product of several chains: (B,)."""
    state, log_scale = joint_state(chains)
    return scaled_by(state.flatten(1).sum(1), log_scale)


def spread(nodes: Nodes, log_scale: torch.Tensor) -> list[torch.Tensor]:
    """The chain times a scale that no single node might hold."""
    factor = (log_scale / len(nodes)).exp().to(nodes[0].real.dtype)
    return [node * factor.reshape(-1, *[1] * (node.dim() - 1)) for node in nodes]


def round_chain(
    nodes: Nodes, ranks: Sequence[int | None], eps: float | None, algorithm: str | None = None
) -> list[torch.Tensor]:
    """TT cores of at most these inner ranks, and no more than `eps` needs (Oseledets, 2011)."""
    dtype = nodes[0].dtype
    share = (default_eps(dtype) if eps is None else eps) / math.sqrt(max(len(ranks), 1))
    if (
        algorithm is not None
        or not ranks
        or tracks_gradient(*nodes)
        or nodes[0].device.type == "mps"
    ):
        return _round_exactly(nodes, ranks, share, algorithm)
    cores, log_scale, sound = round_by_grams(nodes, ranks, share)
    if not any(sound):
        return _round_exactly(nodes, ranks, share, None)
    cores = [core.to(dtype) for core in spread(cores, log_scale)]
    if all(sound):
        return cores
    good, bad = ([k for k, flag in enumerate(sound) if flag == side] for side in (True, False))
    again = _round_exactly([node[bad] for node in nodes], ranks, share, None)
    return gather_members([(good, [core[good] for core in cores]), (bad, again)])


def round_to_ranks(nodes: Nodes, ranks: Sequence[int]) -> list[torch.Tensor]:
    """TT cores of exactly these inner ranks, as far as the chain has them."""
    return _round_exactly(nodes, ranks, None, None)


def _round_exactly(
    nodes: Nodes, ranks: Sequence[int | None], share: float | None, algorithm: str | None
) -> list[torch.Tensor]:
    """By QR and SVD. Only the roots of the first sweep are used, so its Q is never formed."""
    dtype = nodes[0].dtype
    nodes = [working(node) for node in nodes]
    roots, remainders, _ = roots_and_remainders(nodes[1:]) if ranks else ([], [], None)
    carry = boundary(nodes[0])
    cores, logs = [], []
    for node, root, hidden, rmax in zip(nodes, roots, remainders, ranks, strict=False):
        core = from_left(carry, node)
        matrix = core.flatten(1, 2)
        # The matrix has the norm of all that is left of the tensor, so the bound needs no scale.
        weighted = matrix @ root
        delta = None if share is None else share * norm(weighted)
        remainder = None if hidden is None else (matrix, hidden)
        basis = leading_subspace(weighted, rmax, delta, algorithm, remainder)
        cores.append(basis.unflatten(1, core.shape[1:3]))
        carry, log_scale = rescaled(basis.mH @ matrix)
        logs.append(log_scale)
    last, log_scale = rescaled(from_left(carry, nodes[-1]).sum(3, keepdim=True))
    total = torch.stack([*logs, log_scale]).sum(0)
    return [core.to(dtype) for core in spread([*cores, last], total)]


def largest_entries(nodes: Nodes, count: int, beam: int = 256) -> torch.Tensor:
    """Indices (B, K, N) of entries of large magnitude, by a beam search on their squares' mass."""
    roots, rows = right_roots(nodes)[0], boundary(nodes[0])
    points = torch.zeros(len(rows), 1, 0, dtype=torch.long, device=rows.device)
    for node, root in zip(nodes, roots[1:], strict=True):
        rows = rescaled(from_left(rows, node).flatten(1, 2))[0]
        kept = (rows @ root).norm(dim=2).topk(min(beam, rows.shape[1])).indices[..., None]
        points = torch.cat(
            [points.take_along_dim(kept // node.shape[-2], 1), kept % node.shape[-2]], 2
        )
        rows = rows.take_along_dim(kept, 1)
    return points[:, :count]
