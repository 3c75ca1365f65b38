"""A chain of nodes, each a TT core (B, r, i, s) or a CP factor (B, i, r), with one batch axis."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch

from tnlayers.core._kernels._linalg import eye

_CACHE_BYTES = 2**21


def is_cp(node: torch.Tensor) -> bool:
    return node.dim() == 3


def bonds(node: torch.Tensor) -> tuple[int, int]:
    """The ranks to the left and to the right of a node."""
    return node.shape[-1] if is_cp(node) else node.shape[1], node.shape[-1]


def validate(nodes: Sequence[torch.Tensor], factors: Sequence[torch.Tensor | None]) -> None:
    if not nodes:
        raise ValueError("a tensor needs at least one core")
    if len(factors) != len(nodes):
        raise ValueError(
            f"Us must have {len(nodes)} entries, one for each core, got {len(factors)}"
        )
    for n, (node, factor) in enumerate(zip(nodes, factors, strict=True)):
        if node.dim() not in (3, 4):
            raise ValueError(
                f"core {n} must be a TT core (r, i, s) or a CP factor (i, r), after the batch axis "
                f"if there is one; got {tuple(node.shape[1:])}"
            )
        if n and bonds(nodes[n - 1])[1] != bonds(node)[0]:
            raise ValueError(
                f"core {n - 1} ends in rank {bonds(nodes[n - 1])[1]}, "
                f"but core {n} starts with rank {bonds(node)[0]}"
            )
        if factor is not None and (factor.dim() != 3 or factor.shape[-1] != node.shape[-2]):
            raise ValueError(
                f"Us[{n}] must be a matrix with {node.shape[-2]} columns, to match core {n}; "
                f"got {tuple(factor.shape[1:])}"
            )
    kinds = {(len(t), t.dtype, t.device) for t in (*nodes, *factors) if t is not None}
    if len(kinds) > 1:
        raise ValueError(f"all nodes must share one batch size, dtype and device, got {kinds}")


def exact_cores(data: torch.Tensor) -> list[torch.Tensor]:
    """Dense `data` (B, i1, …, iN) as a TT: itself in one core, and identities in the others."""
    batch, shape = len(data), data.shape[1:]
    modes = range(len(shape))
    # The identities are smallest when the data sits where the two sides balance.
    pivot = min(modes, key=lambda n: max(math.prod(shape[:n]), math.prod(shape[n + 1 :])))
    cores = []
    for n in modes:
        left, right = math.prod(shape[:n]), math.prod(shape[n + 1 :])
        if n < pivot:
            core = eye(left * shape[n], data).reshape(1, left, shape[n], -1).repeat(batch, 1, 1, 1)
        elif n > pivot:
            core = (
                eye(shape[n] * right, data).reshape(1, -1, shape[n], right).repeat(batch, 1, 1, 1)
            )
        else:
            core = data.reshape(batch, left, shape[n], right)
        cores.append(core)
    return cores


def absorb(node: torch.Tensor, factor: torch.Tensor | None) -> torch.Tensor:
    """The node with its Tucker factor (B, I, i) multiplied in."""
    if factor is None:
        return node
    return factor @ node if is_cp(node) else factor.unsqueeze(1) @ node


def as_core(node: torch.Tensor, first: bool = False, last: bool = False) -> torch.Tensor:
    """The node as a TT core. At an end of the chain, the outer rank is summed down to 1."""
    if is_cp(node):
        if first:
            node = node.unsqueeze(1)
        else:
            node = node.mT.unsqueeze(-1) if last else torch.diag_embed(node, dim1=1, dim2=3)
    if first and node.shape[1] > 1:
        node = node.sum(1, keepdim=True)
    return node.sum(3, keepdim=True) if last and node.shape[3] > 1 else node


def as_tt(nodes: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """The same tensor with every node a TT core, and outer ranks of 1."""
    return [as_core(node, n == 0, n == len(nodes) - 1) for n, node in enumerate(nodes)]


def in_groups(
    function: Callable[[slice], Sequence[torch.Tensor]], like: torch.Tensor, entries: int
) -> list[torch.Tensor]:
    """The nodes that `function` gives for slices of the batch of `like`, joined.

    On a CPU, members that each work on `entries` values are fastest a cacheful at a time.
    """
    step = max(_CACHE_BYTES // max(entries * like.element_size(), 1), 1)
    if like.device.type != "cpu" or step >= len(like):
        return list(function(slice(None)))
    starts = range(0, len(like), step)
    return gather_members(
        [(range(len(like))[k : k + step], function(slice(k, k + step))) for k in starts]
    )


def mirrored(nodes: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """The chain read backwards, so that a sweep need be written in one direction only."""
    return [node if is_cp(node) else node.transpose(1, 3) for node in reversed(nodes)]


def from_left(matrix: torch.Tensor, node: torch.Tensor) -> torch.Tensor:
    # (B, q, r) × node → (B, q, i, s)
    if is_cp(node):
        return matrix.unsqueeze(2) * node.unsqueeze(1)
    return torch.unflatten(matrix @ node.flatten(2), 2, node.shape[2:])


def from_right(node: torch.Tensor, matrix: torch.Tensor) -> torch.Tensor:
    # node × (B, s, q) → (B, r, i, q)
    if is_cp(node):
        return node.mT.unsqueeze(3) * matrix.unsqueeze(2)
    return torch.unflatten(node.flatten(1, 2) @ matrix, 1, node.shape[1:3])


def boundary(node: torch.Tensor) -> torch.Tensor:
    """The row of ones (B, 1, r) that closes a chain to the left of its first node."""
    return node.new_ones(len(node), 1, bonds(node)[0])


def weighted(node: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """Each slice along the node's mode times its weight, (i,) or (B, i)."""
    return node * (weights[..., None] if is_cp(node) else weights[..., None, :, None])


