"""`solve`: a linear system whose matrix and right-hand side are tensor trains."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import torch

from tnlayers.core._kernels import (
    _checks,
    _multiply,
    _sweeps,
    as_tt,
    exact_to,
    gather_members,
    round_chain,
    spread,
    tracks_gradient,
    untracked,
    widened,
    working,
)
from tnlayers.core._operations import alike, require_tensor, total
from tnlayers.core._solvers._local import LocalMatrix, solved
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
from tnlayers.core.riemannian import _Frame as Frame


class Limits(NamedTuple):
    eps: float
    rmax: int
    max_iter: int


def _residual(matrix: Cores, x: Cores, b: Cores) -> Cores:
    """`A x − b`, with a batch axis. On each bond, the product's part comes first."""
    negated = [-b[0][None], *(core[None] for core in b[1:])]
    parts = [Tensor._of(own, None, batch=True) for own in (applied(matrix, x), negated)]
    return total(parts).cores


def _log_norm(chain: Cores) -> float:
    value, log_scale = _sweeps.scaled_norm(chain)
    return float(value.log() + log_scale)


def residual_size(matrix: Cores, x: Cores, b: Cores) -> float:
    return math.exp(min(_log_norm(_residual(matrix, x, b)), 700))


class _Amen:
    """One system, whose `b` has unit norm."""

    def __init__(self, matrix: Cores, b: Cores, start: Cores) -> None:
        self.matrix, self.b, self.x = matrix, b, orthogonal_from_the_right(start)
        self.x[0] = torch.zeros_like(self.x[0])  # Only its bases count, since its scale is lost.
        self.is_mirrored = False
        # At each bond, the matrix and `b` on the bases of the side that the sweep is not on.
        self._matrices, self._sides = right_projections(matrix, self.x), [b[0].new_ones(1, 1)]
        for core, basis in zip(turned(b)[:-1], turned(self.x), strict=False):
            self._sides.append(
                basis.flatten(0, 1).mH @ (self._sides[-1] @ core.flatten(1)).view(-1, core.shape[2])
            )
        self._sides = [self._sides[0], *self._sides[::-1]]

    def sweep(self, tolerance: float, rmax: int) -> None:
        roots = roots_of(_residual(self.matrix, self.x, self.b))
        for n, core in enumerate(self.matrix):
            local = LocalMatrix(self._matrices[n], core, self._matrices[n + 1])
            half = (self._sides[n] @ self.b[n].flatten(1)).view(-1, self.b[n].shape[2])
            rhs = (half @ self._sides[n + 1].mT).view(local.shape)
            allowed = tolerance * float(rhs.norm())
            self.x[n] = solved(local, rhs, self.x[n], allowed / 4)
            if n < len(roots):
                basis = self._next_basis(local, rhs, n, allowed, rmax)
                kept = (basis @ (basis.mH @ self.x[n].flatten(0, 1))).view(local.shape)
                basis = enriched(basis, torch.cat([local.half(kept), -half], 1) @ roots[n], rmax)
                self.x[n + 1] = torch.tensordot(basis.mH @ kept.flatten(0, 1), self.x[n + 1], 1)
                self.x[n] = basis.unflatten(0, local.shape[:2])
                self._matrices[n + 1] = projected(self._matrices[n], core, self.x[n])
                self._sides[n + 1] = basis.mH @ half
        self.matrix, self.b, self.x = turned(self.matrix), turned(self.b), turned(self.x)
        self._matrices, self._sides = self._matrices[::-1], self._sides[::-1]
        self.is_mirrored = not self.is_mirrored

    def _next_basis(
        self, local: LocalMatrix, rhs: torch.Tensor, n: int, allowed: float, rmax: int
    ) -> torch.Tensor:
        """The cut is judged by the residual that it leaves, and not by the error of the core."""
        allowed = max(allowed, 1.5 * float((local(self.x[n]) - rhs).norm()))

        def is_enough(x: torch.Tensor) -> bool:
            return float((local(x.view(local.shape)) - rhs).norm()) <= allowed

        return sufficient_basis(self.x[n].flatten(0, 1), is_enough, 1, rmax)

    def solution(self) -> Cores:
        return turned(self.x) if self.is_mirrored else list(self.x)


def _one(matrix: Cores, b: Cores, start: Cores | None, limits: Limits) -> Cores:
    """The solution of one system, in cores with a batch axis."""
    bonds, chain = len(b) - 1, [core[None] for core in b]
    if (log_size := _log_norm(chain)) == -math.inf:
        return [core.new_zeros(1, 1, core.shape[1], 1) for core in b]
    log_scale = b[0].real.new_tensor([log_size])
    chain = spread(round_chain(chain, [None] * bonds, limits.eps / 100), -log_scale)
    b = [core[0] for core in chain]
    start = start or [core[0] for core in round_chain(chain, [min(4, limits.rmax)] * bonds, None)]
    state, tolerance = _Amen(matrix, b, start), limits.eps / math.sqrt(len(b))
    best, least, stalled = state.solution(), math.inf, 0
    for _ in range(2 * limits.max_iter):
        state.sweep(tolerance, limits.rmax)
        error = residual_size(matrix, state.solution(), b)
        stalled = 0 if error < 0.9 * least else stalled + 1
        if error < least:
            best, least = state.solution(), error
        if least <= 0.9 * limits.eps or stalled >= PATIENCE:
            break
        if stalled and least < 30 * limits.eps:  # The cuts are what holds it up.
            tolerance /= 3
    # The last enrichment has left ranks that the solution may not need.
    for digits in range(8):
        x = round_chain([core[None] for core in best], [None] * bonds, limits.eps / 10**digits)
        if residual_size(matrix, [core[0] for core in x], b) <= max(
            0.95 * limits.eps, 1.01 * least
        ):
            break
    return spread(x, log_scale)


