"""CP fits by alternating least squares."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import torch

from tnlayers.core._fit._weights import ModeWeight, whiten_modes
from tnlayers.core._kernels import (
    _lapack,
    cholesky_ex,
    gaussian,
    khatri_rao,
    leading_subspace,
    left_singular,
    mean_diagonal,
    norm,
    product,
    tiny,
    tracks_gradient,
    untracked,
    widened,
)

# A penalty on each component's squared norm: this much, times the squared relative error. It stops
# components from growing and cancelling, and vanishes for data that has an exact fit.
RIDGE = 0.01
_CHECK_EVERY = 10
_HIGH_RANK = 128

Factors = list[torch.Tensor]
# All that ALS needs of the data: its contraction with the conjugates of all factors but one.
Against = Callable[[Factors, int], torch.Tensor]


def max_cp_rank(shape: Sequence[int]) -> int:
    """A rank at which every tensor of this shape has an exact fit."""
    return math.prod(shape) // max(shape)


def _orthogonal_terms(data: torch.Tensor, rank: int) -> list[torch.Tensor]:
    """The largest terms of the exact expansion that nested SVDs give, smallest mode first."""
    batch, shape = len(data), data.shape[1:]
    order = sorted(range(len(shape)), key=shape.__getitem__)
    rest = data.permute(0, *(n + 1 for n in order)).reshape(batch, 1, -1)  # (B, terms, entries)
    found: list[torch.Tensor] = []  # each (B, terms, i)
    for n in order[:-1]:
        slices = rest.unflatten(2, (shape[n], -1))
        vectors, _ = left_singular(slices)
        rest = (vectors.mH @ slices).flatten(1, 2)
        best = rest.norm(dim=2).topk(min(rank, rest.shape[1])).indices.unsqueeze(-1)
        found = [f.take_along_dim(best // shape[n], 1) for f in found]
        found.append(vectors.mT.flatten(1, 2).take_along_dim(best, 1))
        rest = rest.take_along_dim(best, 1)
    found.append(rest)
    return [found[order.index(n)].mT for n in range(len(shape))]


def _unit(factor: torch.Tensor) -> torch.Tensor:
    return factor / factor.norm(dim=-2, keepdim=True).clamp_min(tiny(factor) ** 0.5)


def perturbed(factors: list[torch.Tensor], amount: float) -> list[torch.Tensor]:
    # Orthogonal terms sit on a saddle. All members of a batch leave it the same way.
    generator = torch.Generator().manual_seed(0)
    return [_unit(f) + amount * _unit(gaussian(f.shape[1:], f, generator)) for f in factors]


class DenseData:
    """Contracts `data` with the conjugates of all factors but the `n`th, which gives (B, i_n, r).

    One matrix product removes the largest other mode, and what is left is small. Updates in a row
    that remove the same mode share that product, as long as its factor has not changed.
    """

    def __init__(self, data: torch.Tensor) -> None:
        self._shape = data.shape[1:]
        self._unfolded = functools.cache(lambda mode: data.movedim(mode + 1, -1).flatten(1, -2))
        self._last: tuple[torch.Tensor, torch.Tensor] | None = None  # a factor, and its product

    def __call__(self, factors: Factors, n: int) -> torch.Tensor:
        others = [k for k in range(len(self._shape)) if k != n]
        removed = max(others, key=self._shape.__getitem__)
        # A factor that was just used serves again, unless its mode is too small to save much.
        for k in others:
            if (
                self._last
                and factors[k] is self._last[0]
                and 4 * self._shape[k] > self._shape[removed]
            ):
                removed = k
        if self._last is None or self._last[0] is not factors[removed]:
            self._last = factors[removed], product(self._unfolded(removed), factors[removed].conj())
        left = [k for k in range(len(self._shape)) if k != removed]
        partial = self._last[1].unflatten(1, [self._shape[k] for k in left])  # (B, modes…, r)
        for k in reversed(left):
            if k != n:
                axis = left.index(k) + 1
                shape = [1] * partial.dim()
                shape[0], shape[axis], shape[-1] = factors[k].shape
                partial = (partial * factors[k].conj().reshape(shape)).sum(axis)
        return partial


def ridged(gram: torch.Tensor, ridge: torch.Tensor) -> torch.Tensor:
    """`gram` with its diagonal raised by the fraction `ridge`, and never singular."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    floor = 4 * torch.finfo(gram.dtype).eps
    amount = (ridge[..., None] + floor) * diagonal + floor * mean_diagonal(gram)[..., 0]
    return gram + torch.diag_embed(amount + tiny(gram) ** 0.5)


