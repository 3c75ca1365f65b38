"""CP factors from some entries, by least squares for each of their rows."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from tnlayers.core._fit import Factors, balanced, leading_factors
from tnlayers.core._kernels import Entries, _lapack, blocks, gaussian, labels, norm, tiny, values_at

_RIDGE = 0.3
_TRIAL_SWEEPS = 12
_STARTS = ((0.0, 0.0), (1.0, 0.0), (1.0, 3.0), (3.0, 0.0))  # noise, and a shift for positive data


def _misfit(factors: Factors, X: torch.Tensor, y: torch.Tensor, ws: torch.Tensor) -> torch.Tensor:
    with torch.no_grad():
        return norm((values_at(factors, X) - y) * ws) / norm(y * ws).clamp_min(tiny(y))


def _sweep(
    factors: Factors, X: torch.Tensor, y: torch.Tensor, ws: torch.Tensor, ridge: torch.Tensor
) -> Factors:
    factors = list(factors)
    for n, factor in enumerate(factors):
        batch, size, rank = factor.shape
        # The last column of each system is its right-hand side.
        systems = factor.new_zeros(size, batch, rank, rank + 1)
        for block in blocks(len(X), systems[0].numel()):
            rows = ws[..., block, None].to(y.dtype).expand(batch, -1, rank)
            for k, other in enumerate(factors):
                rows = rows if k == n else rows * other[:, X[block, k]]
            both = torch.cat([rows, (y[:, block] * ws[..., block])[..., None]], 2)
            systems.index_add_(
                0, X[block, n], (rows.conj()[..., None] * both[:, :, None]).transpose(0, 1)
            )
        grams, targets = systems.transpose(0, 1).split([rank, 1], 3)
        # Each component is damped by its size over all entries, known or not. By a common measure
        # the weak ones would die out, and by the known entries alone some would grow between them.
        means = [f.detach().abs().square().mean(1, keepdim=True) for f in factors]
        sizes = torch.stack(means[:n] + means[n + 1 :] or [means[n] ** 0]).prod(0)
        sizes = sizes * ws.square().sum(-1).reshape(-1, 1, 1) / size
        sizes = sizes + torch.finfo(y.dtype).eps * sizes.mean(2, keepdim=True) + tiny(y) ** 0.5
        damped = grams + torch.diag_embed(ridge[:, None, None] * sizes)
        factors[n] = _lapack.solve(damped, targets)[..., 0]
    return balanced(factors)


def _spectral_start(X: torch.Tensor, y: torch.Tensor, sizes: Sequence[int], rank: int) -> Factors:
    """With zeros for the unknown entries, each mode's leading subspace is still nearly right."""
    which, count = labels(X.T)
    indices = X.new_empty(count, len(sizes)).index_copy_(0, which, X).T
    starts = []
    for member in y:
        entries = Entries(
            indices, member.new_zeros(count).index_add(0, which, member), tuple(sizes)
        )
        starts.append(leading_factors(entries, rank))
    factors = [torch.cat(own) for own in zip(*starts, strict=True)]
    return [
        f * (size / rank ** (1 / len(sizes))) ** 0.5 for f, size in zip(factors, sizes, strict=True)
    ]


def _descend(
    factors: Factors, X: torch.Tensor, y: torch.Tensor, ws: torch.Tensor, sweeps: int, power: int
) -> Factors:
    previous, misfit = factors, _misfit(factors, X, y, ws)
    reach = torch.ones_like(misfit)[:, None, None]
    for _ in range(sweeps):
        # Where components are alike ALS crawls along a line, so a leap along it is tried.
        leap = [f + reach * (f - old).detach() for f, old in zip(factors, previous, strict=True)]
        leapt = _misfit(leap, X, y, ws)
        better = (leapt < misfit)[:, None, None]
        chosen = [torch.where(better, a, b) for a, b in zip(leap, factors, strict=True)]
        # Damping by the misfit keeps early sweeps from fitting what they cannot know.
        ridge = (
            _RIDGE * torch.fmin(leapt, misfit).clamp_max(1) ** power + 10 * torch.finfo(y.dtype).eps
        )
        previous, factors = factors, _sweep(chosen, X, y, ws, ridge)
        reach, misfit = (
            torch.where(better, 1.2 * reach, 0.6 * reach).clamp(0.3, 1.5),
            _misfit(factors, X, y, ws),
        )
        if bool((misfit < 100 * torch.finfo(y.dtype).eps).all()):
            break
    return factors


def complete_cp(
    X: torch.Tensor,
    y: torch.Tensor,
    ws: torch.Tensor,
    sizes: Sequence[int],
    rank: int,
    start: Factors | None,
    sweeps: int,
) -> Factors:
    """Factors (B, I, rank) that fit `y` (B, P), whose values are of order 1, at `X` (P, N)."""
    if start is None:
        # A start may lock a component onto a single slice, so the best of a few is kept.
        generator, spectral = (
            torch.Generator().manual_seed(0),
            _spectral_start(X, y.detach(), sizes, rank),
        )
        start, least = spectral, y.real.new_full((len(y),), torch.inf)
        with torch.no_grad():
            for noise, shift in _STARTS:
                trial = [f + noise * gaussian(f.shape[1:], f, generator) + shift for f in spectral]
                trial = _descend(trial, X, y, ws, _TRIAL_SWEEPS, power=1)
                misfit = _misfit(trial, X, y, ws)
                better, least = (misfit < least)[:, None, None], torch.fmin(misfit, least)
                start = [torch.where(better, a, b) for a, b in zip(trial, start, strict=True)]
    return _descend(start, X, y, ws, sweeps, power=2)
