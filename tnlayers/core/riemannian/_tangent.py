"""`TangentVector`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch as _torch

from tnlayers.core._kernels import norm
from tnlayers.core._tensor import Tensor
from tnlayers.core.riemannian._frame import Frame, inner, times

_Array = _torch.Tensor


class TangentVector:
    """A direction at a point, as `project`, `grad` and `transport` give it.

    It takes no more memory than the point does. Vectors at one point can be added, subtracted and
    scaled, by a number or by one for each member of a batch.
    """

    __array_ufunc__ = None

    def __init__(self, frame: Frame, deltas: Sequence[_Array]) -> None:
        self._frame, self._deltas = frame, list(deltas)

    @property
    def shape(self) -> _torch.Size:
        return self._frame.like.shape

    def to_tensor(self) -> Any:
        """The same as a `Tensor` of twice the point's ranks; a `TTMatrix` at one of those."""
        return self._frame.wrap(self._frame.chain(self._deltas))

    def torch(self) -> _Array:
        """The dense array; a `MemoryError` if it cannot fit."""
        return self.to_tensor().torch()

    def dot(self, other: TangentVector) -> _Array:
        """The sum of `conj(self) * other`, for a vector at the same point."""
        return self._result(inner(self._deltas, other._in(self._frame)))

    def norm(self) -> _Array:
        return self._result(norm(_torch.cat([delta.flatten(1) for delta in self._deltas], 1)))

    def _result(self, values: _Array) -> _Array:
        return values if self._frame.like.batch else values[0]

    def _in(self, frame: Frame) -> list[_Array]:
        """The coordinates in `frame`, which may be another gauge of the same point."""
        own = self._frame
        if own is frame:
            return self._deltas
        if [core.shape for core in own.cores] == [core.shape for core in frame.cores]:
            if all(map(_torch.equal, own.cores, frame.cores)):
                return self._deltas
            if bool((_flat(own) == _flat(frame)).all()):
                return frame.project(own.chain(self._deltas))
        raise ValueError("this vector is tangent at another point; transport it first")

    def __add__(self, other: Any) -> TangentVector:
        if not isinstance(other, TangentVector):
            return NotImplemented
        pairs = zip(self._deltas, other._in(self._frame), strict=True)
        return TangentVector(self._frame, [a + b for a, b in pairs])

    def __mul__(self, scalar: Any) -> TangentVector:
        like = self._deltas[0]
        if not isinstance(scalar, _Array):
            return TangentVector(self._frame, [delta * scalar for delta in self._deltas])
        if scalar.shape not in ((), like.shape[:1]):
            raise ValueError(
                "a tangent vector is scaled by a number, or by one for each member; got shape "
                f"{tuple(scalar.shape)}"
            )
        return TangentVector(self._frame, times(self._deltas, scalar.to(like)))

    __rmul__ = __mul__

    def __truediv__(self, scalar: Any) -> TangentVector:
        return self * (1 / scalar)

    def __neg__(self) -> TangentVector:
        return self * -1

    def __sub__(self, other: Any) -> TangentVector:
        return self + -other

    def __repr__(self) -> str:
        return f"TangentVector(shape={tuple(self.shape)}, at ranks {self._frame.ranks})"


def _flat(frame: Frame) -> Tensor:
    return Tensor._of(frame.cores, None, batch=True)
