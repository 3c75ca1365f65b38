"""`TreeTensor`: the hierarchical Tucker format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch as _torch

from tnlayers.core._kernels import _checks, _network, exact_to, mode_product, scaled_by, working
from tnlayers.core._operations import Scaled, permute, side_by_side
from tnlayers.core._tensor import Tensor
from tnlayers.core.networks import _hierarchy, _topology
from tnlayers.core.networks._base import Network, Nodes
from tnlayers.core.networks._topology import Tree, leaves, subtrees

_Array = _torch.Tensor


class TreeTensor(Network):
    """A tensor stored on a binary tree of its modes.

    `cores` lists the nodes with children before their parent: a factor `(I, r)` at each leaf, and
    an array `(r_left, r_right, r)` at each pair. The root comes last, and ends in rank 1.

    >>> data = _torch.arange(81.0).reshape(3, 3, 3, 3)
    >>> t = TreeTensor(data, tree=((0, 2), (1, 3)), eps=1e-5)
    >>> t.ranks[0, 2], _torch.allclose(t.torch(), data, atol=1e-3)
    (2, True)

    Args:
        data: a dense array, which is decomposed by hierarchical SVD; a `Tensor` or another
            network, which is converted; or a list of cores.
        tree: nested pairs of modes. By default the balanced tree.
        ranks: the largest rank: one count, or a dict from some subtrees to counts. The error is
            within √(2N − 3) times the least that these ranks allow.
        eps: bound on the relative Frobenius error. With `ranks` too, they cap the result, and a
            warning says if they prevent the bound. With neither, the result is exact.
        batch, device, requires_grad: as for `Tensor`.
    """

    def __init__(
        self,
        data: Any,
        tree: Any = None,
        ranks: int | Mapping[Any, int] | None = None,
        eps: float | None = None,
        *,
        batch: bool = False,
        device: _checks.Device = None,
        requires_grad: bool | None = None,
    ) -> None:
        self.batch = batch
        _checks.tolerance(eps, "eps")
        if isinstance(data, list | tuple):
            self._take_cores(data, device, ranks, eps)
            self.tree = _topology.checked(tree, len(data) // 2 + 1)
            self._validate()
        elif isinstance(data, Tensor | Network):
            given = getattr(data, "tree", None) if tree is None else tree
            self.tree = _topology.checked(given, data.dim())
            other = self._converted(data).to(device, copy=True)
            other = other if ranks is None and eps is None else other.round(eps, ranks)
            self.batch, self.cores = other.batch, other.cores
        else:
            dense = self._dense_input(data, device)
            self.tree = _topology.checked(tree, dense.dim() - 1)
            limits = _topology.limits(ranks, self.tree, "ranks")
            self._store(_hierarchy.hierarchical_svd(working(dense), self.tree, limits, eps), dense)
        if eps is not None and ranks is not None:
            self._warn_above(data, eps)
        self._set_leaves(requires_grad)

    @property
    def ranks(self) -> dict[Any, int]:
        """The rank of each subtree."""
        return {own: node.shape[-1] for own, node in self._nodes().items()}

    def orthogonalize(self) -> TreeTensor:
        """Give every node but the root orthonormal columns, in place. Returns this tensor."""
        nodes, log_scale = _hierarchy.orthogonalized(self._working(), self.tree)
        return self._store(nodes | {self.tree: scaled_by(nodes[self.tree], log_scale)}, self)

    def round(self, eps: float | None = None, rmax: Any = None) -> TreeTensor:
        """Lower the ranks in place, to within the relative error `eps`. Returns this tensor.

        `rmax`, one count or a dict from subtrees to counts, wins over `eps`.
        """
        _checks.tolerance(eps, "eps")
        limits = _topology.limits(rmax, self.tree, "rmax")
        for core in self.cores:
            _checks.require_finite(core, "the tensor")
        return self._store(_hierarchy.rounded(self._working(), self.tree, limits, eps), self)

    def to_tensor(self) -> Tensor:
        """The same tensor as a TT `Tensor`, whose ranks may be far higher."""
        chain = Tensor._of(_hierarchy.to_chain(self._working(), self.tree), None, self.batch)
        order = leaves(self.tree)
        if order != sorted(order):
            chain = permute(chain, [order.index(n) for n in range(len(order))])
        return chain.to(self.dtype, copy=True)

    def _nodes(self, nodes: Nodes | None = None) -> _hierarchy.Nodes:
        return dict(zip(subtrees(self.tree), nodes or self._batched(), strict=True))

    def _working(self) -> _hierarchy.Nodes:
        return self._nodes([working(node) for node in self._batched()])

    def _store(self, nodes: _hierarchy.Nodes, like: Any) -> TreeTensor:
        self.cores = [self._unbatched(node.to(like.dtype).contiguous()) for node in nodes.values()]
        return self

    def _validate(self) -> None:
        if len(self.cores) % 2 == 0:
            raise ValueError(f"a tree of N modes has 2N − 1 cores, got {len(self.cores)}")
        nodes = self._nodes()
        for own, node in nodes.items():
            below = [nodes[child].shape[-1] for child in own] if isinstance(own, tuple) else ["I"]
            wanted = (*below, 1 if own == self.tree else "r")
            sizes = zip(node.shape[1:], wanted, strict=False)
            if node.dim() != len(wanted) + 1 or any(b not in (a, "I", "r") for a, b in sizes):
                raise ValueError(
                    f"the core of {own} must have shape ({', '.join(map(str, wanted))}), after the "
                    f"batch axis if there is one; got {tuple(node.shape[1:])}"
                )

    @property
    def _modes(self) -> list[int]:
        nodes = dict(zip(subtrees(self.tree), self.cores, strict=True))
        return [nodes[n].shape[-2] for n in range(len(self.cores) // 2 + 1)]

    def _converted(self, other: Any) -> TreeTensor:
        if isinstance(other, TreeTensor) and other.tree == self.tree:
            return other
        order = leaves(self.tree)
        if isinstance(other, Network):
            other = other.to_tensor()
        if not isinstance(other, Tensor):
            other = Tensor(other, batch=self.batch and other.ndim > len(order), device=self.device)
        if other.dim() != len(order):
            raise ValueError(f"shapes {tuple(self.shape)} and {tuple(other.shape)} differ")
        chain = other._map(working)
        chain = chain if order == sorted(order) else permute(chain, order)
        nodes = _hierarchy.from_chain(_network.as_tt(chain._absorbed()), self.tree)
        return self._like([node.to(other.dtype) for node in nodes.values()], other.batch)

    def _contract(self) -> _Array:
        return _hierarchy.contract(self._nodes(), self.tree)

    def _values_at(self, points: _Array) -> _Array:
        return _hierarchy.values_at(self._nodes(), self.tree, points)[..., 0]

    def _indexed(self, indices: dict[int, _Array], dropped: Sequence[int]) -> TreeTensor:
        nodes = self._nodes()

        def prune(own: Tree) -> tuple[Tree, Nodes]:
            """What is left of a subtree; `None` and a row (B, 1, r) if no mode is."""
            if not isinstance(own, tuple):
                return None if own in dropped else own, [nodes[own].index_select(1, indices[own])]
            (left, lefts), (right, rights) = map(prune, own)
            if left is not None and right is not None:
                return (left, right), [*lefts, *rights, nodes[own]]
            side = 0 if left is None else 1
            rest, (*others, top) = (right, rights) if left is None else (left, lefts)
            matrix = mode_product(nodes[own], (lefts, rights)[side][0], side).flatten(1, 2)
            return rest, [*others, (top.flatten(1, -2) @ matrix).unflatten(1, top.shape[1:-1])]

        tree, cores = prune(self.tree)
        result = self._like(cores)
        result.tree = _topology.renumbered(tree, {n: k for k, n in enumerate(sorted(leaves(tree)))})
        return result

    def _plus(self, a: Nodes, b: Nodes) -> Nodes:
        return [
            side_by_side(pair, [-3, -2] * isinstance(own, tuple) + [-1] * (own != self.tree))
            for own, *pair in zip(subtrees(self.tree), a, b, strict=True)
        ]

    def _times(self, a: Nodes, b: Nodes) -> Nodes:
        result = []
        for x, y in zip(a, b, strict=True):
            if x.dim() == 3:
                result.append((x[..., None] * y[:, :, None]).flatten(2))
                continue
            shape = [len(x), *(m * n for m, n in zip(x.shape[1:], y.shape[1:], strict=True))]
            _checks.require_room(shape, x)
            result.append(_torch.einsum("bijk,bpqr->bipjqkr", x, y).reshape(shape))
        return result

    def _inner(self, a: Nodes, b: Nodes) -> Scaled:
        gram, log_scale = _hierarchy.inner(self._nodes(a), self._nodes(b), self.tree)
        return gram[:, 0, 0], log_scale

    def _log_norm(self) -> Scaled:
        nodes, log_scale = _hierarchy.orthogonalized(self._working(), self.tree)
        value = _torch.linalg.vector_norm(nodes[self.tree].flatten(1), dim=1)
        return exact_to(1, value, self.cores, "the norm of a TreeTensor"), log_scale

    def __repr__(self) -> str:
        batch = ", batch=True" if self.batch else ""
        largest = max(self.ranks.values())
        return f"TreeTensor(shape={tuple(self.shape)}, tree={self.tree}, ranks ≤ {largest}{batch})"
