"""The skeleton form of a low-rank matrix, for linear layers and tables (Zhao et al., 2025).

Two factors of rank `r` hold `r(m + n)` numbers, but the matrix has only `r(m + n − r)` degrees of
freedom. So one factor is made the identity on `r` *pivots*, and only its other entries are stored.
The pivots come from maxvol, which keeps those entries small.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.fx import Proxy

from tnlayers.core import Tensor, maxvol
from tnlayers.core._kernels import _lapack, eye, product, working
from tnlayers.nn._base import Factors, Layout
from tnlayers.nn._embedding_base import FactorizedEmbedding
from tnlayers.nn._lowrank import LowRank
from tnlayers.nn._machinery._graphs import as_one_node
from tnlayers.nn._machinery._order import Ordered, is_permutation
from tnlayers.nn._machinery._rescale import rescaled
from tnlayers.nn._pair import LinearPair
from tnlayers.nn._plans import WRITE

_SWAPS = 200
_SCALES = 0.5, 32.0  # Their ratio bounds the coefficients, which must suit float16.


class Skeleton(Ordered, LowRank):
    """A fit passes two whole factors around, as `_sides`; `_assign` finds their pivots."""

    order: torch.Tensor  # of the pivoted side's entries: every group's pivots, then all the others

    @property
    def _pivots_inputs(self) -> bool:
        raise NotImplementedError

    @property
    def _pivoted_size(self) -> int:
        return self._matrix_shape[2 if self._pivots_inputs else 1]

    def _parts(self, factors: Factors) -> tuple[torch.Tensor, torch.Tensor]:
        """The parameters as the whole factor (groups, ·, r) and the coefficients (groups, ·, r)."""
        raise NotImplementedError

    def _from_parts(self, whole: torch.Tensor, coefficients: torch.Tensor) -> Factors:
        """The inverse of `_parts`, up to a reshape."""
        return [coefficients.mT, whole] if self._pivots_inputs else [whole.mT, coefficients]

    def _create(self, rank: Any, device: Any, dtype: Any) -> None:
        super()._create(rank, device, dtype)
        self.register_buffer("order", self._plain_order(device))

    def _plain_order(self, device: Any) -> torch.Tensor:
        groups = self._matrix_shape[0]
        entries = torch.arange(groups * self._pivoted_size, device=device).view(groups, -1)
        return self._pivots_first(entries)

    def _pivots_first(self, by_group: torch.Tensor) -> torch.Tensor:
        return torch.cat([by_group[:, : self.rank].flatten(), by_group[:, self.rank :].flatten()])

    def _whole_sides(self, factors: Factors) -> Factors:
        """Both factors in full, (groups, outputs, r) and (groups, inputs, r)."""
        whole, coefficients = self._parts(factors)
        identity = eye(self.rank, whole).repeat(len(whole), 1)
        rows = torch.cat([identity, coefficients.flatten(0, 1)])
        pivoted = rows.index_select(0, self._order().argsort()).unflatten(0, (len(whole), -1))
        return [whole, pivoted] if self._pivots_inputs else [pivoted, whole]

    def rebuild(self, factors: Factors) -> torch.Tensor:
        return self._from_matrix(self._approximation(self._whole_sides(factors))).contiguous()

    def _as_fitted(self) -> Factors:
        return self._whole_sides(self._factors())

    def _sides(self, factors: Factors) -> Factors:
        return factors

    def _stored(self, left: torch.Tensor, right: torch.Tensor) -> Factors:
        return [left, right]

    def _approximation(self, factors: Factors) -> torch.Tensor:
        left, right = factors
        return product(left, right.mT)

    def _assign(
        self, factors: Factors, like: torch.Tensor, sizes: torch.Tensor | None = None
    ) -> Any:
        """`sizes` are the usual magnitudes of the pivoted side's entries, (groups, entries).

        They make large entries the pivots. Those pass unchanged, where a quantizer's rounding of
        the coefficients would be multiplied by them.
        """
        other, pivoted = map(working, factors if self._pivots_inputs else factors[::-1])
        groups, size, _ = pivoted.shape
        scales = torch.ones_like(pivoted[..., :1])
        if sizes is not None:
            relative = (sizes / sizes.median()).nan_to_num(1)
            scales = relative.clamp(*_SCALES).to(pivoted)[..., None]
        # An orthonormal basis has pivots even where the factor's own rank is deficient.
        basis = _lapack.qr(pivoted.detach() * scales).Q
        pivots, coefficients = maxvol(basis, max_iters=_SWAPS)
        coefficients = coefficients / scales * scales.take_along_dim(pivots[..., None], 1).mT
        whole = product(other, pivoted.take_along_dim(pivots[..., None], 1).mT)
        is_pivot = torch.zeros_like(pivoted[..., 0]).scatter(1, pivots, 1)
        others = is_pivot.argsort(dim=1, stable=True)[:, : size - self.rank]
        coefficients = coefficients.take_along_dim(others[..., None], 1)
        super()._assign(self._from_parts(whole, coefficients), like)
        starts = size * torch.arange(groups, device=pivots.device)[:, None]
        self.order = self._pivots_first(torch.cat([pivots, others], 1) + starts).to(like.device)
        return self

    def _take_scaled(self, wanted: torch.Tensor) -> bool:
        if super()._take_scaled(wanted):
            return True
        # Where outputs are the pivots, both factors change. A pivot may even be scaled to zero.
        left, right = map(working, self._as_fitted())

        def sides(rows: torch.Tensor) -> Factors:
            return [rows.view(left.shape), right]

        found = rescaled([left.flatten(0, 1)], lambda own: self._approximation(sides(*own)), wanted)
        if found is not None:
            new = self._at(self.rank)._assign(sides(found[1]), self._like())
            olds, news = [*self._factors(), self.order], [*new._factors(), new.order]
            for old, values in zip(olds, news, strict=True):
                old.copy_(values)
        return found is not None

    def _deviations(self, variance: float) -> list[tuple[torch.Tensor, float]]:
        coefficients, whole = self._factors()[:: 1 if self._pivots_inputs else -1]
        return [(whole, variance**0.5), (coefficients, self.rank**-0.5)]

    def _randomize(self, variance: float, only: Sequence[torch.Tensor] | None = None) -> None:
        # Tied layers have one order, which a draw of either must leave as it is.
        if not self.order.is_meta and not (self._is_tied and is_permutation(self.order)):
            self.order.copy_(self._plain_order(self.order.device))
        super()._randomize(variance, only)

    def _vanish(self) -> None:
        self._factors()[1 if self._pivots_inputs else 0].zero_()

    def factorized(self) -> Tensor:
        """The matrix as a two-mode CP `Tensor`; with groups, a batch of one for each.

        Gradients reach the parameters through it. But its pivoted factor is put together from
        them, so it does not follow later changes to them.
        """
        sides = self._as_fitted()[:: -1 if self.dense_type is nn.Embedding else 1]
        return Tensor._of(sides, None, batch=len(sides[0]) > 1)


def gather_last(x: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
    """`x[..., index]`, by the fastest of torch's three kernels for it."""
    return x.gather(-1, index.expand(*x.shape[:-1], -1))


