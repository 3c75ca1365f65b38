"""Products with factored matrices that are never formed. Dense rows are (B, rows, m)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

# On a CPU, a batch of products with fewer columns is several times slower than one large product.
_FEW_COLUMNS = 13


def merge_cores(cores: Sequence[torch.Tensor]) -> torch.Tensor:
    # (B, r, m1, n1, t), …, (B, u, mk, nk, s) → (B, r, m1·…·mk, n1·…·nk, s)
    merged = cores[-1]
    for core in reversed(cores[:-1]):
        merged = torch.einsum("brijt,btkls->brikjls", core, merged).flatten(4, 5).flatten(2, 3)
    return merged


def tt_sweep(cores: Sequence[torch.Tensor], x: torch.Tensor) -> torch.Tensor:
    """`x` times a TT matrix with cores (B, r, m, n, s), from the last core to the first.

    The state is laid out (B, rows·m1·…·m(k−1), mk·s, n(k+1)·…·nd). Each step replaces the middle
    axis by r·nk, which is already the layout of the next step, so the state is never transposed.
    """
    rows, waiting, done = x.shape[1], x.shape[2], 1
    state = x
    for core in reversed(cores):
        batch, r, m, n, s = core.shape
        matrix = core.transpose(2, 3).reshape(batch, r * n, m * s)
        waiting //= m
        if done == 1:
            state = state.reshape(len(state), rows * waiting, m * s) @ matrix.mT
        else:
            state = state.reshape(batch, rows * waiting, m * s, done)
            state = matrix.unsqueeze(1).expand(-1, rows * waiting, -1, -1) @ state
        done *= n
    return state.reshape(len(state), rows, done)


def sweep_matrices(
    matrices: Sequence[torch.Tensor], outputs: Sequence[int], state: torch.Tensor, done: int
) -> torch.Tensor:
    """`tt_sweep` for one matrix whose cores are laid out (r·n, m·s) already, in the fewest calls.

    `state` is (rows, m1·…·md) with `done` of 1, or (m1·…·md, rows) with `done` of that many rows.
    """
    for k in range(len(matrices) - 1, -1, -1):
        matrix = matrices[k]
        if done == 1:
            state = torch.nn.functional.linear(state.reshape(-1, matrix.shape[1]), matrix)
        elif done < _FEW_COLUMNS and state.is_cpu:
            rows = state.view(-1, matrix.shape[1], done).mT.contiguous()
            state = torch.nn.functional.linear(rows, matrix).mT.contiguous()
        else:
            state = state.view(-1, matrix.shape[1], done)
            state = torch.bmm(matrix.expand(state.shape[0], -1, -1), state)
        done *= outputs[k]
    return state


def cp_sweep(factors: Sequence[torch.Tensor], x: torch.Tensor) -> torch.Tensor:
    """`x` times a CP matrix with factors (B, m, n, r).

    Each step contracts the state's last axis and puts the new one first, so it is one product for
    each term, and the state is transposed only once, at the end.
    """
    rows, rest = x.shape[1], x.shape[1] * x.shape[2]
    state = x
    for k, factor in enumerate(reversed(factors)):
        batch, m, n, r = factor.shape
        matrices, rest = factor.permute(0, 3, 2, 1), rest // m
        if k:
            state = matrices @ state.reshape(batch, r, rest, m).mT
        else:
            state = matrices.reshape(batch, r * n, m) @ state.reshape(len(state), rest, m).mT
        rest *= n
    return state.reshape(batch, r, math.prod([f.shape[2] for f in factors]), rows).sum(1).mT


def node_matmul(a: torch.Tensor, b: torch.Tensor, inner: int) -> torch.Tensor:
    """A node of a matrix product, from two flattened nodes that share a mode of size `inner`."""
    a, b = a.unflatten(-2, (-1, inner)), b.unflatten(-2, (inner, -1))
    if a.dim() == 4:
        return torch.einsum("bmkr,bkns->bmnrs", a, b).flatten(3).flatten(1, 2)
    return torch.einsum("bpmkr,bqkns->bpqmnrs", a, b).flatten(5).flatten(3, 4).flatten(1, 2)
