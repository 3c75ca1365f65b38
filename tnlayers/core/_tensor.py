"""`Tensor`: CP, Tucker, TT and their blends in one class."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch as _torch

from tnlayers.core._fit import FitOptions, Starts, decompose
from tnlayers.core._kernels import (
    _checks,
    _network,
    any_out_of_range,
    draw,
    spread_exponent,
    without_scales,
)

_Array = _torch.Tensor
_Ranks = int | Sequence[int | None] | None


def dense_array(compressed: Any, dtype: Any, copy: bool | None) -> np.ndarray:
    """What `numpy.asarray` gives for a tensor or a matrix of any format."""
    if copy is False:
        raise ValueError("a compressed tensor has no array of its entries, so one must be made")
    return np.asarray(compressed.numpy(), dtype)


class Tensor:
    """A tensor stored as a chain of small nodes, one for each mode.

    `cores[n]` is a TT core `(r, i, s)` or a CP factor `(i, r)`, which stands for a core that is
    diagonal in its ranks. `Us[n]` is a Tucker factor `(I, i)` on that node, or `None`.

    >>> data = _torch.arange(24.0).reshape(2, 3, 4)
    >>> t = Tensor(data, eps=1e-5)
    >>> t.ranks_tt.tolist(), _torch.allclose(t.torch(), data, atol=1e-4)
    ([1, 2, 2, 1], True)

    Args:
        data: a torch or NumPy array, which is decomposed, or a list of cores. A sparse torch
            tensor stays sparse, and its missing entries are zero. A ring or a tree is converted.
        Us: Tucker factors to go with a list of cores.
        ranks_tt: the largest inner TT ranks: one count, or one for each of the N − 1 bonds.
        ranks_tucker: the largest Tucker ranks; a `None` in a list leaves that mode without one.
        ranks_cp: the largest CP rank.
        eps: bound on the relative Frobenius error. With ranks too, they cap the result, and a
            warning says if they prevent the bound. With neither, the result is exact.
        max_iter: the most sweeps of an iterative fit.
        tol: ALS stops when a sweep lowers the error by less than this fraction.
        algorithm: `"svd"`, `"eig"`, or `None` for the fastest that keeps the accuracy.
        batch: whether the first axis of `data`, and of every node, is a batch.
        device: where the nodes live; by default, where `data` does.
        requires_grad: if given, the nodes become leaves with this setting.
        nonnegative: with `ranks_cp` or `ranks_tucker`, keep all nodes at zero or above.
        init: where a CP fit starts: "svd", "random", or a CP `Tensor`. By default, the better of
            the largest orthogonal terms and an algebraic solution, which is exact for exact data.
        restarts: how many more CP fits to make from random starts. The best is kept.
        seed: of the random starts. The global random state is left alone.
        verbose: accepted and ignored.
    """

    # NumPy then leaves `array * tensor` to this class, instead of iterating over it.
    __array_ufunc__ = None
    __hash__ = object.__hash__

    def __init__(
        self,
        data: Any,
        Us: Sequence[_Array | np.ndarray | None] | None = None,
        *,
        ranks_tt: _Ranks = None,
        ranks_tucker: _Ranks = None,
        ranks_cp: _Ranks = None,
        eps: float | None = None,
        max_iter: int = 500,
        tol: float = 1e-4,
        algorithm: str | None = None,
        batch: bool = False,
        device: _checks.Device = None,
        requires_grad: bool | None = None,
        nonnegative: bool = False,
        init: Any = None,
        restarts: int = 0,
        seed: int = 0,
        verbose: bool = False,
    ) -> None:
        if hasattr(data, "_converted"):  # a ring or a tree
            data, batch = data.to_tensor().cores, data.batch
        self.batch = batch
        self.cores: list[_Array]
        self.Us: list[_Array | None]
        if isinstance(data, list | tuple):
            if any(option is not None for option in (ranks_tt, ranks_tucker, ranks_cp, eps)):
                raise ValueError("ranks and eps apply to dense data; a list of cores has its own")
            if nonnegative or init is not None or restarts:
                raise ValueError("nonnegative, init and restarts apply to dense data, not to cores")
            self.cores, self.Us = list(data), [None] * len(data) if Us is None else list(Us)  # type: ignore[arg-type]
            self._become(self._map_shared(lambda node: _checks.as_float_tensor(node, device)))
            _network.validate(*self._batched())
        else:
            if Us is not None:
                raise ValueError("Us goes with a list of cores; for dense data use ranks_tucker")
            init = init._absorbed() if isinstance(init, Tensor) else init
            request = FitOptions(
                ranks_tt,
                ranks_tucker,
                ranks_cp,
                eps,
                max_iter,
                tol,
                algorithm,
                nonnegative,
                Starts(init, restarts, seed),
            )
            cores, factors = decompose(_checks.as_float_tensor(data, device), batch, request)
            self.cores = [self._unbatched(core) for core in cores]
            self.Us = [None if U is None else self._unbatched(U) for U in factors]
        if requires_grad is not None:
            self._become(self._map_shared(lambda n: n.detach().requires_grad_(requires_grad)))

    # Algorithms see exactly one batch axis; `_batched` adds it, and `_of` and `_like` remove it.

    def _batched(self) -> tuple[list[_Array], list[_Array | None]]:
        if self.batch:
            return list(self.cores), list(self.Us)
        return [c[None] for c in self.cores], [None if U is None else U[None] for U in self.Us]

    def _unbatched(self, array: _Array) -> _Array:
        return array if self.batch else array[0]

    @classmethod
    def _of(
        cls, cores: Sequence[_Array], Us: Sequence[_Array | None] | None, batch: bool
    ) -> Tensor:
        """A tensor from nodes that are known to fit together."""
        result = cls.__new__(cls)
        result.batch = batch
        result.cores = [result._unbatched(core) for core in cores]
        result.Us = [None if U is None else result._unbatched(U) for U in Us or [None] * len(cores)]
        return result

    def _like(self, cores: Sequence[_Array], Us: Sequence[_Array | None] | None = None) -> Tensor:
        return Tensor._of(cores, Us, self.batch)

    def _become(self, other: Tensor) -> None:
        self.cores, self.Us = other.cores, other.Us

    def _map(self, function: Callable[[_Array], _Array]) -> Tensor:
        result = Tensor._of([], None, self.batch)
        result.cores = [function(core) for core in self.cores]
        result.Us = [None if U is None else function(U) for U in self.Us]
        return result

    def _map_shared(self, function: Callable[[_Array], _Array]) -> Tensor:
        """As `_map`. A node that stands in several places gives one that does."""
        done: dict[int, _Array] = {}
        for node in (*self.cores, *(U for U in self.Us if U is not None)):
            if id(node) not in done:
                done[id(node)] = function(node)
        return self._map(lambda node: done[id(node)])

    def _along(self, functions: Mapping[int, Callable[[_Array], _Array]]) -> Tensor:
        """A copy with a linear map on each of some modes, which are axis -2 of what it gets."""
        cores, factors = self._batched()
        for n, (core, factor) in enumerate(zip(cores, factors, strict=True)):
            function = functions.get(n, _torch.clone)
            cores[n] = function(core) if factor is None else core.clone()
            factors[n] = None if factor is None else function(factor)
        return self._like(cores, factors)

    @property
    def _modes(self) -> list[int]:
        """The shape without the batch axis."""
        pairs = zip(self.cores, self.Us, strict=True)
        return [(core if U is None else U).shape[-2] for core, U in pairs]

    def _node(self, n: int) -> _Array:
        """Core `n` with its Tucker factor multiplied in."""
        core, factor = self.cores[n], self.Us[n]
        if factor is None:
            return core
        return self._unbatched(
            _network.absorb(*((x if self.batch else x[None]) for x in (core, factor)))
        )

    def _absorbed(self) -> list[_Array]:
        return [_network.absorb(core, U) for core, U in zip(*self._batched(), strict=True)]

    @property
    def shape(self) -> _torch.Size:
        return _torch.Size([*self.cores[0].shape[: self.batch], *self._modes])

    @property
    def ranks_tt(self) -> _Array:
        """The N + 1 ranks along the chain; a CP factor has its rank on both sides."""
        cores, _ = self._batched()
        ranks = [_network.bonds(cores[0])[0], *(core.shape[-1] for core in cores)]
        return _torch.tensor(ranks, device="cpu")

    @property
    def ranks_tucker(self) -> _Array:
        """The size of each core's own mode."""
        return _torch.tensor([core.shape[-2] for core in self.cores], device="cpu")

    @property
    def dtype(self) -> _torch.dtype:
        return self.cores[0].dtype

    @property
    def device(self) -> _torch.device:
        return self.cores[0].device

    def dim(self) -> int:
        """The number of modes, without the batch axis."""
        return len(self.cores)

    def size(self) -> _torch.Size:
        return self.shape

    def numel(self) -> int:
        """The number of entries that the dense array would have."""
        return math.prod(self.shape)

    def numcoef(self) -> int:
        """The number of values stored."""
        return sum(node.numel() for node in (*self.cores, *self.Us) if node is not None)

    def torch(self) -> _Array:
        """The dense array; a `MemoryError` if it cannot fit."""
        _checks.require_room(self.shape, self.cores[0])
        nodes = self._absorbed()
        dense = _network.contract(nodes)
        if dense.numel() and any_out_of_range(dense[(slice(None),) + (0,) * self.dim()]):
            # Cores of very different scales overflow on the way.
            dense = _network.contract(spread_exponent(*without_scales(nodes)))
        return self._unbatched(dense)

    def numpy(self) -> np.ndarray:
        return self.torch().numpy(force=True)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return dense_array(self, dtype, copy)

    def tt(self) -> Tensor:
        """The same tensor with TT cores only."""
        return self._like(_network.as_tt(self._absorbed())).clone()

    def tucker_core(self) -> _Array:
        """The dense array that the cores hold, before the Tucker factors are applied."""
        return Tensor(self.cores, batch=self.batch).torch()

    def decompress_tucker_factors(self, dim: int | Sequence[int] | str = "all") -> Tensor:
        """The same tensor with the Tucker factors of the modes `dim` taken into their cores."""
        cores, factors = self.clone()._batched()
        for n in _checks.modes(dim, self.dim()):
            cores[n], factors[n] = _network.absorb(cores[n], factors[n]), None
        return self._like(cores, factors)

    def to(self, *args: Any, **kwargs: Any) -> Tensor:
        """The tensor on another device or in another dtype, as `torch.Tensor.to`."""
        return self._map_shared(lambda node: _checks.require_inexact(node.to(*args, **kwargs)))

    def clone(self) -> Tensor:
        return self._map(_torch.clone)

    def as_leaf(self) -> None:
        """Cut the nodes from their autograd history, in place; `requires_grad` stays."""
        self._become(self._map_shared(lambda n: n.detach().clone().requires_grad_(n.requires_grad)))

    def detach(self) -> Tensor:
        """The tensor on the same memory, without its autograd history."""
        return self._map_shared(_torch.Tensor.detach)

    def nodes(self) -> list[_Array]:
        """Each core and Tucker factor once, as an optimizer takes them."""
        return list({id(n): n for n in (*self.cores, *self.Us) if n is not None}.values())

    @property
    def requires_grad(self) -> bool:
        return any(node.requires_grad for node in self.nodes())

    @requires_grad.setter
    def requires_grad(self, value: bool) -> None:
        self.requires_grad_(value)

    def requires_grad_(self, requires_grad: bool = True) -> Any:
        """Set this on every node. Returns the tensor."""
        for node in self.nodes():
            node.requires_grad_(requires_grad)
        return self

    # These methods call operations that are themselves written in terms of `Tensor`.
    # `_methods.py` defines them, above those operations.
    repeat: ClassVar[Callable[..., Tensor]]
    reshape: ClassVar[Callable[..., Tensor]]
    set_factors: ClassVar[Callable[..., None]]
    left_orthogonalize: ClassVar[Callable[..., _Array]]
    right_orthogonalize: ClassVar[Callable[..., _Array]]
    factor_orthogonalize: ClassVar[Callable[..., None]]
    orthogonalize: ClassVar[Callable[..., tuple[_Array, _Array]]]
    round: ClassVar[Callable[..., None]]
    round_tt: ClassVar[Callable[..., None]]
    round_tucker: ClassVar[Callable[..., None]]
    __setitem__: ClassVar[Callable[..., None]]
    dot: ClassVar[Callable[..., Any]]
    sum: ClassVar[Callable[..., Any]]
    mean: ClassVar[Callable[..., Any]]
    var: ClassVar[Callable[..., Any]]
    std: ClassVar[Callable[..., Any]]
    __getitem__: ClassVar[Callable[..., Any]]
    __eq__: ClassVar[Callable[..., Any]]
    norm: ClassVar[Callable[..., _Array]]
    normsq: ClassVar[Callable[..., _Array]]
    __add__: ClassVar[Callable[..., Tensor]]
    __radd__: ClassVar[Callable[..., Tensor]]
    __sub__: ClassVar[Callable[..., Tensor]]
    __rsub__: ClassVar[Callable[..., Tensor]]
    __mul__: ClassVar[Callable[..., Tensor]]
    __rmul__: ClassVar[Callable[..., Tensor]]
    __truediv__: ClassVar[Callable[..., Tensor]]
    __rtruediv__: ClassVar[Callable[..., Tensor]]
    __pow__: ClassVar[Callable[..., Tensor]]
    __rpow__: ClassVar[Callable[..., Tensor]]
    __and__: ClassVar[Callable[..., Tensor]]
    __rand__: ClassVar[Callable[..., Tensor]]

    __torch_function__: ClassVar[Any]

    def __neg__(self) -> Tensor:
        return self * -1

    def __invert__(self) -> Tensor:
        return 1 - self

    def __or__(self, other: Any) -> Tensor:
        return self + other - self * other

    def __xor__(self, other: Any) -> Tensor:
        return self + other - self * other * 2

    __ror__, __rxor__ = __or__, __xor__

    def __ne__(self, other: object) -> Any:
        same = self == other
        return ~same if isinstance(same, _Array) else not same

    def __repr__(self) -> str:
        return draw(*self._batched(), self.batch)
