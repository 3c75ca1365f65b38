"""`TTMatrix` and `CPMatrix`: matrices whose rows and columns are split into several modes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch as _torch

from tnlayers.core._kernels import (
    _checks,
    _kronecker,
    _multiply,
    _network,
    pair_modes,
    unpair_modes,
)
from tnlayers.core._operations import add, alike, as_scalar, round_tt
from tnlayers.core._tensor import Tensor, dense_array

_Array = _torch.Tensor
_Source = _Array | np.ndarray | Sequence[_Array | np.ndarray]
_M = TypeVar("_M", bound="_FactoredMatrix")


class _FactoredMatrix:
    """What the two formats share: node `k` holds row mode `k` and column mode `k` side by side."""

    _NODE_AXES: int
    __array_ufunc__ = None  # NumPy then leaves `array @ matrix` to this class.

    def __init__(
        self,
        source: _Source,
        input_dims: Sequence[int] | None,
        output_dims: Sequence[int] | None,
        **fit: Any,
    ) -> None:
        if isinstance(source, list | tuple):
            self.cores = [_checks.as_float_tensor(core) for core in source]
            axes = {core.dim() for core in self.cores}
            if axes not in ({self._NODE_AXES}, {self._NODE_AXES + 1}):
                raise ValueError(
                    f"every core of a {type(self).__name__} needs {self._NODE_AXES} axes, or one "
                    f"more for a batch; got shapes {[tuple(core.shape) for core in self.cores]}"
                )
            self.flatten()  # Checks that the ranks, dtypes and devices agree.
            for name, given in (("input_dims", input_dims), ("output_dims", output_dims)):
                if given is not None and tuple(given) != getattr(self, name):
                    raise ValueError(f"{name}={given}, but the cores have {getattr(self, name)}")
            return
        matrix = _checks.as_float_tensor(source)
        if input_dims is None or output_dims is None or not len(input_dims) == len(output_dims) > 0:
            raise ValueError(
                "a dense matrix needs input_dims and output_dims of one length, "
                f"got {input_dims} and {output_dims}"
            )
        rows = _checks.counts(list(input_dims), len(input_dims), "input_dims")
        columns = _checks.counts(list(output_dims), len(rows), "output_dims")
        expected = (math.prod(rows), math.prod(columns))
        if matrix.dim() not in (2, 3) or matrix.shape[-2:] != expected:
            raise ValueError(
                f"input_dims={rows} and output_dims={columns} describe a matrix of shape "
                f"{expected}, or a batch of them; got {tuple(matrix.shape)}"
            )
        batch = matrix.dim() == 3
        flat = Tensor(
            pair_modes(matrix if batch else matrix[None], rows, columns), batch=True, **fit
        )
        self.cores = [
            (core if batch else core[0]).unflatten(-2, (m, n))
            for core, m, n in zip(flat.cores, rows, columns, strict=True)
        ]

    @property
    def batch(self) -> bool:
        return self.cores[0].dim() > self._NODE_AXES

    @property
    def d(self) -> int:
        """The number of cores."""
        return len(self.cores)

    @property
    def input_dims(self) -> tuple[int, ...]:
        return tuple(core.shape[-3] for core in self.cores)

    @property
    def output_dims(self) -> tuple[int, ...]:
        return tuple(core.shape[-2] for core in self.cores)

    @property
    def shape(self) -> _torch.Size:
        sizes = math.prod(self.input_dims), math.prod(self.output_dims)
        return _torch.Size([*self.cores[0].shape[: self.batch], *sizes])

    @property
    def dtype(self) -> _torch.dtype:
        return self.cores[0].dtype

    @property
    def device(self) -> _torch.device:
        return self.cores[0].device

    def numcoef(self) -> int:
        """The number of values stored."""
        return sum(core.numel() for core in self.cores)

    def flatten(self) -> Tensor:
        """The `Tensor` whose mode `k` has size `input_dims[k] · output_dims[k]`."""
        return Tensor([core.flatten(-3, -2) for core in self.cores], batch=self.batch)

    def torch(self) -> _Array:
        """The dense matrix; a `MemoryError` if it cannot fit."""
        paired = self.flatten().torch()
        dense = unpair_modes(
            paired if self.batch else paired[None], self.input_dims, self.output_dims
        )
        return dense if self.batch else dense[0]

    def numpy(self) -> np.ndarray:
        return self.torch().numpy(force=True)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return dense_array(self, dtype, copy)

    def detach(self: _M) -> _M:
        return type(self)([core.detach() for core in self.cores], None, None)

    def to(self: _M, *args: Any, **kwargs: Any) -> _M:
        """The matrix on another device or in another dtype, as `torch.Tensor.to`."""
        return type(self)([core.to(*args, **kwargs) for core in self.cores], None, None)

    def trace(self) -> _Array:
        if self.input_dims != self.output_dims:
            raise ValueError(
                f"the trace needs input_dims equal to output_dims, got {self.input_dims} "
                f"and {self.output_dims}"
            )
        summed = [core.diagonal(dim1=-3, dim2=-2).sum(-1).unsqueeze(-2) for core in self.cores]
        return Tensor(summed, batch=self.batch).torch().reshape(self.shape[:-2])

    @property
    def T(self: _M) -> _M:
        return type(self)([core.transpose(-3, -2) for core in self.cores], None, None)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, _FactoredMatrix):
            return NotImplemented
        if (self.input_dims, self.output_dims) != (other.input_dims, other.output_dims):
            raise ValueError(
                f"only matrices of the same modes can be added, got {self!r} and {other!r}"
            )
        return _unflattened(add(self.flatten(), other.flatten()), self.input_dims, self.output_dims)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __neg__(self) -> Any:
        return self * -1

    def __mul__(self, scalar: Any) -> Any:
        flat = self.flatten()
        if isinstance(scalar, _FactoredMatrix) or as_scalar(scalar, flat) is None:
            raise TypeError("* scales a matrix by a number; use @ for a matrix product")
        return _unflattened(flat * scalar, self.input_dims, self.output_dims)

    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> Any:
        """With a dense array the result is dense. With anything factored the ranks multiply.

        A `Tensor` stands for a vector, whose modes are `output_dims`.
        """
        if isinstance(other, Tensor):
            return (self @ _as_column(other, self.output_dims)).flatten()
        if not isinstance(other, _FactoredMatrix):
            x = _checks.as_float_tensor(other, self.device)
            if x.dim() < 1 or x.shape[-min(x.dim(), 2)] != self.shape[-1]:
                raise ValueError(f"cannot multiply shapes {tuple(self.shape)} and {tuple(x.shape)}")
            return self.T._apply(x) if x.dim() == 1 else self.T._apply(x.mT).mT
        if self.output_dims != other.input_dims:
            raise ValueError(
                f"the left matrix's output_dims {self.output_dims} must be the right one's "
                f"input_dims {other.input_dims}"
            )
        a, b = alike([self.flatten(), other.flatten()])
        left, right = a._absorbed(), b._absorbed()
        if type(self) is not type(other):
            left, right = _network.as_tt(left), _network.as_tt(right)
        nodes = list(map(_multiply.node_matmul, left, right, self.output_dims))
        return _unflattened(a._like(nodes), self.input_dims, other.output_dims)

    def __rmatmul__(self, other: Any) -> Any:
        if isinstance(other, Tensor):
            return self.T @ other
        return self._apply(_checks.as_float_tensor(other, self.device))

    def _apply(self, x: _Array) -> _Array:
        """`x @ self.torch()`"""
        dtype = _torch.promote_types(self.dtype, x.dtype)
        nodes = [(core if self.batch else core[None]).to(dtype) for core in self.cores]
        sweep = _multiply.tt_sweep if self._NODE_AXES == 4 else _multiply.cp_sweep
        product = sweep(nodes, self._rows(x).to(dtype))
        leading = (len(product), *x.shape[-2:-1]) if self.batch else x.shape[:-1]
        return product.reshape(*leading, self.shape[-1])

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(shape={tuple(self.shape)}, input_dims={self.input_dims}, "
            f"output_dims={self.output_dims}, ranks={self.flatten().ranks_tt[1:-1].tolist()})"
        )

    def _rows(self, x: _Array) -> _Array:
        """`x` checked against this matrix, as (B, rows, m)."""
        inputs = self.shape[-2]
        if x.dim() == 0 or x.shape[-1] != inputs:
            raise ValueError(f"the last axis of x must have size {inputs}, got {tuple(x.shape)}")
        if self.batch and x.dim() > 2:
            if x.dim() > 3 or len(x) not in (1, self.shape[0]):
                raise ValueError(
                    f"a batch of {self.shape[0]} matrices takes x of shape ({self.shape[0]}, rows, "
                    f"{inputs}) or (rows, {inputs}), got {tuple(x.shape)}"
                )
            return x
        return x.reshape(1, -1, inputs)


class TTMatrix(_FactoredMatrix):
    """A matrix in tensor-train form: `W[(i1, …), (j1, …)] = G1[:, i1, j1, :] ⋯ Gd[:, id, jd, :]`.

    Rows are inputs, so that `tt_multiply(W, x)` equals `x @ W.torch()`.

    >>> W = TTMatrix(_torch.eye(12), ranks=1, input_dims=(3, 4), output_dims=(3, 4))
    >>> W.numcoef(), round(float(W.trace()))
    (25, 12)

    Args:
        t: a dense matrix or a stack of them, which is decomposed, or a list of cores (r, m, n, s).
        ranks: the largest inner ranks: one count, or one for each bond. `None` is exact.
        input_dims, output_dims: how the rows and the columns of a dense matrix are split.
        eps: bound on the relative Frobenius error.
    """

    _NODE_AXES = 4

    def __init__(
        self,
        t: _Source,
        ranks: int | Sequence[int] | None = None,
        input_dims: Sequence[int] | None = None,
        output_dims: Sequence[int] | None = None,
        *,
        eps: float | None = None,
    ) -> None:
        super().__init__(t, input_dims, output_dims, ranks_tt=ranks, eps=eps)
        if self.cores[0].shape[-4] != 1 or self.cores[-1].shape[-1] != 1:
            raise ValueError(
                "the first core must start, and the last end, with rank 1; got "
                f"{self.cores[0].shape[-4]} and {self.cores[-1].shape[-1]}"
            )

    @property
    def ranks(self) -> _Array:
        """The inner ranks."""
        return self.flatten().ranks_tt[1:-1]

    def round(
        self, eps: float | None = None, rmax: Any = None, algorithm: str | None = None
    ) -> TTMatrix:
        """Lower the ranks in place, as `Tensor.round_tt` does. Returns this matrix."""
        flat = round_tt(self.flatten(), eps, rmax, algorithm)
        self.cores = _unflattened(flat, self.input_dims, self.output_dims).cores
        return self

    def determinant(self) -> _Array:
        """For rank 1, which is a Kronecker product, of square factors."""
        sign, log_size = self.slog_determinant()
        return sign * log_size.exp()

    def slog_determinant(self) -> tuple[_Array, _Array]:
        """The determinant's sign and the logarithm of its size; see `determinant`."""
        return _kronecker.slogdet(_kronecker.factors(self.cores, "a determinant"))

    def inv(self) -> TTMatrix:
        """The inverse; see `determinant`."""
        return TTMatrix(
            _kronecker.inverse(_kronecker.factors(self.cores, "an inverse"), self.dtype)
        )

    def cholesky(self) -> TTMatrix:
        """The lower Cholesky factor; see `determinant`."""
        return TTMatrix(
            _kronecker.cholesky(_kronecker.factors(self.cores, "a Cholesky factor"), self.dtype)
        )


