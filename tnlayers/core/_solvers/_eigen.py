"""`eigsh`: the lowest eigenpairs of a Hermitian TT matrix.

All vectors share their cores but one, which the sweep carries along (Dolgov et al., 2014).
"""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch

from tnlayers.core._fit import feasible_tt_ranks
from tnlayers.core._kernels import (
    _checks,
    _sweeps,
    change_of,
    exact_to,
    gather_members,
    gaussian,
    round_chain,
    tracks_gradient,
    untracked,
    widened,
    working,
)
from tnlayers.core._operations import dot, relative_error
from tnlayers.core._solvers._linear import Limits, residual_size
from tnlayers.core._solvers._local import LocalMatrix, lowest
from tnlayers.core._solvers._sweep import (
    PATIENCE,
    Cores,
    applied,
    enriched,
    matrix_cores,
    orthogonal_from_the_right,
    projected,
    right_projections,
    roots_of,
    square_matrix,
    sufficient_basis,
    turned,
)
from tnlayers.core._tensor import Tensor

_FIRST_RANK = 4


class _BlockAmen:
    """The first of the cores `x` is a stack (k, 1, n, s), with one core for each vector."""

    def __init__(self, matrix: Cores, count: int, rmax: int, seed: int) -> None:
        sizes, generator = [core.shape[1] for core in matrix], torch.Generator().manual_seed(seed)
        wanted = [max(min(_FIRST_RANK, rmax), count)] * (len(sizes) - 1)
        ranks = 1, *feasible_tt_ranks([count * sizes[0], *sizes[1:]], wanted), 1
        shapes = zip(ranks, sizes, ranks[1:], strict=False)
        self.x = orthogonal_from_the_right([gaussian(own, matrix[0], generator) for own in shapes])
        self.matrix, self._matrices = matrix, right_projections(matrix, self.x)
        self.x[0] = gaussian((count, *self.x[0].shape), matrix[0], generator)
        self.is_mirrored = False

    def sweep(self, allowed: float, rmax: int) -> torch.Tensor:
        """Returns the eigenvalues."""
        roots = roots_of(applied(self.matrix, [self.x[0][0], *self.x[1:]]))
        for n, core in enumerate(self.matrix):
            local = LocalMatrix(self._matrices[n], core, self._matrices[n + 1])
            values, self.x[n] = lowest(local, self.x[n], allowed / 4)
            if n < len(roots):
                block = self.x[n].flatten(1, 2)  # (k, r·n, s)
                basis = self._next_basis(local, values, n, allowed, rmax)
                residual = (local.half(self.x[n]) @ roots[n]).transpose(0, 1).flatten(1)
                basis = enriched(basis, residual, rmax)
                self.x[n + 1] = torch.tensordot(basis.mH @ block, self.x[n + 1], 1)
                self.x[n] = basis.unflatten(0, local.shape[:2])
                self._matrices[n + 1] = projected(self._matrices[n], core, self.x[n])
        self.x = [self.x[-1].transpose(1, 3), *turned(self.x[:-1])]
        self.matrix, self._matrices = turned(self.matrix), self._matrices[::-1]
        self.is_mirrored = not self.is_mirrored
        return values

    def _next_basis(
        self, local: LocalMatrix, values: torch.Tensor, n: int, allowed: float, rmax: int
    ) -> torch.Tensor:
        def gap(unfolded: torch.Tensor) -> float:
            x = unfolded.unflatten(1, (len(values), -1)).transpose(0, 1).reshape(self.x[n].shape)
            # Against the uncut vectors, since zero would be an eigenvector too.
            gaps = local(x) - values[:, None, None, None] * x
            lost = (x - self.x[n]).flatten(1).norm(dim=1).max()
            return float(gaps.flatten(1).norm(dim=1).max()) if float(lost) < 0.1 else math.inf

        unfolded = self.x[n].flatten(1, 2).transpose(0, 1).flatten(1)
        allowed = max(allowed, 1.5 * gap(unfolded))
        # The next problem needs room for all the vectors.
        least = math.ceil(len(values) / math.prod(self.x[n + 1].shape[1:]))
        return sufficient_basis(unfolded, lambda x: gap(x) <= allowed, least, rmax)

    def vectors(self) -> list[Cores]:
        chains = [[first, *self.x[1:]] for first in self.x[0]]
        return [turned(chain) if self.is_mirrored else chain for chain in chains]


