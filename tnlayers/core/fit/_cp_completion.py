"""CP factors from some entries, by least squares for each of their rows."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from tnlayers.core._linalg import add_diagonal, gaussian, mean_diagonal, norm, tiny
from tnlayers.core._points import values_at
from tnlayers.core._sparse import blocks
from tnlayers.core.fit._cp import Factors, balanced

_SWEEPS_A_RANK = 5
_MOST_STAGES = 8


def _sweep(factors: Factors, X: torch.Tensor, y: torch.Tensor, ws: torch.Tensor) -> Factors:
    misfit = norm((values_at(factors, X) - y) * ws) / norm(y * ws).clamp_min(tiny(y))
    # Damping in proportion to the misfit keeps early sweeps from fitting what they cannot know.
    ridge = 0.1 * misfit.detach().clamp_max(1).square() + 10 * torch.finfo(y.dtype).eps
    factors = balanced(factors)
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
        amount = ridge[:, None, None, None] * mean_diagonal(grams).mean(1, keepdim=True) + tiny(y)
        factors[n] = torch.linalg.solve(add_diagonal(grams, amount), targets)[..., 0]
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
        generator = torch.Generator().manual_seed(0)
        start = [y.new_ones(len(y), size, 1) for size in sizes]
        stages = {-(-rank * k // _MOST_STAGES) for k in range(1, _MOST_STAGES + 1)}
        with torch.no_grad():
            for width in sorted(stages):
                noise = [gaussian((size, width), y, generator) for size in sizes]
                start = [
                    torch.cat(
                        [f + 0.05 * n[:, : f.shape[2]], n[:, f.shape[2] :].expand(len(y), -1, -1)],
                        2,
                    )
                    for f, n in zip(start, noise, strict=True)
                ]
                for _ in range(_SWEEPS_A_RANK):
                    start = _sweep(start, X, y, ws)
    for _ in range(sweeps):
        start = _sweep(start, X, y, ws)
    return balanced(start)