class CPMatrix(_FactoredMatrix):
    """A sum of Kronecker products: `W = Σ_r F1[:, :, r] ⊗ ⋯ ⊗ Fd[:, :, r]`.

    Rows are inputs, so that `cp_multiply(W, x)` equals `x @ W.torch()`.

    Args:
        M: a dense matrix or a stack of them, which is decomposed, or a list of factors (m, n, r).
        rank: the largest number of terms; required for a dense matrix.
        input_dims, output_dims: how the rows and the columns of a dense matrix are split.
        batch_size, verbose: accepted and ignored; a batch is read from the shape.
        eps: take fewer terms if they reach this relative Frobenius error.
    """

    _NODE_AXES = 3

    def __init__(
        self,
        M: _Source,
        rank: int | None = None,
        input_dims: Sequence[int] | None = None,
        output_dims: Sequence[int] | None = None,
        batch_size: int = 1,
        verbose: bool = False,
        *,
        eps: float | None = None,
    ) -> None:
        if rank is None and not isinstance(M, list | tuple):
            raise ValueError("a dense matrix needs rank=, the number of Kronecker terms")
        super().__init__(M, input_dims, output_dims, ranks_cp=rank, eps=eps)

    @property
    def rank(self) -> int:
        return self.cores[0].shape[-1]