def _one(
    matrix: Cores, count: int, limits: Limits, seed: int
) -> tuple[torch.Tensor, list[Cores], float]:
    """The eigenvalues, their vectors with a batch axis, and the largest relative residual."""
    sizes = [core.shape[1] for core in matrix]
    value, log_scale = _sweeps.scaled_norm([core.flatten(1, 2)[None] for core in matrix])
    typical = float(value * (log_scale - math.log(math.prod(sizes)) / 2).exp()) or 1.0

    def error(x: Cores, value: torch.Tensor) -> float:
        return residual_size(matrix, x, [value * x[0], *x[1:]]) / max(typical, abs(float(value)))

    state = _BlockAmen(matrix, count, limits.rmax, seed)
    allowed, least, stalled = limits.eps * typical / math.sqrt(len(sizes)), math.inf, 0
    for step in range(2 * limits.max_iter):
        values, vectors = state.sweep(allowed, limits.rmax), state.vectors()
        worst = max(map(error, vectors, values))
        stalled, least = 0 if worst < 0.9 * least else stalled + 1, min(least, worst)
        # A first sweep may end on a higher eigenvector, which then has no residual either.
        if (worst <= 0.9 * limits.eps and step) or stalled >= PATIENCE:
            break
        if stalled and least < 30 * limits.eps:
            allowed /= 3

    def trimmed(x: Cores, value: torch.Tensor) -> Cores:
        for digits in range(8):
            cut = round_chain([c[None] for c in x], [None] * (len(x) - 1), limits.eps / 10**digits)
            if error([core[0] for core in cut], value) <= max(limits.eps, 1.01 * worst):
                break
        return cut

    return values, list(map(trimmed, vectors, values)), worst


def _require_hermitian(matrix: Any) -> None:
    adjoint = matrix.T.flatten()._map(lambda node: node.conj().resolve_conj())
    gap = float(relative_error(matrix.flatten(), adjoint).max())
    if gap > 10 * torch.finfo(matrix.dtype).eps ** 0.5:
        raise ValueError(
            f"eigsh needs a symmetric or Hermitian matrix, and this one differs from its adjoint "
            f"by {gap:.2g} of its norm"
        )


def eigsh(
    matrix: Any,
    k: int = 1,
    eps: float | None = None,
    *,
    rmax: int = 256,
    max_iter: int = 30,
    seed: int = 0,
) -> tuple[torch.Tensor, list[Tensor]]:
    """The `k` lowest eigenvalues of a Hermitian matrix, rising, and a list of their unit vectors.

    For the highest, pass `-matrix`. Like any sweep over cores, it can settle on higher eigenvalues
    if the matrix hardly couples its modes' entries, as a diagonal one does. The values have a
    gradient, and the vectors have none. A warning gives the residual if that stays above `eps`.

    >>> from tnlayers.core import TTMatrix, kron
    >>> A = TTMatrix(torch.tensor([[2.0, 1.0], [1.0, 2.0]]), input_dims=[2], output_dims=[2])
    >>> eigsh(kron(A, A, A), k=2)[0].round()
    tensor([1., 3.])

    Args:
        matrix: a `TTMatrix` or a `CPMatrix`. For a batch, the values are (B, k).
        eps: bound on `‖matrix @ x − λ x‖`, relative to the larger of `|λ|` and the root mean square
            of all eigenvalues; by default 1e-8, or 1e-5 in single precision.
        rmax: the largest TT rank.
        max_iter: the most sweeps, each there and back.
        seed: of the random start. The global random state is left alone.
    """
    sizes, flat = square_matrix(matrix).input_dims, matrix.flatten()
    if _checks.count(k, "k") > math.prod(sizes):
        raise ValueError(f"k={k} is more than the {math.prod(sizes)} rows of the matrix")
    if _checks.tolerance(eps, "eps") is None:
        eps = 1e-8 if flat.dtype.to_real() == torch.float64 else 1e-5
    limits = Limits(eps or 1e-300, _checks.count(rmax, "rmax"), _checks.count(max_iter, "max_iter"))
    with untracked():
        _require_hermitian(matrix)
        cores = [widened(working(core.detach())) for core in matrix_cores(flat._absorbed(), sizes)]
        found = [_one([core[b] for core in cores], k, limits, seed) for b in range(len(cores[0]))]
    if not (worst := max(error for *_, error in found)) <= limits.eps:
        warnings.warn(
            f"eigsh stopped at a relative residual of {worst:.3g}, above eps={eps:g}; raise rmax "
            "or max_iter, or loosen eps",
            stacklevel=2,
        )
    values = torch.stack([own for own, *_ in found]).to(flat.dtype.to_real())
    chains = (gather_members([([b], own[1][j]) for b, own in enumerate(found)]) for j in range(k))
    vectors = [flat._like(chain).to(flat.dtype) for chain in chains]
    values = flat._unbatched(values)
    if tracks_gradient(*matrix.cores):
        # An eigenvalue changes as the Rayleigh quotient of its vector does.
        quotients = torch.stack([dot(x, matrix @ x).real for x in vectors], -1)
        values = exact_to(1, values + change_of(quotients), matrix.cores, "an eigenvalue")
        if any(core.requires_grad for core in matrix.cores):
            for x in vectors:
                x.cores[0] = exact_to(0, x.cores[0], matrix.cores, "an eigenvector")
    return values, vectors
