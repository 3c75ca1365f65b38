"""Rows of a tall matrix that span the largest volume (Goreinov et al., 2010; Mikhalev, 2018)."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from tnlayers.core._kernels import (
    _checks,
    _lapack,
    change_of,
    exact_to,
    eye,
    tracks_gradient,
    working,
)

Rows = tuple[torch.Tensor, torch.Tensor]  # indices (B, k), coefficients (B, n, k)

_CHECK_EVERY = 3


def require_backend(backend: str) -> Any:
    """The maxvolpy module if that is asked for, and `None` for the native code."""
    if backend == "torch":
        return None
    if backend != "maxvolpy":
        raise ValueError(f"backend must be 'torch' or 'maxvolpy', got {backend!r}")
    try:
        return importlib.import_module("maxvolpy.maxvol")
    except ImportError as error:
        raise ImportError(
            'backend="maxvolpy" needs maxvolpy: pip install "tnlayers[maxvol]". It does not build '
            'against NumPy 2; backend="torch" does the same work without it'
        ) from error


def _row_order(pivots: list[int], rows: int) -> list[int]:
    order = list(range(rows))
    for k, pivot in enumerate(pivots):
        order[k], order[pivot - 1] = order[pivot - 1], order[k]
    return order


def _by_pivoting(matrix: torch.Tensor) -> Rows:
    """A first choice, from an LU factorization.

    Its L spans the same columns and has full rank whatever the matrix has, so nothing is singular.
    """
    rows, rank = matrix.shape[1:]
    packed, pivots, _ = _lapack.lu_factor_ex(matrix)
    order = torch.from_numpy(np.array([_row_order(own, rows) for own in pivots.tolist()])).to(
        matrix.device
    )
    below = _lapack.solve_triangular(
        packed[:, :rank], packed[:, rank:], upper=False, left=False, unitriangular=True
    )
    ordered = torch.cat([eye(rank, matrix).expand(len(matrix), -1, -1), below], 1)
    members = torch.arange(len(matrix), device=matrix.device)[:, None]
    coefficients = torch.empty_like(ordered)
    coefficients[members, order] = ordered
    return order[:, :rank], coefficients


def _through_numpy(function: Callable[[np.ndarray], Any], matrix: torch.Tensor) -> Rows:
    found = [function(member) for member in matrix.numpy(force=True)]
    width = max(len(rows) for rows, _ in found)
    indices = np.stack([np.pad(rows, (0, width - len(rows)), "edge") for rows, _ in found])
    coefficients = np.stack([np.pad(c, ((0, 0), (0, width - c.shape[1]))) for _, c in found])
    return torch.from_numpy(indices).to(matrix.device, torch.long), torch.from_numpy(
        coefficients
    ).to(matrix)


def square_maxvol(matrix: torch.Tensor, tol: float, max_iters: int, library: Any = None) -> Rows:
    """`maxvol` on a checked batch (B, n, r) with n ≥ r, without gradients."""
    matrix = matrix.detach()
    if library is not None:
        return _through_numpy(lambda a: library.maxvol(a, tol, max_iters), _lapack.qr(matrix).Q)
    indices, coefficients = _by_pivoting(matrix)
    rank = matrix.shape[2]
    members, identity = torch.arange(len(matrix), device=matrix.device), eye(rank, matrix)
    for step in range(max_iters):
        largest, place = coefficients.flatten(1).abs().max(1)
        swaps = largest > tol
        if step % _CHECK_EVERY == 0 and not bool(swaps.any()):
            break
        i, j = place // rank, place % rank
        row, column = coefficients[members, i], coefficients[members, :, j]
        # A member that is done swaps nothing.
        change = torch.where(swaps[:, None], (identity[j] - row) / row.gather(1, j[:, None]), 0)
        coefficients.addcmul_(column[:, :, None], change[:, None, :])
        indices[members, j] = torch.where(swaps, i, indices[members, j])
    return indices, coefficients


def _grown(
    indices: torch.Tensor, coefficients: torch.Tensor, tol: float, least: int, most: int
) -> Rows:
    """Add the row that is worst represented, until none has coefficients longer than `tol`."""
    members = torch.arange(len(indices), device=indices.device)
    free = torch.ones_like(coefficients[..., 0], dtype=torch.bool).scatter(1, indices, False)
    while indices.shape[1] < most:
        lengths = coefficients.abs().square().sum(2)
        worst, i = lengths.masked_fill(~free, -1).max(1)
        adds = (worst > tol**2) | (indices.shape[1] < least)
        if not bool(adds.any()):
            break
        row = coefficients[members, i] * adds[:, None]
        column = coefficients @ row.conj()[:, :, None] / (1 + worst[:, None, None])
        coefficients = torch.cat([coefficients - column * row[:, None, :], column], 2)
        indices = torch.cat([indices, torch.where(adds, i, indices[:, -1])[:, None]], 1)
        free[members, indices[:, -1]] = False
    return indices, coefficients


def _run(A: Any, tol: float, choose: Callable[[torch.Tensor], Rows]) -> Rows:
    A = _checks.as_float_tensor(A)
    if A.dim() < 2 or not A.numel():
        raise ValueError(f"A must be a matrix or a stack of them, got shape {tuple(A.shape)}")
    if not tol > 0:
        raise ValueError(f"tol must be positive, got {tol!r}")
    _checks.require_finite(A, "A")
    matrix = working(A).reshape(-1, *A.shape[-2:])
    rows = matrix.shape[1]
    if rows <= matrix.shape[2]:
        indices = torch.arange(rows, device=A.device).repeat(len(matrix), 1)
        coefficients = eye(rows, matrix).repeat(len(matrix), 1, 1)
    else:
        indices, coefficients = choose(matrix.detach())
        if tracks_gradient(matrix):
            # C A[rows] = A, differentiated with the rows held fixed.
            chosen = matrix.take_along_dim(indices[..., None], 1)
            moved = change_of(matrix - coefficients @ chosen) @ _lapack.pinv(chosen.detach())
            coefficients = exact_to(1, coefficients + moved, [matrix], "maxvol")
    return indices.reshape(*A.shape[:-2], -1), coefficients.reshape(*A.shape[:-1], -1).to(A.dtype)


def maxvol(A: Any, tol: float = 1.05, max_iters: int = 100, backend: str = "torch") -> Rows:
    """`r` rows of a tall matrix (..., n, r) in terms of which all rows have small coefficients.

    Returns their indices (..., r) and `C` (..., n, r), with `C @ A[indices] = A` and, unless
    `max_iters` swaps run out, no entry of `C` above `tol`.

    >>> maxvol(torch.tensor([[1.0, 0.0], [0.1, 0.1], [0.0, 2.0]]))[0].tolist()
    [0, 2]
    """
    library = require_backend(backend)
    return _run(
        A, tol, lambda matrix: square_maxvol(matrix, max(tol, 1 + 1e-6), max_iters, library)
    )


def rect_maxvol(
    A: Any,
    tol: float = 1.0,
    maxK: int | None = None,
    min_add_K: int = 0,
    minK: int = 0,
    start_maxvol_iters: int = 10,
    backend: str = "torch",
) -> Rows:
    """As `maxvol`, but with as many rows as keep the norm of each row of `C` within `tol`.

    At least `minK` and `r + min_add_K` rows are taken, and at most `maxK`. A member of a batch that
    needs fewer than the others repeats its last row, with zero coefficients.
    """
    library = require_backend(backend)

    def choose(matrix: torch.Tensor) -> Rows:
        rows, rank = matrix.shape[1:]
        most = rows if maxK is None else min(_checks.count(maxK, "maxK"), rows)
        if most < rank:
            raise ValueError(f"maxK must be at least the {rank} columns of A, got {maxK}")
        least = min(max(minK, rank + min_add_K), most)
        if library is not None:
            options = {"maxK": most, "minK": least, "start_maxvol_iters": start_maxvol_iters}
            return _through_numpy(
                lambda a: library.rect_maxvol(a, tol, **options), _lapack.qr(matrix).Q
            )
        return _grown(*square_maxvol(matrix, 1.05, start_maxvol_iters), tol, least, most)

    return _run(A, tol, choose)