def _unflattened(flat: Tensor, rows: Sequence[int], columns: Sequence[int]) -> TTMatrix | CPMatrix:
    """The inverse of `flatten`: a `CPMatrix` if every node is a CP factor."""
    nodes = flat._absorbed()
    is_cp = all(map(_network.is_cp, nodes))
    modes = zip(nodes if is_cp else _network.as_tt(nodes), rows, columns, strict=True)
    cores = [flat._unbatched(node).unflatten(-2, (m, n)) for node, m, n in modes]
    return CPMatrix(cores) if is_cp else TTMatrix(cores)


def _as_column(t: Tensor, modes: Sequence[int]) -> TTMatrix | CPMatrix:
    if tuple(t._modes) != tuple(modes):
        raise ValueError(
            f"the matrix takes a Tensor with the modes {tuple(modes)}, got {tuple(t._modes)}; "
            "reshape gives other modes"
        )
    return _unflattened(t, modes, [1] * len(modes))


def kron(*parts: Any) -> Any:
    """The Kronecker product of matrices; or of `Tensor`s as vectors, which is their outer product.

    The result has the modes of all parts, in their order, and the ranks stay as they are.

    >>> A = TTMatrix(_torch.ones(2, 3), input_dims=[2], output_dims=[3])
    >>> kron(A, A).shape, kron(Tensor(_torch.ones(2, 3)), Tensor(_torch.ones(4))).shape
    (torch.Size([4, 9]), torch.Size([2, 3, 4]))
    """
    are_matrices = all(isinstance(part, _FactoredMatrix) for part in parts)
    if not parts or not (are_matrices or all(isinstance(part, Tensor) for part in parts)):
        kinds = [type(part).__name__ for part in parts]
        raise TypeError(f"kron takes Tensors, or else TT and CP matrices; got {kinds}")
    flat = alike([part.flatten() if are_matrices else part for part in parts])
    cores = [core for t in flat for core in _network.as_tt(t._batched()[0])]
    result = flat[0]._like(cores, [U for t in flat for U in t._batched()[1]]).clone()
    if not are_matrices:
        return result
    rows = [size for part in parts for size in part.input_dims]
    return _unflattened(result, rows, [size for part in parts for size in part.output_dims])


