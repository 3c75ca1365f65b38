"""Unfoldings and mode products of dense arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch


def unfolding(data: torch.Tensor, n: int, batch: bool = False) -> torch.Tensor:
    """The matrix whose rows run over mode `n`, and whose columns run over all other modes."""
    modes = data.dim() - batch
    if not -modes <= n < modes:
        raise ValueError(f"n must be between {-modes} and {modes - 1}, got {n}")
    moved = data.movedim(n % modes + batch, int(batch))
    return moved.reshape(*moved.shape[: 1 + batch], math.prod(moved.shape[1 + batch :]))


def left_unfolding(core: torch.Tensor, batch: bool = False) -> torch.Tensor:
    """A TT core `(r, i, s)` as a matrix `(r·i, s)`."""
    return core.flatten(int(batch), -2)


def right_unfolding(core: torch.Tensor, batch: bool = False) -> torch.Tensor:
    """A TT core `(r, i, s)` as a matrix `(r, i·s)`."""
    return core.flatten(1 + batch)


def fold(matrix: torch.Tensor, n: int, shape: Sequence[int]) -> torch.Tensor:
    """The inverse of a batched `unfolding`; mode `n` takes its size from `matrix`."""
    others = [*shape[1 : n + 1], *shape[n + 2 :]]
    return matrix.reshape(*matrix.shape[:2], *others).movedim(1, n + 1)


def mode_product(data: torch.Tensor, matrix: torch.Tensor, n: int) -> torch.Tensor:
    # (B, ..., i, ...) × (B, j, i) → (B, ..., j, ...)
    return fold(matrix @ unfolding(data, n, batch=True), n, data.shape)


def khatri_rao(factors: Sequence[torch.Tensor]) -> torch.Tensor:
    # (..., i, r), (..., j, r), … → (..., i·j·…, r)
    result = factors[0]
    for factor in factors[1:]:
        result = (result.unsqueeze(-2) * factor.unsqueeze(-3)).flatten(-3, -2)
    return result


def pair_modes(matrix: torch.Tensor, rows: Sequence[int], columns: Sequence[int]) -> torch.Tensor:
    # (B, m1·m2·…, n1·n2·…) → (B, m1·n1, m2·n2, …)
    order = [1 + k + side * len(rows) for k in range(len(rows)) for side in (0, 1)]
    paired = matrix.reshape(len(matrix), *rows, *columns).permute(0, *order)
    return paired.reshape(len(matrix), *(m * n for m, n in zip(rows, columns, strict=True)))


def unpair_modes(data: torch.Tensor, rows: Sequence[int], columns: Sequence[int]) -> torch.Tensor:
    """The inverse of `pair_modes`."""
    split = data.reshape(len(data), *(d for pair in zip(rows, columns, strict=True) for d in pair))
    order = [*range(1, split.dim(), 2), *range(2, split.dim(), 2)]
    return split.permute(0, *order).reshape(len(data), math.prod(rows), math.prod(columns))