def _solve_right(gram: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
    """`target @ gram⁻¹`. Cholesky takes half the time of LU, which pays at high ranks."""
    if gram.shape[-1] >= _HIGH_RANK and gram.is_cpu:
        root, failed = cholesky_ex(gram)
        if not bool(failed.any()):
            return _lapack.cholesky_solve(target.mH, root).mH
    return _lapack.solve_ex(gram, target, left=False).result


def _sweep(
    against: Against, factors: Factors, error: torch.Tensor, relaxation: float
) -> tuple[Factors, torch.Tensor]:
    """Solve for each factor in turn. The data has unit norm, and `error` is the squared one."""
    factors = list(factors)
    grams = [product(f.mT, f.conj()) for f in factors]
    for n in range(len(factors)):
        gram = functools.reduce(torch.mul, grams[:n] + grams[n + 1 :])
        target = against(factors, n)
        solved = _solve_right(ridged(gram, RIDGE * error), target)
        if relaxation != 1:
            factors[n] = factors[n].lerp(solved, relaxation)
        else:
            factors[n] = solved if n == len(factors) - 1 else _unit(solved)
        grams[n] = product(factors[n].mT, factors[n].conj())
    overlap = (target * factors[-1].conj()).real.sum((1, 2))
    return factors, (1 - 2 * overlap + (gram * grams[-1]).real.sum((1, 2))).clamp(0, 1)


def balanced(factors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """The same components, with each one's norm spread evenly over its factors."""
    norms = [f.detach().norm(dim=-2, keepdim=True).clamp_min(tiny(f) ** 0.5) for f in factors]
    mean = torch.stack(norms).log().mean(0).exp()
    return [f * (mean / size) for f, size in zip(factors, norms, strict=True)]


def cp_als(
    data: torch.Tensor,
    rank: int,
    max_iter: int = 500,
    tol: float = 1e-4,
    weights: Sequence[ModeWeight] = (),
    relaxation: float = 1.0,
    start: Factors | None = None,
) -> list[torch.Tensor]:
    """Factors (B, i, r), with `r` the smaller of `rank` and `max_cp_rank`.

    A member of the batch stops once a sweep lowers its error by less than the fraction `tol`. Each
    update goes `relaxation` times as far as its solution; below 2, that still lowers the error.
    """
    data = whiten_modes(data, weights)
    shape = data.shape[1:]
    scale = norm(data).clamp_min(tiny(data))
    data = data / scale.reshape(-1, *[1] * len(shape))
    rank = min(rank, max_cp_rank(shape))
    is_direct = len(shape) < 3 or rank == max_cp_rank(shape)
    factors = _orthogonal_terms(data.detach(), rank) if start is None or is_direct else start
    if len(shape) == 1:
        factors = [data.unsqueeze(-1)]
    elif len(shape) == 2 and tracks_gradient(data):
        basis = leading_subspace(data, rank)
        factors = [basis, data.mT @ basis.conj()]
    elif is_direct:
        # These terms are optimal. Projecting onto them once more brings in the gradient.
        n = max(range(len(shape)), key=lambda k: (shape[k], k))
        factors[n] = DenseData(data)(factors, n)
    else:

        def residual(current: Factors) -> torch.Tensor:
            # The sweep's own estimate cancels to noise long before a good fit has converged.
            return norm(product(current[0], khatri_rao(current[1:]).mT) - data.flatten(2))

        # A gradient settles only as the sweeps do, so they must have some way to go.
        factors = perturbed(factors, 0.1 * (start is None or tracks_gradient(data)))
        first = float(start is None)  # The penalty must not push a good start away.
        factors = iterate(DenseData(data), factors, max_iter, tol, residual, relaxation, first)
    for n, weight in enumerate(weights):
        factors[n] = weight.unwhiten(factors[n])
    return [f * scale[:, None, None] ** (1 / len(shape)) for f in balanced(factors)]


def iterate(
    against: Against,
    factors: Factors,
    max_iter: int,
    tol: float,
    residual: Callable[[Factors], torch.Tensor] | None = None,
    relaxation: float = 1.0,
    first_error: float = 1.0,
) -> Factors:
    """ALS on data of unit norm. Without `residual`, progress is read off the sweeps themselves."""
    error = factors[0].real.new_full((len(factors[0]),), first_error)
    checked = torch.full_like(error, math.inf)
    running = torch.ones_like(error, dtype=torch.bool)
    for step in range(1, max_iter + 1):
        # The first sweeps find the scale, and the last one settles.
        updated, error = _sweep(against, factors, error, relaxation if 2 < step < max_iter else 1)
        moving = running[:, None, None]
        if len(running) > 1:
            updated = [torch.where(moving, a, b) for a, b in zip(updated, factors, strict=True)]
        factors = updated
        if step % _CHECK_EVERY == 0 and step < max_iter:
            with untracked():
                latest = error.sqrt() if residual is None else residual(factors)
            running = running & (latest < checked * (1 - tol * _CHECK_EVERY))
            running, checked = running & (latest > 20 * torch.finfo(latest.dtype).eps), latest
            if not bool(running.any()):
                break
    return factors


def fewer_terms(terms: Sequence[torch.Tensor], rank: int, max_iter: int = 200) -> Factors:
    """A CP fit of lower rank to the CP tensor with factors `terms`, which is never expanded."""
    wide = [widened(f) for f in balanced(terms)]
    total = torch.stack([f.mT @ f.conj() for f in wide]).prod(0).sum((1, 2)).real
    scale = total.clamp_min(tiny(total) ** 0.5)[:, None, None] ** (0.5 / len(wide))
    wide = [f / scale for f in wide]

    def against(factors: Factors, n: int) -> torch.Tensor:
        pairs = (
            f.mT @ g.conj() for k, (f, g) in enumerate(zip(wide, factors, strict=True)) if k != n
        )
        return wide[n] @ torch.stack(list(pairs)).prod(0)

    largest = wide[0].norm(dim=1, keepdim=True).topk(rank).indices
    start = perturbed([f.take_along_dim(largest, 2) for f in wide], 0.01)
    fitted = balanced(iterate(against, start, max_iter, 1e-4))
    return [(f * scale).to(terms[0].dtype) for f in fitted]
