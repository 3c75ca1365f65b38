"""`TensorRing`: a tensor train whose two ends are joined."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch as _torch

from tnlayers.core._fit import _ring
from tnlayers.core._kernels import _checks, _network, _points, _sweeps, eye, working
from tnlayers.core._operations import Scaled, node_product, side_by_side
from tnlayers.core._tensor import Tensor
from tnlayers.core.networks._base import Network, Nodes

_Array = _torch.Tensor


class TensorRing(Network):
    """`t[i1, …, iN] = trace(G1[:, i1, :] ⋯ GN[:, iN, :])` (Zhao et al., 2016).

    >>> cores = [_torch.randn(2, 5, 3), _torch.randn(3, 6, 4), _torch.randn(4, 7, 2)]
    >>> ring = TensorRing(cores)
    >>> ring.ranks.tolist(), (ring + ring).round().ranks.tolist()
    ([2, 3, 4, 2], [2, 3, 4, 2])

    Args:
        data: a dense array, which is decomposed; a `Tensor` or another network, which is
            converted; or a list of cores `(r, i, s)`.
        ranks: one count, or the rank to the left of each core. The first may be repeated last.
        eps: bound on the relative Frobenius error. With `ranks` too, they cap the result, and a
            warning says if they prevent the bound. With neither, the result is exact.
        algorithm: `"svd"` for TR-SVD alone, or `"als"`. By default `ranks` are fitted by ALS, and
            `eps` is met by TR-SVD.
        max_iter: the most sweeps of ALS.
        tol: ALS stops when a sweep lowers the error by less than this fraction.
        batch, device, requires_grad: as for `Tensor`.
    """

    def __init__(
        self,
        data: Any,
        ranks: int | Sequence[int] | None = None,
        eps: float | None = None,
        *,
        algorithm: str | None = None,
        max_iter: int = 200,
        tol: float = 1e-4,
        batch: bool = False,
        device: _checks.Device = None,
        requires_grad: bool | None = None,
    ) -> None:
        self.batch = batch
        _checks.tolerance(eps, "eps")
        if algorithm not in (None, "svd", "als") or (algorithm == "als" and ranks is None):
            raise ValueError(f"algorithm must be 'svd', or 'als' with ranks; got {algorithm!r}")
        if isinstance(data, list | tuple):
            self._take_cores(data, device, ranks, eps)
            _validate(self._batched())
        elif isinstance(data, Tensor | Network):
            ring = self._converted(data).to(device, copy=True)
            ring = ring if ranks is None and eps is None else ring.round(eps, ranks)
            self.batch, self.cores = ring.batch, ring.cores
        else:
            dense = self._dense_input(data, device)
            limits = None if ranks is None else _ring_ranks(ranks, dense.dim() - 1, "ranks")
            _checks.tolerance(tol, "tol")
            sweeps = 0 if algorithm == "svd" else _checks.count(max_iter, "max_iter")
            cores = _ring.decompose(working(dense), limits, eps, sweeps, tol)
            self.cores = [self._unbatched(core.to(dense.dtype).contiguous()) for core in cores]
        if eps is not None and ranks is not None:
            self._warn_above(data, eps)
        self._set_leaves(requires_grad)

    @property
    def ranks(self) -> _Array:
        """The N + 1 ranks around the ring, of which the last is the first again."""
        sizes = [core.shape[-3] for core in self.cores]
        return _torch.tensor([*sizes, sizes[0]], device="cpu")

    def round(self, eps: float | None = None, rmax: Any = None) -> TensorRing:
        """Lower the ranks in place, to within the relative error `eps`. Returns this ring.

        `rmax`, one count or one for each bond, wins over `eps`. A ring has no canonical form, so
        the ranks that result are not always the lowest possible.
        """
        _checks.tolerance(eps, "eps")
        limits = None if rmax is None else _ring_ranks(rmax, self.dim(), "rmax")
        cores = [working(core) for core in self._batched()]
        for core in cores:
            _checks.require_finite(core, "the tensor")
        cores = _ring.rounded(cores, limits, eps)
        self.cores = [self._unbatched(core.to(self.dtype).contiguous()) for core in cores]
        return self

    def to_tensor(self) -> Tensor:
        """The same tensor as a TT `Tensor`, whose ranks are the first one times the others."""
        return Tensor._of(_ring.opened(self._batched()), None, self.batch).clone()

    @property
    def _modes(self) -> list[int]:
        return [core.shape[-2] for core in self.cores]

    def _converted(self, other: Any) -> TensorRing:
        if isinstance(other, TensorRing):
            return other
        if isinstance(other, Network):
            other = other.to_tensor()
        if not isinstance(other, Tensor):
            other = Tensor(other, batch=self.batch and other.ndim > self.dim(), device=self.device)
        return self._like(_network.as_tt(other._absorbed()), other.batch)

    def _contract(self) -> _Array:
        return _ring.contract(self._batched())

    def _values_at(self, points: _Array) -> _Array:
        cores = self._batched()
        product = eye(cores[0].shape[1], cores[0])[None, None]
        for core, index in zip(cores, points.T, strict=True):
            product = product @ _points.slices_at(core, index)
        return product.diagonal(dim1=2, dim2=3).sum(2)

    def _indexed(self, indices: dict[int, _Array], dropped: Sequence[int]) -> TensorRing:
        cores = [core.index_select(2, indices[n]) for n, core in enumerate(self._batched())]
        for n in reversed(dropped):
            unit = cores.pop(n)
            beside = max(n - 1, 0)
            cores[beside] = _network.absorb_neighbour(cores[beside], unit, on_left=n == 0)
        return self._like(cores)

    def _plus(self, a: Nodes, b: Nodes) -> Nodes:
        # The terms share the closing bond (Mickelin and Karaman, 2020), so rounding can merge them.
        closing = max(a[0].shape[1], b[0].shape[1])
        for own in (a, b):
            extra = closing - own[0].shape[1]
            own[0] = _torch.nn.functional.pad(own[0], (0, 0, 0, 0, 0, extra))
            own[-1] = _torch.nn.functional.pad(own[-1], (0, extra))
        last = len(a) - 1
        return [
            side_by_side(pair, [-3] * (n > 0) + [-1] * (n < last))
            for n, pair in enumerate(zip(a, b, strict=True))
        ]

    def _times(self, a: Nodes, b: Nodes) -> Nodes:
        return list(map(node_product, a, b))

    def _inner(self, a: Nodes, b: Nodes) -> Scaled:
        return _ring.inner(a, b)

    def _log_norm(self) -> Scaled:
        return _sweeps.scaled_norm(_ring.opened(self._batched()))

    def __repr__(self) -> str:
        batch = ", batch=True" if self.batch else ""
        return f"TensorRing(shape={tuple(self.shape)}, ranks={self.ranks.tolist()}{batch})"


def _ring_ranks(ranks: Any, modes: int, name: str) -> tuple[int, ...]:
    given = _checks.listed(ranks)
    if len(given) == modes + 1:
        if given[0] != given[-1]:
            raise ValueError(
                f"{name} does not close the ring: it starts with {given[0]} and ends with "
                f"{given[-1]}. Make them equal, or give {modes} ranks"
            )
        ranks = given[:-1]
    return _checks.counts(ranks, modes, name)


def _validate(cores: Nodes) -> None:
    for n, core in enumerate(cores):
        if core.dim() != 4:
            raise ValueError(
                f"core {n} must have shape (r, i, s), after the batch axis if there is one; "
                f"got {tuple(core.shape[1:])}"
            )
    for n, core in enumerate(cores):
        following = (n + 1) % len(cores)
        if core.shape[3] != cores[following].shape[1]:
            raise ValueError(
                f"the ring does not close: core {n} ends in rank {core.shape[3]}, "
                f"but core {following} starts with rank {cores[following].shape[1]}"
            )
