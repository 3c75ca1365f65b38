"""Linear algebra on a Kronecker product, one small factor at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from tnlayers.core._kernels import _lapack
from tnlayers.core._kernels._linalg import working


def factors(cores: Sequence[torch.Tensor], what: str) -> list[torch.Tensor]:
    """The matrices (..., n, n) of a TT matrix of rank 1."""
    ranks = [core.shape[-1] for core in cores[:-1]]
    if max(ranks, default=1) > 1:
        raise ValueError(
            f"{what} needs a TTMatrix of rank 1, a Kronecker product, and this one has ranks "
            f"{ranks}; round() it if it is one, or else use .torch()"
        )
    shapes = [tuple(core.shape[-3:-1]) for core in cores]
    if any(m != n for m, n in shapes):
        raise ValueError(f"{what} needs square Kronecker factors, got {shapes}")
    return [working(core[..., 0, :, :, 0]) for core in cores]


def _cores(matrices: Sequence[torch.Tensor], dtype: torch.dtype) -> list[torch.Tensor]:
    return [matrix[..., None, :, :, None].to(dtype) for matrix in matrices]


def slogdet(matrices: Sequence[torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
    # Each factor's determinant enters once for every row of all the others.
    size = math.prod(matrix.shape[-1] for matrix in matrices)
    signs, logs = [], []
    for matrix in matrices:
        (sign, log_size), power = _lapack.slogdet(matrix), size // matrix.shape[-1]
        signs.append(sign ** (float(power) if sign.is_complex() else 2 - power % 2))
        logs.append(log_size * float(power))
    return torch.stack(signs).prod(0), torch.stack(logs).sum(0)


def inverse(matrices: Sequence[torch.Tensor], dtype: torch.dtype) -> list[torch.Tensor]:
    results = [_lapack.inv_ex(matrix) for matrix in matrices]
    for n, result in enumerate(results):
        if bool(result.info.any()):
            raise ValueError(f"the matrix is singular, because its Kronecker factor {n} is")
    return _cores([result.inverse for result in results], dtype)


def cholesky(matrices: Sequence[torch.Tensor], dtype: torch.dtype) -> list[torch.Tensor]:
    # A decomposition may leave any signs on the factors, as long as they cancel.
    phases = [
        matrix.diagonal(dim1=-2, dim2=-1).sum(-1).sgn()[..., None, None] for matrix in matrices
    ]
    turned = [matrix * phase.conj() for matrix, phase in zip(matrices, phases, strict=True)]
    results = [_lapack.cholesky_ex(matrix) for matrix in turned]
    tolerance = torch.finfo(dtype).eps ** 0.5
    is_hermitian = all(bool((m - m.mH).norm() <= tolerance * m.norm()) for m in turned)
    is_positive = bool(((torch.stack(phases).prod(0) - 1).abs() < tolerance).all())
    if not (is_hermitian and is_positive) or any(bool(result.info.any()) for result in results):
        raise ValueError(
            "a Cholesky factor needs a symmetric positive definite matrix, and this is not one"
        )
    return _cores([result.L for result in results], dtype)
