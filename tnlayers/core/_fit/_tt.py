"""TT-SVD (Oseledets, 2011)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from tnlayers.core._fit._weights import ModeWeight, whiten_modes
from tnlayers.core._kernels import leading_subspace, norm


def feasible_tt_ranks(shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
    """The inner `ranks`, each lowered to what its neighbours and the mode sizes can carry."""
    chain = [1, *ranks, 1]
    for n in range(1, len(shape)):
        chain[n] = min(chain[n], chain[n - 1] * shape[n - 1])
    for n in range(len(shape) - 1, 0, -1):
        chain[n] = min(chain[n], chain[n + 1] * shape[n])
    return tuple(chain[1:-1])


def tt_svd(
    data: torch.Tensor,
    ranks: Sequence[int | None],
    eps: float | None = None,
    algorithm: str | None = None,
    weights: Sequence[ModeWeight] = (),
) -> list[torch.Tensor]:
    """Cores (B, r, i, s) of at most the inner `ranks`, and of no more than `eps` needs."""
    batch, shape = len(data), data.shape[1:]
    rest = whiten_modes(data, weights)
    # The errors of the cuts are orthogonal, so their squares add.
    delta = None if eps is None else norm(rest) * eps / math.sqrt(max(len(ranks), 1))
    cores, rank = [], 1
    for size, rmax in zip(shape[:-1], ranks, strict=True):
        matrix = rest.reshape(batch, rank * size, -1)
        basis = leading_subspace(matrix, rmax, delta, algorithm)
        cores.append(basis.reshape(batch, rank, size, -1))
        # Where nothing is cut, the basis is the identity.
        is_whole = delta is None and basis.shape[-1] == rank * size
        rest, rank = matrix if is_whole else basis.mH @ matrix, basis.shape[-1]
    cores.append(rest.reshape(batch, rank, shape[-1], 1).clone())
    for n, weight in enumerate(weights):
        fibres = cores[n].transpose(1, 2)  # (B, i, r, s)
        cores[n] = weight.unwhiten(fibres.flatten(2)).reshape(fibres.shape).transpose(1, 2)
    return cores