def absorb_neighbour(node: torch.Tensor, unit: torch.Tensor, on_left: bool) -> torch.Tensor:
    """`node` merged with `unit`, a node beside it whose mode has size 1."""
    if is_cp(unit):
        if is_cp(node):
            return node * unit
        return node * (unit.mT[..., None] if on_left else unit[:, None])
    return from_left(unit[:, :, 0], node) if on_left else from_right(node, unit[:, :, 0])


def gather_members(
    parts: Sequence[tuple[Sequence[int], Sequence[torch.Tensor]]],
) -> list[torch.Tensor]:
    """One batch from chains that each hold some of its members, with ranks padded by zeros."""
    if len(parts) == 1:
        return list(parts[0][1])
    members = [member for own, _ in parts for member in own]
    order = sorted(range(len(members)), key=members.__getitem__)
    nodes = []
    for column in zip(*(chain for _, chain in parts), strict=True):
        sizes = [max(sizes) for sizes in zip(*(node.shape[1:] for node in column), strict=True)]
        padded = []
        for node in column:
            extra = [
                n for axis in range(1, node.dim()) for n in (0, sizes[-axis] - node.shape[-axis])
            ]
            padded.append(torch.nn.functional.pad(node, extra) if any(extra) else node)
        nodes.append(
            torch.cat(padded) if order == members == sorted(order) else torch.cat(padded)[order]
        )
    return nodes


def _contract_side(nodes: Sequence[torch.Tensor]) -> torch.Tensor:
    # → (B, i1·i2·…, r)
    result = nodes[0] if is_cp(nodes[0]) else nodes[0].sum(1)
    for node in nodes[1:]:
        result = from_left(result, node).flatten(1, 2)
    return result


def contract(nodes: Sequence[torch.Tensor]) -> torch.Tensor:
    """The dense array (B, i1, …, iN)."""
    shape = [node.shape[-2] for node in nodes]
    if len(nodes) == 1:
        return _contract_side(nodes).sum(-1)
    # Meeting in the middle keeps both halves far smaller than the result.
    cut = min(range(1, len(nodes)), key=lambda n: math.prod(shape[:n]) + math.prod(shape[n:]))
    right = _contract_side(mirrored(nodes[cut:])).unflatten(1, shape[cut:][::-1])
    right = right.permute(0, *range(right.dim() - 1, 0, -1)).flatten(2)  # (B, r, i_cut·…·iN)
    return (_contract_side(nodes[:cut]) @ right).reshape(len(right), *shape)
