"""`Tensor`: CP, Tucker, TT and their blends in one class."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch as _torch

from tnlayers.core import _checks, _network
from tnlayers.core.fit._decompose import decompose

_Array = _torch.Tensor
_Ranks = int | Sequence[int | None] | None


class Tensor:
    """A tensor stored as a chain of small nodes, one for each mode.

    `cores[n]` is a TT core `(r, i, s)` or a CP factor `(i, r)`, which stands for a core that is
    diagonal in its ranks. `Us[n]` is a Tucker factor `(I, i)` on that node, or `None`.

    >>> data = _torch.arange(24.0).reshape(2, 3, 4)
    >>> t = Tensor(data, eps=1e-5)
    >>> t.ranks_tt.tolist(), _torch.allclose(t.torch(), data, atol=1e-4)
    ([1, 2, 2, 1], True)

    Args:
        data: a dense torch or NumPy array, which is decomposed, or a list of cores.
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
        verbose: accepted and ignored.
    """

    def __init__(
        self,
        data: _Array | np.ndarray | Sequence[_Array | np.ndarray],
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
        verbose: bool = False,
    ) -> None:
        self.batch = batch
        self.cores: list[_Array]
        self.Us: list[_Array | None]
        if isinstance(data, list | tuple):
            if any(option is not None for option in (ranks_tt, ranks_tucker, ranks_cp, eps)):
                raise ValueError("ranks and eps apply to dense data; a list of cores has its own")
            self.cores = [_checks.as_float_tensor(core, device) for core in data]
            given = [None] * len(data) if Us is None else Us
            self.Us = [None if U is None else _checks.as_float_tensor(U, device) for U in given]
            _network.validate(*self._batched())
        else:
            if Us is not None:
                raise ValueError("Us goes with a list of cores; for dense data use ranks_tucker")
            dense = _checks.as_float_tensor(data, device)
            dense = dense if batch else dense[None]
            cores, factors = decompose(
                dense, ranks_tt, ranks_tucker, ranks_cp, eps, max_iter, tol, algorithm
            )
            self.cores = [self._unbatched(core) for core in cores]
            self.Us = [None if U is None else self._unbatched(U) for U in factors]
        if requires_grad is not None:
            leaves = self._map(lambda node: node.detach().requires_grad_(requires_grad))
            self.cores, self.Us = leaves.cores, leaves.Us

    # Algorithms see exactly one batch axis; these three methods add and remove it.

    def _batched(self) -> tuple[list[_Array], list[_Array | None]]:
        if self.batch:
            return self.cores, self.Us
        return [c[None] for c in self.cores], [None if U is None else U[None] for U in self.Us]

    def _unbatched(self, array: _Array) -> _Array:
        return array if self.batch else array[0]

    def _like(self, cores: Sequence[_Array], Us: Sequence[_Array | None] | None = None) -> Tensor:
        factors = None if Us is None else [None if U is None else self._unbatched(U) for U in Us]
        return Tensor([self._unbatched(core) for core in cores], factors, batch=self.batch)

    def _map(self, function: Callable[[_Array], _Array]) -> Tensor:
        factors = [None if U is None else function(U) for U in self.Us]
        return Tensor([function(core) for core in self.cores], factors, batch=self.batch)

    def _absorbed(self) -> list[_Array]:
        return [_network.absorb(core, U) for core, U in zip(*self._batched(), strict=True)]

    @property
    def shape(self) -> _torch.Size:
        nodes = (core if U is None else U for core, U in zip(self.cores, self.Us, strict=True))
        return _torch.Size([*self.cores[0].shape[: self.batch], *(n.shape[-2] for n in nodes)])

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
        return self._unbatched(_network.contract(self._absorbed()))

    def numpy(self) -> np.ndarray:
        return self.torch().numpy(force=True)

    def tt(self) -> Tensor:
        """The same tensor with TT cores only."""
        return self._like(_network.as_tt(self._absorbed())).clone()

    def tucker_core(self) -> _Array:
        """The dense array that the cores hold, before the Tucker factors are applied."""
        return Tensor(self.cores, batch=self.batch).torch()

    def decompress_tucker_factors(self, dim: int | Sequence[int] | str = "all") -> Tensor:
        """The same tensor with the Tucker factors of the modes `dim` multiplied into their cores."""
        cores, factors = (list(nodes) for nodes in self.clone()._batched())
        chosen: Any = range(self.dim()) if isinstance(dim, str) and dim == "all" else dim
        for n in [chosen] if isinstance(chosen, int) else chosen:
            if not _checks.is_count(n) or not -self.dim() <= n < self.dim():
                raise ValueError(f"dim must be 'all' or modes below {self.dim()}, got {dim!r}")
            cores[n], factors[n] = _network.absorb(cores[n], factors[n]), None
        return self._like(cores, factors)

    def to(self, *args: Any, **kwargs: Any) -> Tensor:
        """The tensor on another device or in another dtype, as `torch.Tensor.to`."""
        return self._map(lambda node: node.to(*args, **kwargs))

    def clone(self) -> Tensor:
        return self._map(_torch.clone)

    def __repr__(self) -> str:
        return _network.draw(*self._batched(), self.batch)
