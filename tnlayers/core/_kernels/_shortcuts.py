"""Faster ways to the leading singular vectors, each of which says where it can be trusted."""

from __future__ import annotations

import torch

from tnlayers.core._kernels import _lapack
from tnlayers.core._kernels._linalg import WIDER, gaussian

Attempt = tuple[torch.Tensor, torch.Tensor, torch.Tensor]  # vectors, values, sound by member

_OVERSAMPLING = 12
_ITERATIONS = 4
_SETTLED = 0.04  # of the squared error, still to be gained


def attempt(matrix: torch.Tensor, rank: int, delta: torch.Tensor | None) -> Attempt | None:
    """For a batch (B, m, n); `None` where the plain SVD is as fast."""
    rows, columns = matrix.shape[-2:]
    if matrix.dim() != 3:
        return None
    try:
        if delta is None and 4 * (rank + _OVERSAMPLING) <= min(rows, columns):
            return _range_finder(matrix, rank)
        if matrix.dtype not in WIDER and columns >= 2 * rows and rows * columns >= 10_000:
            return _gram(matrix, rank, delta)
    except torch.linalg.LinAlgError:
        pass
    return None


def _gram(matrix: torch.Tensor, rank: int, delta: torch.Tensor | None) -> Attempt:
    """The eigenvectors of `M Mᴴ`, which in double precision are blind below 1e-8 of the norm."""
    energy, vectors = _lapack.eigh(matrix @ matrix.mH)
    energy = energy.flip(-1).clamp_min(0)
    total = energy.sum(-1)
    # Sound if the error is far above that anyway, or if all that is kept is.
    lost = energy[:, rank:].sum(-1)
    lost = lost if delta is None else torch.maximum(lost, delta.square())
    sound = (lost > 1e-11 * total) | (energy[:, rank - 1] > 1e-6 * total)
    return vectors.flip(-1), energy.sqrt(), sound & (total > 1e-250) & total.isfinite()


def _range_finder(matrix: torch.Tensor, rank: int) -> Attempt:
    """Subspace iteration from a random start (Halko, Martinsson and Tropp, 2011)."""
    total = torch.linalg.vector_norm(matrix, dim=(1, 2)).square()
    floor = 50 * torch.finfo(matrix.dtype).eps * total
    start = gaussian(
        (matrix.shape[2], rank + _OVERSAMPLING), matrix, torch.Generator().manual_seed(0)
    )
    basis = _lapack.qr(matrix @ start).Q
    result: Attempt | None = None
    for _ in range(_ITERATIONS):
        right, before = _lapack.qr((basis.mH @ matrix).mH)
        basis, after = _lapack.qr(matrix @ right)
        rotation, values, _ = _lapack.svd(after)
        kept = values[:, :rank].square().sum(-1)
        gained = kept - _lapack.svdvals(before)[:, :rank].square().sum(-1)
        # Each half step shrinks what is left to gain by about this ratio, and the caller's
        # projection onto the result is one more.
        ratio = (values[:, -1] / values[:, rank - 1]).square().nan_to_num(0).clamp_max(0.8)
        sound = gained * ratio**2 / (1 - ratio) <= _SETTLED * (total - kept).clamp_min(0) + floor
        latest = basis @ rotation, values, sound & total.isfinite() & (floor > 0)
        if result is not None:
            # A member that has settled keeps its result, as it would have alone.
            for new, old in zip(latest[:2], result[:2], strict=True):
                new[result[2]] = old[result[2]]
            latest = (*latest[:2], latest[2] | result[2])
        result = latest
        if bool(result[2].all()):
            break
    assert result is not None
    return result
