"""A chain of nodes, each a TT core (B, r, i, s) or a CP factor (B, i, r), with one batch axis."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from tnlayers.core._dense import khatri_rao
from tnlayers.core._linalg import eye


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


def as_tt(nodes: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """The same tensor with every node a TT core, and outer ranks of 1."""
    cores = []
    for n, node in enumerate(nodes):
        first, last = n == 0, n == len(nodes) - 1
        if not is_cp(node):
            core = node
        elif first:
            core = node.unsqueeze(1)
        elif last:
            core = node.mT.unsqueeze(-1)
        else:
            core = torch.diag_embed(node, dim1=1, dim2=3)
        if first and core.shape[1] > 1:
            core = core.sum(1, keepdim=True)
        if last and core.shape[3] > 1:
            core = core.sum(3, keepdim=True)
        cores.append(core)
    return cores


def _contract_side(nodes: Sequence[torch.Tensor]) -> torch.Tensor:
    # → (B, i1·i2·…, r)
    result = nodes[0] if is_cp(nodes[0]) else nodes[0].sum(1)
    for node in nodes[1:]:
        if is_cp(node):
            result = khatri_rao([result, node])
        else:
            result = (result @ node.flatten(2)).reshape(len(node), -1, node.shape[-1])
    return result


def contract(nodes: Sequence[torch.Tensor]) -> torch.Tensor:
    """The dense array (B, i1, …, iN)."""
    shape = [node.shape[-2] for node in nodes]
    if len(nodes) == 1:
        return _contract_side(nodes).sum(-1)
    # Meeting in the middle keeps both halves far smaller than the result.
    cut = min(range(1, len(nodes)), key=lambda n: math.prod(shape[:n]) + math.prod(shape[n:]))
    mirrored = [node if is_cp(node) else node.transpose(1, 3) for node in reversed(nodes[cut:])]
    right = _contract_side(mirrored).unflatten(1, shape[cut:][::-1])
    right = right.permute(0, *range(right.dim() - 1, 0, -1)).flatten(2)  # (B, r, i_cut·…·iN)
    return (_contract_side(nodes[:cut]) @ right).reshape(len(right), *shape)


def draw(nodes: Sequence[torch.Tensor], factors: Sequence[torch.Tensor | None], batch: bool) -> str:
    """The network as text: mode sizes on top, then Tucker ranks, then the chain with its ranks."""
    kinds = [
        ("TT", not all(map(is_cp, nodes))),
        ("CP", any(map(is_cp, nodes))),
        ("Tucker", any(factor is not None for factor in factors)),
    ]
    title = f"{len(nodes)}D {'-'.join(name for name, present in kinds if present)} tensor"
    rows = ["", "", "", ""]
    for n, (node, factor) in enumerate(zip(nodes, factors, strict=True)):
        size = str((node if factor is None else factor).shape[-2])
        inner = "|" if factor is None else f"U{node.shape[-2]}"
        symbol = f"<{n}>" if is_cp(node) else f"({n})"
        width, link = max(len(size), len(inner), len(symbol)), f"-{bonds(node)[0]}-"
        for k, text in enumerate((size, inner, "|")):
            rows[k] += " " * len(link) + text.center(width)
        rows[3] += link + symbol.center(width, "-")
    rows[3] += f"-{nodes[-1].shape[-1]}-"
    return "\n".join(
        [title + (f", batch of {len(nodes[0])}" if batch else ""), *map(str.rstrip, rows)]
    )
