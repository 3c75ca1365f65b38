"""The small problem at one core: a TT matrix between the bases to its left and to its right.

Nothing here has a batch axis. A vector is a core (r, n, s), or a stack (k, r, n, s) of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch

from tnlayers.core._kernels import _lapack, tiny

Map = Callable[[torch.Tensor], torch.Tensor]

MOST_DIRECT = 400  # unknowns, up to which a dense factorization is the fastest
MOST_DENSE = 3000  # and up to which it is the last resort
_RESTART, _CYCLES = 40, 5
_EIGEN_STEPS = 100


class LocalMatrix:
    """`left` (R, r, r) and `right` (S, s, s) hold rows before columns; `core` is (R, n, n, S)."""

    def __init__(self, left: torch.Tensor, core: torch.Tensor, right: torch.Tensor) -> None:
        self.left, self.core, self.right = left, core, right
        self.shape = left.shape[1], core.shape[1], right.shape[1]
        self.size = math.prod(self.shape)
        self._first = left.transpose(0, 1).flatten(0, 1)  # (r·R, r)
        self._middle = core.permute(1, 3, 0, 2).flatten(2).flatten(0, 1)  # (n·S, R·n)

    def half(self, x: torch.Tensor) -> torch.Tensor:
        """The product without `right`: (…, r·n, S·s)."""
        (r, n, s), lead = self.shape, x.shape[:-3]
        state = (self._first @ x.flatten(-2)).reshape(*lead, r, -1, s)
        return (self._middle @ state).reshape(*lead, r * n, -1)

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        return (self.half(x) @ self.right.mT.flatten(0, 1)).reshape(x.shape)

    def dense(self) -> torch.Tensor:
        pair = torch.einsum("apq,aijb->piqjb", self.left, self.core)
        return torch.einsum("piqjb,bst->pisqjt", pair, self.right).reshape(self.size, self.size)

    def kronecker_sum(self) -> tuple[torch.Tensor, Map, Map]:
        """The nearest Hermitian `L ⊗ I ⊗ I + I ⊗ M ⊗ I + I ⊗ I ⊗ R`. A Laplacian is one.

        Returns its eigenvalues (r, n, s), and the maps to and from its eigenvectors.
        """
        before, after = (own.diagonal(0, 1, 2).mean(1) for own in (self.left, self.right))
        within = self.core.diagonal(0, 1, 2).mean(2)  # (R, S)
        parts = (
            torch.einsum("apq,a->pq", self.left, within @ after),
            torch.einsum("a,aijb->ijb", before, self.core) @ after,
            torch.einsum("b,bst->st", before @ within, self.right),
        )
        (a, A), (b, B), (c, C) = (_lapack.eigh((own + own.mH) / 2) for own in parts)

        def turned(A: torch.Tensor, B: torch.Tensor, C: torch.Tensor) -> Map:
            return lambda x: B @ (A @ x.flatten(-2)).reshape(x.shape) @ C.mT

        # Each part holds the mean of the whole.
        values = a[:, None, None] + b[:, None] + c - 2 * a.mean()
        return values, turned(A.mH, B.mH, C.mH), turned(A, B, C)


def _gmres(matrix: Map, rhs: torch.Tensor, allowed: float) -> torch.Tensor:
    """One cycle from zero, on a flat vector."""
    size = rhs.norm()
    basis, upper = rhs.new_zeros(_RESTART + 1, len(rhs)), rhs.new_zeros(_RESTART + 1, _RESTART)
    basis[0] = rhs / size
    for k in range(1, _RESTART + 1):
        new = matrix(basis[k - 1])
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal.
            overlaps = (basis[:k] @ new.conj()).conj()
            new = new - overlaps @ basis[:k]
            upper[:k, k - 1] += overlaps
        upper[k, k - 1] = length = new.norm()
        basis[k] = new / length.clamp_min(tiny(new))
        if k < 4 or k % 4 == 0 or k == _RESTART:
            Q, R = _lapack.qr(upper[: k + 1, :k], mode="complete")
            if not float(size * Q[0, k].abs()) > allowed:
                break
    weights = _lapack.solve_triangular(R[:k], size * Q[:1, :k].mH, upper=True)
    return weights[:, 0] @ basis[:k]


def _by_factorization(matrix: LocalMatrix, rhs: torch.Tensor) -> torch.Tensor:
    return _lapack.solve_ex(matrix.dense(), rhs.flatten()).result.reshape(rhs.shape)


def _by_iteration(matrix: LocalMatrix, rhs: torch.Tensor, allowed: float) -> torch.Tensor:
    values, there, back = matrix.kronecker_sum()
    is_definite = bool(values.min() * values.max() > 0)

    def preconditioned(x: torch.Tensor) -> torch.Tensor:
        return back(there(x.view(rhs.shape)) / values) if is_definite else x.view(rhs.shape)

    x, gap = torch.zeros_like(rhs), rhs
    for _ in range(_CYCLES):
        found = _gmres(lambda v: matrix(preconditioned(v)).flatten(), gap.flatten(), allowed)
        x = x + preconditioned(found)
        if float((gap := rhs - matrix(x)).norm()) <= allowed:
            return x
    return _by_factorization(matrix, rhs) if matrix.size <= MOST_DENSE else x


def solved(matrix: LocalMatrix, rhs: torch.Tensor, x: torch.Tensor, allowed: float) -> torch.Tensor:
    """`x`, improved until its residual is within `allowed`; or as it is, if that is the better."""
    gap = rhs - matrix(x)
    if (before := float(gap.norm())) <= allowed:
        return x
    if matrix.size <= MOST_DIRECT:
        step = _by_factorization(matrix, gap)
    else:
        step = _by_iteration(matrix, gap, allowed)
    return x + step if float((gap - matrix(step)).norm()) < before else x


def lowest(
    matrix: LocalMatrix, x: torch.Tensor, allowed: float
) -> tuple[torch.Tensor, torch.Tensor]:
    """As many of the lowest eigenpairs as `x` has vectors, by LOBPCG (Knyazev, 2001) from those."""
    count, shape = len(x), x.shape
    if matrix.size <= max(MOST_DIRECT // 2, 5 * count):
        values, vectors = _lapack.eigh(matrix.dense())
        return values[:count], vectors[:, :count].mT.reshape(shape)
    model, there, back = matrix.kronecker_sum()
    # Shifted to below its least eigenvalue, by the spread of those that are wanted.
    least = model.flatten().topk(count + 1, largest=False).values
    model = model - least[0] + (least[-1] - least[0]).maximum(1e-6 * (model.max() - least[0]))
    model = torch.where(model > 0, model, 1)
    space = current = x.flatten(1)
    for step in range(_EIGEN_STEPS):
        basis = _lapack.qr(space.mT).Q.mT
        images = matrix(basis.reshape(-1, *shape[1:])).flatten(1)
        values, mixes = _lapack.eigh(basis.conj() @ images.mT)
        values, mixes = values[:count], mixes[:, :count].mT
        steps = [mixes[:, count:] @ basis[count:]] if step else []
        current = mixes @ basis
        gaps = mixes @ images - values[:, None] * current
        if float(gaps.norm(dim=1).max()) <= allowed:
            break
        space = torch.cat([current, back(there(gaps.view(shape)) / model).flatten(1), *steps])
    return values, current.reshape(shape)
