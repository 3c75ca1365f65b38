"""A point of the manifold in the two gauges that describe its tangent space (Holtz et al., 2012).

A tangent vector is `Σ_k U1 ⋯ U(k−1) δk V(k+1) ⋯ Vd`, where the `U` are left-orthogonal, the `V`
right-orthogonal, and each `δk` but the last is orthogonal to `Uk`. The terms are then orthogonal.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.core._fit import feasible_tt_ranks
from tnlayers.core._kernels import (
    _checks,
    _lapack,
    as_tt,
    boundary,
    from_left,
    from_right,
    mirrored,
    rescaled,
    round_to_ranks,
    scaled_by,
    working,
)
from tnlayers.core._matrix import CPMatrix, TTMatrix, _unflattened
from tnlayers.core._tensor import Tensor

Cores = list[torch.Tensor]


def _orthogonal(cores: Sequence[torch.Tensor]) -> tuple[Cores, Cores, list[torch.Tensor]]:
    """Left-orthogonal cores, and for each the scaled triangle it passes on and that scale's log."""
    result, rests, logs = [], [boundary(cores[0])], [cores[0].real.new_zeros(len(cores[0]))]
    for core in cores[:-1]:
        core = from_left(rests[-1], core)
        basis, rest = _lapack.qr(core.flatten(1, 2))
        rest, log_scale = rescaled(rest)
        result.append(basis.unflatten(1, core.shape[1:3]))
        rests.append(rest)
        logs.append(logs[-1] + log_scale)
    return [*result, scaled_by(from_left(rests[-1], cores[-1]), logs[-1])], rests, logs


