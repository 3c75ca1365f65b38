"""CP, Tucker and TT fits of one sparse tensor, whose missing entries are zero."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from tnlayers.core._fit import _cp
from tnlayers.core._kernels import (
    Entries,
    _lapack,
    gather_sum,
    gaussian,
    labels,
    leading_subspace,
    norm,
    project,
    tiny,
    unfolding,
    widened,
)

_ALWAYS_DENSE = 2**20
_OVERSAMPLING = 8
_ITERATIONS = 4


def _subspace(
    rows: torch.Tensor,
    columns: torch.Tensor,
    values: torch.Tensor,
    shape: tuple[int, int],
    rmax: int | None,
    delta: torch.Tensor | None,
    iterations: int = _ITERATIONS,
) -> torch.Tensor:
    """`leading_subspace` of a sparse matrix in which every column has an entry: (rows, rank)."""
    used, rows = rows.unique(return_inverse=True)
    height, width = len(used), shape[1]
    count = min(height, width, (rmax or 16) + _OVERSAMPLING)
    while height * width > max(_ALWAYS_DENSE, 2 * count * (height + width)):
        # Subspace iteration. Its result is a constant to autograd.
        data = values.detach()
        basis = gaussian((height, count), data, torch.Generator().manual_seed(0))
        for _ in range(iterations):
            right = gather_sum(data.conj(), [(basis, rows)], columns, width)
            right = right / right.norm(dim=0).clamp_min(tiny(data) ** 0.5)
            basis = _lapack.qr(gather_sum(data, [(right, columns)], rows, height)).Q.contiguous()
        small = gather_sum(data, [(basis.conj(), rows)], columns, width).T
        allowed = None
        if delta is not None:
            total = widened(data).abs().square().sum()
            missed = total - widened(small).abs().square().sum()
            allowed = delta.detach().square() - missed + 100 * torch.finfo(data.dtype).eps * total
        if allowed is None or bool(allowed >= 0) or count >= (rmax or math.inf):
            bound = None if allowed is None else allowed.clamp_min(0).sqrt().to(data.real.dtype)
            basis = basis @ leading_subspace(small[None], rmax, bound)[0]
            break
        count = min(height, width, 2 * count)
    else:
        dense = values.new_zeros(height, width).index_put((rows, columns), values, accumulate=True)
        basis = leading_subspace(dense[None], rmax, delta)[0]
    return basis.new_zeros(shape[0], basis.shape[1]).index_copy(0, used, basis)


def _mode_subspace(
    entries: Entries, n: int, rmax: int | None, delta: torch.Tensor | None, iterations: int
) -> torch.Tensor:
    columns, count = labels(entries.indices[[k for k in range(len(entries.shape)) if k != n]])
    shape = entries.shape[n], count
    return _subspace(entries.indices[n], columns, entries.values, shape, rmax, delta, iterations)


def _allowance(entries: Entries, eps: float | None, cuts: int) -> torch.Tensor | None:
    return None if eps is None else norm(entries.values[None]) * eps / math.sqrt(max(cuts, 1))


def tt_from_entries(
    entries: Entries, ranks: Sequence[int | None], eps: float | None
) -> list[torch.Tensor]:
    """Cores (1, r, i, s). Between two cuts, each distinct rest of an index has a vector."""
    delta, rests = _allowance(entries, eps, len(ranks)), entries.indices
    vectors, cores = entries.values[:, None], []
    for size, rmax in zip(entries.shape, ranks, strict=False):
        rank, (which, count) = vectors.shape[1], labels(rests[1:])
        rows = (rests[0, :, None] + size * torch.arange(rank, device=rests.device)).flatten()
        columns, values = which.repeat_interleave(rank), vectors.flatten()
        basis = _subspace(rows, columns, values, (rank * size, count), rmax, delta)
        cores.append(basis.reshape(1, rank, size, -1))
        vectors = gather_sum(values, [(basis.conj(), rows)], columns, count)
        rests = rests.new_empty(len(rests) - 1, count).index_copy_(1, which, rests[1:])
    last = vectors.new_zeros(entries.shape[-1], vectors.shape[1]).index_add(0, rests[0], vectors)
    return [*cores, last.T[None, :, :, None]]


def tucker(
    entries: Entries, ranks: dict[int, int | None], eps: float | None, sweeps: int, tol: float
) -> tuple[torch.Tensor, dict[int, torch.Tensor]]:
    """A dense core (1, …) and factors (1, I, r), by HOSVD and then HOOI."""
    delta = _allowance(entries, eps, len(ranks))
    factors = {n: _mode_subspace(entries, n, r, delta, _ITERATIONS) for n, r in ranks.items()}
    kept = 0.0
    for _ in range(sweeps if eps is None and len(factors) > 1 else 0):
        for n, factor in factors.items():
            others = project(entries, {k: f for k, f in factors.items() if k != n})
            matrix = unfolding(others, n)[None]
            factors[n] = leading_subspace(matrix, factor.shape[1])[0].contiguous()
        before, kept = kept, float((factors[n].mH @ matrix).detach().norm())
        if kept <= before * (1 + tol):
            break
    return project(entries, factors)[None], {n: factor[None] for n, factor in factors.items()}


@torch.no_grad()
def leading_factors(entries: Entries, rank: int) -> list[torch.Tensor]:
    """A start for CP: factors (1, I, rank) near each mode's leading subspace."""
    bases = [_mode_subspace(entries, n, rank, None, 1) for n in range(len(entries.shape))]
    start = [torch.nn.functional.pad(basis, (0, rank - basis.shape[1]))[None] for basis in bases]
    return _cp.perturbed(start, 0.1)


def cp_als(entries: Entries, rank: int, max_iter: int, tol: float) -> list[torch.Tensor]:
    """Factors (1, I, r)."""
    modes = range(len(entries.shape))
    if len(modes) == 1:
        return [project(entries, {})[None, :, None]]
    rank = min(rank, _cp.max_cp_rank(entries.shape))
    scale = norm(entries.values[None]).clamp_min(tiny(entries.values))
    entries = entries._replace(values=entries.values / scale)

    def against(factors: _cp.Factors, n: int) -> torch.Tensor:
        pairs = [(factors[k][0].conj().contiguous(), entries.indices[k]) for k in modes if k != n]
        return gather_sum(entries.values, pairs, entries.indices[n], entries.shape[n])[None]

    factors = _cp.iterate(against, leading_factors(entries, rank), max_iter, tol)
    return [f * scale ** (1 / len(modes)) for f in _cp.balanced(factors)]
