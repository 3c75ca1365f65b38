"""The best low-rank matrix under a weighted norm, which one SVD gives for every rank."""

from __future__ import annotations

import torch

from tnlayers.core._fit._weights import Metric, ModeWeight
from tnlayers.core._kernels import left_singular, product, tail_norms


def low_rank(
    matrix: torch.Tensor, rank: int, metric: Metric
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Factors (B, m, r) and (B, n, r) with `matrix ≈ left @ right.mT`, and the errors by rank.

    The first `k` columns of the factors are the best fit of rank `k`, and entry `k` of the errors
    is its squared error, summed over the batch.
    """
    if matrix.shape[-2] > matrix.shape[-1]:
        right, left, errors = low_rank(matrix.mT, rank, Metric(metric.columns, metric.rows))
        return left, right, errors
    half = metric.rows.whiten(matrix)
    vectors, values = left_singular(metric.columns.whiten(half.mT).mT)
    basis = vectors[..., :rank]
    errors = torch.nn.functional.pad(tail_norms(values).square().sum(0), (0, 1))
    # Projecting the half-whitened matrix spares inverting the larger, worse conditioned weight.
    return metric.rows.unwhiten(basis), product(half.mT, basis), errors


def restrict_columns(
    matrix: torch.Tensor, metric: Metric, basis: torch.Tensor
) -> tuple[torch.Tensor, Metric]:
    """The smaller problem left when the columns, modes (i, k), must lie in `basis` (B, i, r) ⊗ I.

    `basis` is orthonormal. Fitting the result under the returned metric fits `matrix` under this.
    """

    def project(x: torch.Tensor) -> torch.Tensor:
        # (B, i·k, n) → (B, r·k, n)
        return (basis.mT @ x.reshape(len(x), basis.shape[1], -1)).reshape(len(x), -1, x.shape[-1])

    moment = metric.columns.values
    columns = ModeWeight(None if moment is None else project(project(moment).mT))
    return columns.solve(project(metric.columns.apply(matrix.mT))).mT, Metric(metric.rows, columns)