def diag(x: Any) -> Any:
    """The `TTMatrix` that has a `Tensor` on its diagonal; or a matrix's diagonal, as a `Tensor`."""
    if isinstance(x, Tensor):
        cores = _network.as_tt(x._absorbed())
        return TTMatrix([x._unbatched(core.mT.diag_embed(dim1=2, dim2=3)) for core in cores])
    if not isinstance(x, _FactoredMatrix):
        raise TypeError(f"diag takes a Tensor, a TTMatrix or a CPMatrix, got {type(x).__name__}")
    if x.input_dims != x.output_dims:
        raise ValueError(
            f"the diagonal needs input_dims equal to output_dims, got {x.input_dims} and "
            f"{x.output_dims}"
        )
    return Tensor([core.diagonal(0, -3, -2).mT.clone() for core in x.cores], batch=x.batch)


def _as_rows(matrix: _FactoredMatrix, x: Any) -> Any:
    """An array whose rows are split into modes, as plain rows."""
    if not isinstance(x, _Array | np.ndarray) or x.shape[-1:] == matrix.shape[-2:-1]:
        return x
    starts = range(x.ndim - 1, -1, -1)
    start = next((k for k in starts if math.prod(x.shape[k:]) == matrix.shape[-2]), None)
    return x if start is None else x.reshape(*x.shape[:start], matrix.shape[-2])


def tt_multiply(tt_matrix: TTMatrix, tensor: _Array) -> _Array:
    """`tensor @ tt_matrix.torch()`, one core at a time. Its rows may be split into modes."""
    return tt_matrix.__rmatmul__(_as_rows(tt_matrix, tensor))


def cp_multiply(cp_matrix: CPMatrix, tensor: _Array) -> _Array:
    """`tensor @ cp_matrix.torch()`, one factor at a time. Its rows may be split into modes."""
    return cp_matrix.__rmatmul__(_as_rows(cp_matrix, tensor))
