"""Tucker fits: sequentially truncated HOSVD, improved by orthogonal iteration (HOOI)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from tnlayers.core._fit._weights import ModeWeight, whiten_modes
from tnlayers.core._kernels import _lapack, leading_subspace, mode_product, norm, unfolding


def feasible_tucker_ranks(shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
    """`ranks`, each lowered to its mode's size and to the product of the others."""
    capped = [min(size, rank) for size, rank in zip(shape, ranks, strict=True)]
    return tuple(min(rank, math.prod(capped) // rank) for rank in capped)


def _project(data: torch.Tensor, factors: dict[int, torch.Tensor], skip: int = -1) -> torch.Tensor:
    for n, factor in factors.items():
        if n != skip:
            data = mode_product(data, factor.mH, n)
    return data


def tucker(
    data: torch.Tensor,
    ranks: dict[int, int | None],
    eps: float | None = None,
    sweeps: int = 2,
    algorithm: str | None = None,
    weights: Sequence[ModeWeight] = (),
) -> tuple[torch.Tensor, dict[int, torch.Tensor]]:
    """A core, and a factor (B, I, i) for each mode that `ranks` names, with that largest rank."""
    core = data = whiten_modes(data, weights)
    delta = None if eps is None else norm(data) * eps / math.sqrt(max(len(ranks), 1))
    factors: dict[int, torch.Tensor] = {}
    for n, rmax in ranks.items():
        factors[n] = leading_subspace(unfolding(core, n, batch=True), rmax, delta, algorithm)
        core = mode_product(core, factors[n].mH, n)
    if eps is None and len(factors) > 1 and sweeps:
        for _ in range(sweeps):
            for n, factor in factors.items():
                others = unfolding(_project(data, factors, skip=n), n, batch=True)
                factors[n] = leading_subspace(others, factor.shape[-1], None, algorithm)
        core = _project(data, factors)
    for n, weight in enumerate(weights):
        if n in factors:
            factors[n] = weight.unwhiten(factors[n])
        elif weight.values is not None:
            identity = torch.diag_embed(core.new_ones(len(core), core.shape[n + 1]))
            core = mode_product(core, weight.unwhiten(identity), n)
    return core, factors


def smaller_core(
    core: torch.Tensor, factors: dict[int, torch.Tensor], ranks: Sequence[int]
) -> tuple[torch.Tensor, dict[int, torch.Tensor]]:
    """A Tucker tensor at lower ranks, one for each of its factors; it is never expanded."""
    bases = {}
    for n, factor in factors.items():
        bases[n], rest = _lapack.qr(factor)
        core = mode_product(core, rest, n)
    core, turns = tucker(core, dict(zip(factors, ranks, strict=True)), sweeps=3)
    return core, {n: basis @ turns[n] for n, basis in bases.items()}