class SkeletonLinear(Skeleton, LinearPair):
    """A low-rank linear layer that stores no redundant number.

    `y = (x[pivots] + x[others] @ in_factor.T) @ out_factor.T`, where `order` holds the pivots and
    then the others. It has `rank · (in_features + out_features − rank)` weights, and as many MACs
    for each row. So any rank below the full one saves something.

    >>> layer = SkeletonLinear(768, 768, bias=False, rank=424)
    >>> round(sum(p.numel() for p in layer.parameters()) / 768**2, 2)
    0.8
    """

    _pivots_inputs = True

    def factor_shapes(self) -> Layout:
        return {
            "in_factor": (self.rank, self.in_features - self.rank),
            "out_factor": (self.out_features, self.rank),
        }

    def _parts(self, factors: Factors) -> tuple[torch.Tensor, torch.Tensor]:
        return factors[1][None], factors[0].T[None]

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if isinstance(input, Proxy):
            return as_one_node(self, input)
        # A gather would accept a wider input, and read only its start.
        if input.shape[-1] != self.in_features:
            raise RuntimeError(f"SkeletonLinear takes {self.in_features} features on the last axis")
        order = self._order()
        pivots = gather_last(input, order[: self.rank])
        others = gather_last(input, order[self.rank :])
        return self._output(pivots + self._through(self.first, others))

    def macs(self, input_shape: Sequence[int]) -> int:
        each = self.rank * (self.in_features + self.out_features - self.rank)
        return math.prod(input_shape[:-1]) * each

    def _overhead(self, input_shape: Sequence[int]) -> int:
        return math.prod(input_shape[:-1]) * (self.in_features + self.rank) * WRITE


class SkeletonEmbedding(Skeleton, FactorizedEmbedding):
    """A low-rank table that stores `rank` of its columns, and how the others follow from them.

    Its factors have the shapes of a `SkeletonLinear` head's, so the two can be tied.

    >>> SkeletonEmbedding(50257, 768, rank=512)(torch.tensor([[3, 1, 4]])).shape
    torch.Size([1, 3, 768])
    """

    _pivots_inputs = False

    def factor_shapes(self) -> Layout:
        return {
            "in_factor": (self.num_embeddings, self.rank),
            "out_factor": (self.rank, self.embedding_dim - self.rank),
        }

    def _parts(self, factors: Factors) -> tuple[torch.Tensor, torch.Tensor]:
        return factors[0][None], factors[1].T[None]

    def _from_parts(self, whole: torch.Tensor, coefficients: torch.Tensor) -> Factors:
        return [whole, coefficients.mT]

    def lookup(self, ids: torch.Tensor) -> torch.Tensor:
        pivots = F.embedding(ids, self.in_factor)
        others = (pivots @ self.out_factor).to(pivots.dtype)
        return gather_last(torch.cat([pivots, others], 1), self._order().argsort())

    def macs(self, input_shape: Sequence[int]) -> int:
        return math.prod(input_shape) * self.out_factor.numel()
