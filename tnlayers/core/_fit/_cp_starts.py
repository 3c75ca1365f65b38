"""Where a CP fit of a user's data starts, and the best of several fits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch

from tnlayers.core._fit._cp import Factors, balanced, cp_als, max_cp_rank, perturbed
from tnlayers.core._kernels import (
    _checks,
    _lapack,
    gaussian,
    is_cp,
    khatri_rao,
    leading_subspace,
    left_singular,
    norm,
    tiny,
    tracks_gradient,
    unfolding,
    untracked,
)

_TRIAL_SWEEPS = 5
_LARGEST_TERM = 100  # times the norm of the data


class Starts(NamedTuple):
    init: Any = None
    restarts: int = 0
    seed: int = 0

    def check(self) -> None:
        if not isinstance(self.init, list | None) and self.init not in ("svd", "random"):
            raise ValueError(f"init must be 'svd', 'random' or a CP Tensor, got {self.init!r}")
        if not _checks.is_count(self.restarts) or self.restarts < 0:
            raise ValueError(f"restarts must be a whole number from 0, got {self.restarts!r}")

    @property
    def is_usual(self) -> bool:
        return self.init is None and not self.restarts

    def each(self, data: torch.Tensor, rank: int) -> Iterator[Factors | None]:
        """First the start that was asked for, where `None` is the default; then random ones."""
        generator = torch.Generator().manual_seed(self.seed)

        def noise() -> Factors:
            draws = (gaussian((size, rank), data, generator) for size in data.shape[1:])
            return [own.expand(len(data), -1, -1) for own in draws]

        if isinstance(self.init, list):
            yield _given(self.init, data, rank)
        elif self.init == "svd":
            yield [singular_start(data, n, own) for n, own in enumerate(noise())]
        else:
            yield None if self.init is None else noise()
        for _ in range(self.restarts):
            yield noise()


def _given(nodes: Factors, data: torch.Tensor, rank: int) -> Factors:
    shapes, wanted = [tuple(own.shape[1:]) for own in nodes], [(n, rank) for n in data.shape[1:]]
    if not all(map(is_cp, nodes)) or shapes != wanted or len(nodes[0]) not in (1, len(data)):
        raise ValueError(f"init must have CP factors of the shapes {wanted}, got {shapes}")
    return [own.detach().to(data).expand(len(data), -1, -1) for own in nodes]


def singular_start(data: torch.Tensor, n: int, noise: torch.Tensor) -> torch.Tensor:
    """The leading singular vectors of mode `n`, and columns of `noise` where those run out."""
    vectors = left_singular(unfolding(data, n, batch=True))[0][..., : noise.shape[-1]]
    return torch.cat([vectors, noise[..., vectors.shape[-1] :]], -1)


def _algebraic(data: torch.Tensor, rank: int) -> Factors | None:
    """Two mixtures of slices share their eigenvectors (Leurgans, Ross and Abel, 1993)."""
    order = sorted(range(data.dim() - 1), key=lambda n: -data.shape[n + 1])
    data = data.permute(0, *(n + 1 for n in order))
    if rank < 2 or data.shape[2] < rank or data.shape[3] < 2:
        return None
    U, V = (leading_subspace(unfolding(data, n, batch=True), rank) for n in (0, 1))
    rest = U.mH @ data.flatten(2)  # (B, r, all other modes)
    slices = V.mH.unsqueeze(1) @ rest.unflatten(2, (data.shape[2], -1))  # (B, r, r, k)
    mixtures = left_singular(slices.flatten(1, 2).mT)[0][..., :2].conj()
    first, second = (slices @ mixtures.unsqueeze(1)).cpu().unbind(3)
    ratio = _lapack.solve_ex(first, second, left=False).result.nan_to_num(0, 0, 0)
    vectors = _lapack.eig(ratio).eigenvectors
    # Of a conjugate pair, which noise can give, this leaves two real vectors of the same span.
    vectors = (vectors if data.is_complex() else vectors.real + vectors.imag).to(data)
    rest = _lapack.solve_ex(vectors, rest).result.nan_to_num(0, 0, 0)
    factors = [U @ vectors]
    for size in data.shape[2:-1]:  # Each row of `rest` has rank 1.
        matrices = rest.unflatten(2, (size, -1))
        leading = left_singular(matrices)[0][..., :1]
        factors.append(leading[..., 0].mT)
        rest = (leading.mH @ matrices)[:, :, 0]
    factors.append(rest.mT)
    return [factors[order.index(n)] for n in range(len(order))]


def _errors(data: torch.Tensor, factors: Factors) -> torch.Tensor:
    fitted = factors[0] @ khatri_rao(factors[1:]).mT
    return (norm(fitted - data.flatten(2)) / norm(data).clamp_min(tiny(data))).nan_to_num(torch.inf)


def best_of(
    fits: Sequence[list[torch.Tensor]], errors: Callable[[Any], torch.Tensor]
) -> list[torch.Tensor]:
    """For each member, the nodes of the fit that has the least error."""
    if len(fits) == 1:
        return fits[0]
    with untracked():
        best = torch.stack([errors(fit) for fit in fits]).argmin(0)
    members = torch.arange(len(best), device=best.device)
    return [torch.stack(nodes)[best, members] for nodes in zip(*fits, strict=True)]


def _default_fit(data: torch.Tensor, rank: int, max_iter: int, tol: float) -> Factors:
    """From the better of two starts, after a few sweeps from each."""
    with untracked():
        scale = norm(data).clamp_min(tiny(data))
        unit = data.detach() / scale.reshape(-1, *[1] * (data.dim() - 1))
        start = _algebraic(unit, rank)
    if start is None:
        return cp_als(data, rank, max_iter, tol)
    with untracked():
        # A tensor that is only a limit of this rank has a solution of huge terms that cancel.
        sizes = torch.stack([own.norm(dim=1) for own in start]).prod(0).amax(1)
        errors = torch.where(sizes < _LARGEST_TERM, _errors(unit, start), torch.inf)
        is_near, is_exact = (errors < torch.finfo(data.dtype).eps ** p for p in (0.4, 0.75))
        if not bool(is_near.all()):
            sweeps, moved = min(_TRIAL_SWEEPS, max_iter), perturbed(start, 0.01)
            tried = [cp_als(unit, rank, sweeps, start=own) for own in (None, moved)]
            pairs = zip(start, best_of(tried, lambda fit: _errors(unit, fit)), strict=True)
            start = [torch.where(is_near[:, None, None], a, b) for a, b in pairs]
    if bool(is_exact.all()) and not tracks_gradient(data):
        return [own * scale[:, None, None] ** (1 / len(start)) for own in balanced(start)]
    return cp_als(data, rank, max_iter, tol, start=start)


def best_cp(
    data: torch.Tensor,
    rank: int,
    max_iter: int,
    tol: float,
    starts: Starts,
    solver: Callable[..., Factors] = cp_als,
) -> Factors:
    shape = data.shape[1:]
    if solver is cp_als and (len(shape) < 3 or rank >= max_cp_rank(shape)):
        return cp_als(data, rank, max_iter, tol)  # It has a direct solution.
    fits = [
        _default_fit(data, rank, max_iter, tol)
        if start is None and solver is cp_als
        else solver(data, rank, max_iter, tol, start=start)
        for start in starts.each(data, rank)
    ]
    return best_of(fits, lambda fit: _errors(data, fit))
