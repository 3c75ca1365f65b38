"""Algorithms on hierarchical Tucker tensors (Hackbusch and Kühn, 2009; Grasedyck, 2010).

A tensor is a dict from each subtree to its node, children first: a factor (B, I, r) at a leaf, and
else an array (B, r_left, r_right, r). The root's rank is 1.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import torch

from tnlayers.core._kernels import (
    _checks,
    default_eps,
    eye,
    from_left,
    from_right,
    gram_root,
    leading_subspace,
    mode_product,
    norm,
    rescaled,
    round_chain,
    split,
    spread,
    unfolding,
)
from tnlayers.core.networks._topology import Tree, leaves, subtrees

Nodes = dict[Tree, torch.Tensor]
Limits = Mapping[Tree, int | None]


def through(node: torch.Tensor, left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    # (B, a, b, r) with (B, i, a) and (B, j, b) → (B, i, j, r)
    return right.unsqueeze(1) @ from_left(left, node)


def contract(nodes: Nodes, tree: Tree) -> torch.Tensor:
    """The dense array (B, i1, …, iN)."""

    def basis(own: Tree) -> torch.Tensor:
        if not isinstance(own, tuple):
            return nodes[own]
        return through(nodes[own], basis(own[0]), basis(own[1])).flatten(1, 2)

    order = leaves(tree)
    dense = basis(tree).reshape(len(nodes[tree]), *(nodes[n].shape[1] for n in order))
    return dense.permute(0, *(1 + order.index(n) for n in range(len(order)))).contiguous()


def values_at(nodes: Nodes, tree: Tree, points: torch.Tensor) -> torch.Tensor:
    # → (B, P, r)
    if not isinstance(tree, tuple):
        return nodes[tree][:, points[:, tree]]
    left, right = (values_at(nodes, child, points) for child in tree)
    return (from_left(left, nodes[tree]) * right.unsqueeze(3)).sum(2)


def inner(a: Nodes, b: Nodes, tree: Tree) -> tuple[torch.Tensor, torch.Tensor]:
    """The inner products (B, r, r') of the two bases, and the logarithm of their scale."""
    if not isinstance(tree, tuple):
        return rescaled(a[tree].mH @ b[tree])
    (left, log_left), (right, log_right) = (inner(a, b, child) for child in tree)
    gram, log_scale = rescaled(
        a[tree].flatten(1, 2).mH @ through(b[tree], left, right).flatten(1, 2)
    )
    return gram, log_scale + log_left + log_right


def _cuts(tree: Tree) -> float:
    """The errors of the cuts are orthogonal, so each may take the bound divided by this."""
    return math.sqrt(max(len(subtrees(tree)) - 1, 1))


def hierarchical_svd(data: torch.Tensor, tree: Tree, limits: Limits, eps: float | None) -> Nodes:
    """From the leaves to the root, each cut on what the earlier ones have left."""
    axes: list[Tree] = list(leaves(tree))
    core = data.permute(0, *(n + 1 for n in axes))
    delta = None if eps is None else norm(data) * eps / _cuts(tree)
    nodes: Nodes = {}
    for own in sorted(subtrees(tree)[:-1], key=lambda node: len(subtrees(node))):
        n = axes.index(own[0] if isinstance(own, tuple) else own)
        shape = core.shape[n + 1 : n + 2 + isinstance(own, tuple)]
        core, axes[n : n + len(shape)] = core.flatten(n + 1, n + len(shape)), [own]
        basis = leading_subspace(unfolding(core, n, batch=True), limits[own], delta)
        nodes[own], core = basis.unflatten(1, shape), mode_product(core, basis.mH, n)
    nodes[tree] = core.unsqueeze(-1).clone()
    return {own: nodes[own] for own in subtrees(tree)}


def orthogonalized(nodes: Nodes, tree: Tree) -> tuple[Nodes, torch.Tensor]:
    """Orthonormal bases at every node but the root, and the logarithm of a scale taken out."""
    result: Nodes = {}
    rests: Nodes = {}
    logs = []
    for own, node in nodes.items():
        if isinstance(own, tuple):
            node = through(node, rests.pop(own[0]), rests.pop(own[1]))
        node, log_scale = rescaled(node)
        logs.append(log_scale)
        if own != tree:
            basis, rests[own] = split(node.flatten(1, -2))
            node = basis.unflatten(1, node.shape[1:-1])
        result[own] = node
    return result, torch.stack(logs).sum(0)


def rounded(nodes: Nodes, tree: Tree, limits: Limits, eps: float | None) -> Nodes:
    """The hierarchical SVD of a tensor that is in this format already."""
    nodes, log_scale = orthogonalized(nodes, tree)
    root = nodes[tree]
    delta = norm(root) * (default_eps(root.dtype) if eps is None else eps) / _cuts(tree)
    # What lies outside a subtree, as a small matrix with the same Gram matrix.
    outside = {tree: root.new_ones(len(root), 1, 1)}
    kept = dict(outside)
    for own in reversed(nodes):
        if isinstance(own, tuple):
            weighted = from_right(nodes[own], outside.pop(own))
            for side, child in enumerate(own):
                outside[child] = gram_root(unfolding(weighted, side, batch=True))
                kept[child] = leading_subspace(outside[child], limits[child], delta)
    result = [
        through(from_right(node, kept[own]), kept[own[0]].mH, kept[own[1]].mH)
        if isinstance(own, tuple)
        else node @ kept[own]
        for own, node in nodes.items()
    ]
    return dict(zip(nodes, spread(result, log_scale), strict=True))


def from_chain(cores: Sequence[torch.Tensor], tree: Tree) -> Nodes:
    """A tree for TT cores that are in the order of its leaves."""
    waiting, nodes, logs = iter(cores), {}, []
    weights: Nodes = {}  # (B, r, k, s): a subtree's part of the chain, in its basis of k vectors
    for own in subtrees(tree):
        if isinstance(own, tuple):
            left, right = weights.pop(own[0]), weights.pop(own[1])
            _checks.require_room((*left.shape[:3], *right.shape[2:]), left)
            part = torch.einsum("brit,btjs->bijrs", left, right)
        else:
            part = next(waiting).transpose(1, 2)
        part, log_scale = rescaled(part)
        logs.append(log_scale)
        matrix = part.flatten(-2).flatten(1, -2)
        basis, rest = (matrix, None) if own == tree else split(matrix)
        nodes[own] = basis.unflatten(1, part.shape[1:-2])
        if rest is not None:
            weights[own] = rest.unflatten(2, part.shape[-2:]).transpose(1, 2)
    return dict(zip(nodes, spread(list(nodes.values()), torch.stack(logs).sum(0)), strict=True))


def to_chain(nodes: Nodes, tree: Tree) -> list[torch.Tensor]:
    """TT cores in the order of the leaves. The last one ends in the rank of `tree`."""
    if not isinstance(tree, tuple):
        return [nodes[tree].unsqueeze(1)]
    left, right = (to_chain(nodes, child) for child in tree)
    # The left child's rank rides along the right child's chain, up to the node that joins them.
    unit = eye(left[-1].shape[3], left[0])
    chain = left
    for core in right[:-1]:
        _checks.require_room((*core.shape, unit.numel()), core)
        chain.append(torch.einsum("pq,bris->bpriqs", unit, core).flatten(4).flatten(1, 2))
    last = torch.einsum("bris,bpst->bprit", right[-1], nodes[tree]).flatten(1, 2)
    if len(right) == 1:
        return [*chain, last]
    # Most of that product of ranks is often needless, and would multiply again further up.
    chain = round_chain([*chain, last.flatten(2)[..., None]], [None] * len(chain), None)
    return [*chain[:-1], chain[-1][..., 0].unflatten(2, last.shape[2:])]