def _each(matrix: Cores, b: Cores, start: Cores | None, limits: Limits, what: str) -> Cores:
    """All members in turn, in double precision. The result is judged in the precision of `b`."""
    dtype, found, errors = b[0].dtype, [], []
    for k in range(len(b[0])):
        A, rhs, x = (
            [widened(working(core[k])) for core in own] for own in (matrix, b, start or ())
        )
        x = [core.to(dtype) for core in _one(A, rhs, x or None, limits)]
        gap = _log_norm(_residual(A, [core[0].to(rhs[0].dtype) for core in x], rhs))
        size = _log_norm([core[None] for core in rhs])
        errors.append(0.0 if gap == -math.inf else math.exp(min(gap - size, 700)))
        found.append(([k], x))
    if missed := [k for k, error in enumerate(errors) if not error <= limits.eps]:
        ranks = max(core.shape[3] for core in found[missed[0]][1])
        warnings.warn(
            f"{what} stopped at a relative residual of {max(errors[k] for k in missed):.3g}, above "
            f"eps={limits.eps:g}, with ranks up to {ranks}; raise rmax or max_iter, or loosen eps. "
            "A singular or indefinite matrix, or single precision, may also be the cause",
            stacklevel=3,
        )
    return gather_members(found)


class _Solve(torch.autograd.Function):
    """Its gradient takes one more solve, with the adjoint matrix."""

    @staticmethod
    def forward(limits: Limits, start: Any, *cores: torch.Tensor) -> tuple[torch.Tensor, ...]:
        count = len(cores) // 2
        return tuple(_each(list(cores[:count]), list(cores[count:]), start, limits, "solve"))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.limits = inputs[0]
        ctx.save_for_backward(*inputs[2:], *output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise NotImplementedError("solve has no forward derivative; use reverse mode")

    @staticmethod
    def backward(ctx: Any, *pulls: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        count, saved = len(pulls), ctx.saved_tensors
        with untracked():
            x = [widened(working(core.detach())) for core in saved[2 * count :]]
            frame = Frame(x)
            pull = frame.chain(frame.from_core_gradients([own.to(x[0].dtype) for own in pulls]))
            adjoint = [
                core.detach().transpose(2, 3).conj().to(x[0].dtype) for core in saved[:count]
            ]
            weights = _each(adjoint, pull, None, ctx.limits, "the gradient of solve")

        def residual(*given: torch.Tensor) -> torch.Tensor:
            """Its product with the weights changes with the inputs as the loss does."""
            given = tuple(own.to(x[0].dtype) for own in given)
            pairs = zip(given, x, strict=False)
            image = [_multiply.node_matmul(a.flatten(2, 3), b, b.shape[2]) for a, b in pairs]
            against = [own.conj() for own in weights]
            sums = [_sweeps.sum_of_products([against, own]) for own in (given[count:], image)]
            return (sums[0] - sums[1]).real.sum()

        inputs = saved[: 2 * count]
        found = torch.func.grad(residual, tuple(range(2 * count)))(
            *(own.detach() for own in inputs)
        )
        return (
            None,
            None,
            *(exact_to(0, own, [*inputs, *pulls], "the gradient of solve") for own in found),
        )


def solve(
    matrix: Any,
    b: Tensor,
    eps: float | None = None,
    *,
    x0: Tensor | None = None,
    rmax: int = 256,
    max_iter: int = 30,
) -> Tensor:
    """The TT `x` with `matrix @ x = b`, by AMEn. It finds the ranks that it needs.

    It suits a matrix that is definite or nearly so, as those of elliptic equations are. A warning
    gives the residual if that stays above `eps`.

    >>> from tnlayers.core import diag, dist, ones
    >>> b = ones([8] * 6, dtype=torch.float64)
    >>> x = solve(diag(4 * b), b, eps=1e-8)
    >>> bool(dist(x, b / 4) < 1e-6)
    True

    Args:
        matrix: a `TTMatrix` or a `CPMatrix` whose rows and columns both have the modes of `b`.
        eps: bound on `‖matrix @ x − b‖ / ‖b‖`; by default 1e-6, or 1e-4 in single precision.
        x0: a guess, from whose bases the first sweep starts.
        rmax: the largest TT rank.
        max_iter: the most sweeps, each there and back.
    """
    sizes = square_matrix(matrix).input_dims
    given = [require_tensor(b, "b"), *([] if x0 is None else [require_tensor(x0, "x0").detach()])]
    for name, t in zip(("b", "x0"), given, strict=False):
        if tuple(t._modes) != sizes:
            raise ValueError(f"{name} must have the matrix's modes {sizes}, got {tuple(t._modes)}")
        for node in t.nodes():
            _checks.require_finite(node, name)
    flat, b, *start = alike([matrix.flatten(), *given])
    if _checks.tolerance(eps, "eps") is None:
        eps = 1e-6 if b.dtype.to_real() == torch.float64 else 1e-4
    limits = Limits(eps or 1e-300, _checks.count(rmax, "rmax"), _checks.count(max_iter, "max_iter"))
    cores, rhs = matrix_cores(flat._absorbed(), sizes), as_tt(b._absorbed())
    guess = as_tt(start[0]._absorbed()) if start else None
    if tracks_gradient(*cores, *rhs):
        return b._like(_Solve.apply(limits, guess, *cores, *rhs))
    return b._like(_each(cores, rhs, guess, limits, "solve"))
