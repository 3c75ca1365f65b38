"""What rings and trees share: each gives a few primitives, and the rest follows from them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch as _torch

from tnlayers.core._kernels import _checks, scaled_by, untracked, working
from tnlayers.core._operations import Scaled, _keys, _reading, as_scalar, dot, relative_error
from tnlayers.core._tensor import Tensor, dense_array

_Array = _torch.Tensor
Nodes = list[_Array]
_N = TypeVar("_N", bound="Network")


class Network:
    """Primitives take and give nodes with exactly one batch axis, as the chain's algorithms do."""

    __array_ufunc__ = None  # NumPy then leaves `array * network` to this class.

    cores: Nodes
    batch: bool

    @property
    def _modes(self) -> list[int]:
        raise NotImplementedError

    def _contract(self) -> _Array:
        raise NotImplementedError

    def _values_at(self, points: _Array) -> _Array:
        """The entries (B, P) at `points` (P, N)."""
        raise NotImplementedError

    def _indexed(self: _N, indices: dict[int, _Array], dropped: Sequence[int]) -> _N:
        """These entries of these modes, and without the modes `dropped`, which have one left."""
        raise NotImplementedError

    def _plus(self, a: Nodes, b: Nodes) -> Nodes:
        raise NotImplementedError

    def _times(self, a: Nodes, b: Nodes) -> Nodes:
        raise NotImplementedError

    def _inner(self, a: Nodes, b: Nodes) -> Scaled:
        raise NotImplementedError

    def _log_norm(self) -> Scaled:
        raise NotImplementedError

    def _converted(self: _N, other: Any) -> _N:
        """A tensor of any format, exactly, in this one's."""
        raise NotImplementedError

    def to_tensor(self) -> Tensor:
        """The same tensor as a TT `Tensor`."""
        raise NotImplementedError

    def _batched(self) -> Nodes:
        return [core if self.batch else core[None] for core in self.cores]

    def _unbatched(self, array: _Array) -> _Array:
        return array if self.batch else array[0]

    def _like(self: _N, nodes: Sequence[_Array], batch: bool | None = None) -> _N:
        result = object.__new__(type(self))
        vars(result).update(vars(self), batch=self.batch if batch is None else batch)
        result.cores = [result._unbatched(node) for node in nodes]
        return result

    def _map(self: _N, function: Callable[[_Array], _Array]) -> _N:
        return self._like([function(node) for node in self._batched()])

    def _take_cores(self, cores: Sequence[Any], device: _checks.Device, *fit: Any) -> None:
        if any(option is not None for option in fit):
            raise ValueError("ranks and eps apply to data; a list of cores has its own")
        self.cores = [_checks.as_float_tensor(core, device) for core in cores]
        kinds = {(core.shape[: self.batch], core.dtype, core.device) for core in self.cores}
        if len(kinds) != 1:
            raise ValueError(
                f"there must be cores, of one batch size, dtype and device; got {kinds or 'none'}"
            )

    def _dense_input(self, data: Any, device: _checks.Device) -> _Array:
        dense = _checks.as_float_tensor(data, device)
        if dense.layout is not _torch.strided:
            raise TypeError("decompose sparse data with Tensor(data, ranks_tt=...), and pass that")
        if dense.dim() <= self.batch or not dense.numel():
            raise ValueError(
                f"data needs at least one mode and none empty, got {tuple(dense.shape)}"
            )
        _checks.require_finite(dense, "data")
        return dense if self.batch else dense[None]

    def _warn_above(self, data: Any, eps: float) -> None:
        with untracked():
            error = float(relative_error(data, self).max())
        if error > eps + 100 * _torch.finfo(self.dtype).eps:
            warnings.warn(
                f"the given ranks reach a relative error of {error:.3g}, above eps={eps:g}; "
                "raise them or leave them out",
                stacklevel=3,
            )

    def _set_leaves(self, requires_grad: bool | None) -> None:
        if requires_grad is not None:
            self.cores = [core.detach().requires_grad_(requires_grad) for core in self.cores]

    @property
    def shape(self) -> _torch.Size:
        return _torch.Size([*self.cores[0].shape[: self.batch], *self._modes])

    @property
    def dtype(self) -> _torch.dtype:
        return self.cores[0].dtype

    @property
    def device(self) -> _torch.device:
        return self.cores[0].device

    def dim(self) -> int:
        """The number of modes, without the batch axis."""
        return len(self._modes)

    def numel(self) -> int:
        """The number of entries that the dense array would have."""
        return math.prod(self.shape)

    def numcoef(self) -> int:
        """The number of values stored."""
        return sum(core.numel() for core in self.cores)

    def torch(self) -> _Array:
        """The dense array; a `MemoryError` if it cannot fit."""
        _checks.require_room(self.shape, self.cores[0])
        return self._unbatched(self._contract())

    def numpy(self) -> np.ndarray:
        return self.torch().numpy(force=True)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return dense_array(self, dtype, copy)

    def detach(self: _N) -> _N:
        return self._map(_torch.Tensor.detach)

    def to(self: _N, *args: Any, **kwargs: Any) -> _N:
        """The tensor on another device or in another dtype, as `torch.Tensor.to`."""
        return self._map(lambda node: _checks.require_inexact(node.to(*args, **kwargs)))

    def clone(self: _N) -> _N:
        return self._map(_torch.clone)

    def norm(self) -> _Array:
        """The Frobenius norm."""
        return self._unbatched(scaled_by(*self._log_norm()).to(self.dtype.to_real()))

    def dot(self, other: Any) -> _Array:
        """The sum of `conj(self) * other`, for a tensor of the same shape in any format."""
        if isinstance(other, _Array | np.ndarray):
            return dot(self, other)
        a, b, batch = self._paired(self._converted(other))
        inner = self._inner([working(node) for node in a], [working(node) for node in b])
        result = scaled_by(*inner).to(a[0].dtype)
        return result if batch else result[0]

    def _paired(self, other: Network) -> tuple[Nodes, Nodes, bool]:
        """The nodes of both, with one batch size and dtype."""
        a, b = self._batched(), other._batched()
        sizes = {len(a[0]), len(b[0])} - {1}
        if self._modes != other._modes or len(sizes) > 1:
            raise ValueError(f"shapes {tuple(self.shape)} and {tuple(other.shape)} differ")
        members, dtype = max(sizes, default=1), _torch.promote_types(self.dtype, other.dtype)
        a, b = ([n.to(dtype).expand(members, *n.shape[1:]) for n in own] for own in (a, b))
        return a, b, self.batch or other.batch

    def _scalar(self, value: Any) -> _Array | None:
        return None if isinstance(value, Network) else as_scalar(value, self)  # type: ignore[arg-type]

    def __add__(self: _N, other: Any) -> _N:
        scalar = self._scalar(other)
        if scalar is not None:
            ones = [scalar.new_ones(len(scalar), 1, size, 1) for size in self._modes]
            ones[0] = ones[0] * scalar[:, None, None, None]
            other = Tensor._of(ones, None, len(scalar) > 1)
        a, b, batch = self._paired(self._converted(other))
        return self._like(self._plus(a, b), batch)

    def __mul__(self: _N, other: Any) -> _N:
        scalar = self._scalar(other)
        if scalar is None:
            a, b, batch = self._paired(self._converted(other))
            return self._like(self._times(a, b), batch)
        *others, last = (node.to(scalar.dtype, copy=True) for node in self._batched())
        return self._like([*others, last * scalar.reshape(-1, *[1] * (last.dim() - 1))])

    def __truediv__(self: _N, other: Any) -> _N:
        scalar = self._scalar(other)
        if scalar is None:
            raise TypeError("this divides by a number only; divide to_tensor() by a tensor")
        return self * (1 / scalar if len(scalar) > 1 else 1 / scalar[0])

    def __neg__(self: _N) -> _N:
        return self * -1

    def __sub__(self: _N, other: Any) -> _N:
        return self + other * -1

    def __rsub__(self: _N, other: Any) -> _N:
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def __getitem__(self, expression: Any) -> Any:
        """NumPy's rules. Integers, slices and one index vector keep the format, single entries are
        numbers, and anything else is a `Tensor`."""
        key = _keys.parse(self, expression)  # type: ignore[arg-type]
        t = self
        if key.members is not None:
            members = key.members
            is_one = isinstance(members, int)
            index = range(members, members + 1) if isinstance(members, int) else members
            chosen = _keys.as_index(index, self.device)
            t = self._like([node[chosen] for node in self._batched()], not is_one)
        picks = {n: _torch.tensor([k], device=self.device) for n, k in key.picks.items()}
        if not key.slices:
            columns = [(picks | key.points)[n] for n in range(self.dim())]
            values = t._values_at(_torch.stack(_torch.broadcast_tensors(*columns), 1))
            line = Tensor._of([values[:, None, :, None]], None, t.batch)
            return _reading.shaped(line if key.points else t._unbatched(values[:, 0]), key)
        layout = [next(iter(key.points)) if s == _keys.FANCY else s for s in key.layout]
        if (
            len(key.points) > 1
            or len(key.point_shape) > 1
            or layout != sorted(layout)
            or (_keys.NEW in layout)
        ):
            return self.to_tensor()[expression]
        slices = {n: _keys.as_index(index, self.device) for n, index in key.slices.items()}
        return t._indexed(picks | slices | key.points, sorted(picks))