class Frame:
    """`left[-1]` holds the point's norm, so that `left` is the point itself."""

    def __init__(self, cores: Sequence[torch.Tensor], like: Any = None) -> None:
        self.like, self.cores = like, list(cores)
        self.ranks = tuple(core.shape[3] for core in cores[:-1])
        allowed = feasible_tt_ranks([core.shape[2] for core in cores], self.ranks)
        if allowed != self.ranks:
            raise ValueError(
                f"the point is rank-deficient: its cores have ranks {self.ranks}, and its shape "
                f"carries only {allowed}. Round it first"
            )
        self.left, self._before, self._log_before = _orthogonal(cores)
        right, after, log_after = _orthogonal(mirrored(cores))
        self.right, self._after, self._log_after = mirrored(right), after[::-1], log_after[::-1]

    @classmethod
    def at(cls, x: Any) -> Frame:
        """The frame of a user's point, which is checked to lie on the manifold."""
        if not isinstance(x, Tensor | TTMatrix):
            raise TypeError(f"a point must be a Tensor or a TTMatrix, got {type(x).__name__}")
        cores = as_tt([working(node) for node in flat(x)._absorbed()])
        for core in cores:
            _checks.require_finite(core, "the point")
        frame = cls(cores, x)
        frame.require_full_rank()
        return frame

    def require_full_rank(self) -> None:
        for n, (before, after) in enumerate(zip(self._before[1:], self._after, strict=False)):
            values = _lapack.svdvals((before @ after.mT).detach())
            found = int((values > 10 * torch.finfo(values.dtype).eps * values[:, :1]).sum(1).min())
            if found < self.ranks[n]:
                raise ValueError(
                    f"the point is rank-deficient: between cores {n} and {n + 1} it has rank "
                    f"{found}, and not the {self.ranks[n]} of its cores, so it has no tangent "
                    "space there. Round it first, or add a little noise to its cores"
                )

    def wrap(self, cores: Sequence[torch.Tensor]) -> Any:
        """These cores as an object of the point's class."""
        result = Tensor._of([core.to(self.like.dtype) for core in cores], None, self.like.batch)
        if isinstance(self.like, Tensor):
            return result
        return _unflattened(result, self.like.input_dims, self.like.output_dims)

    def gauged(self, deltas: Sequence[torch.Tensor]) -> Cores:
        result = []
        for basis, delta in zip(self.left[:-1], deltas, strict=False):
            U, matrix = basis.flatten(1, 2), delta.flatten(1, 2)
            result.append((matrix - U @ (U.mH @ matrix)).reshape(delta.shape))
        return [*result, deltas[-1]]

    def chain(self, deltas: Sequence[torch.Tensor], plus_point: bool = False) -> Cores:
        """TT cores of twice the ranks for a tangent vector, or for the point plus it."""
        last = deltas[-1] + self.left[-1] if plus_point else deltas[-1]
        if len(deltas) == 1:
            return [last]
        cores = [torch.cat([deltas[0], self.left[0]], 3)]
        for U, V, delta in zip(self.left[1:-1], self.right[1:-1], deltas[1:-1], strict=True):
            rows = torch.cat([V, torch.zeros_like(V)], 3), torch.cat([delta, U], 3)
            cores.append(torch.cat(rows, 1))
        return [*cores, torch.cat([self.right[-1], last], 1)]

    def project(self, nodes: Sequence[torch.Tensor]) -> Cores:
        """The tangent part of the chain `nodes`."""
        after = [boundary(mirrored(nodes[-1:])[0]).mT]  # each (B, the chain's rank, the point's)
        for V, node in zip(self.right[:0:-1], nodes[:0:-1], strict=True):
            after.append(from_right(node, after[-1]).flatten(2) @ V.flatten(2).mH)
        before, deltas = boundary(nodes[0]), []
        for U, node, rest in zip(self.left, nodes, reversed(after), strict=True):
            half = from_left(before, node)
            deltas.append(from_right(half, rest))
            before = U.flatten(1, 2).mH @ half.flatten(1, 2)
        return self.gauged(deltas)

    def from_core_gradients(self, gradients: Sequence[torch.Tensor]) -> Cores:
        """The Riemannian gradient, from the plain gradients of the cores that made this frame."""
        deltas = []
        for n, gradient in enumerate(gradients):
            # A core sees the same subspaces as its δ does, in the bases that these triangles give.
            left, right = (_lapack.pinv(rest.mH) for rest in (self._before[n], self._after[n]))
            delta = from_right(from_left(left, gradient), right.mT)
            deltas.append(scaled_by(delta, -self._log_before[n] - self._log_after[n]))
        return self.gauged(deltas)

    def retract(self, deltas: Sequence[torch.Tensor]) -> Cores:
        return round_to_ranks(self.chain(deltas, plus_point=True), self.ranks)

    def in_same_gauge(self, cores: Sequence[torch.Tensor]) -> Cores:
        """The cores of a nearby point, changed to lie as near to this point's as the points do."""
        result, turn = [], boundary(cores[0])
        for n, core in enumerate(_orthogonal(cores)[0]):
            core, log_scale = from_left(turn, core), -self._log_before[n]
            if n + 1 < len(cores):
                # The rotation of the bond that brings the two bases nearest (Procrustes).
                U, _, Vh = _lapack.svd(core.flatten(1, 2).mH @ self.left[n].flatten(1, 2))
                turn, log_scale = (U @ Vh).mH, log_scale + self._log_before[n + 1]
                core = from_right(core, U @ Vh @ self._before[n + 1])
            result.append(scaled_by(from_left(_lapack.inv(self._before[n]), core), log_scale))
        return result


def flat(x: Any) -> Any:
    return x.flatten() if isinstance(x, TTMatrix | CPMatrix) else x


def inner(a: Sequence[torch.Tensor], b: Sequence[torch.Tensor]) -> torch.Tensor:
    """Of two tangent vectors in one frame: (B,)."""
    products = (torch.linalg.vecdot(x.flatten(1), y.flatten(1)) for x, y in zip(a, b, strict=True))
    return torch.stack(list(products)).sum(0)


def times(deltas: Sequence[torch.Tensor], scalar: torch.Tensor) -> Cores:
    """`scalar` is one number, or one for each member."""
    return [delta * scalar.reshape(-1, 1, 1, 1) for delta in deltas]
