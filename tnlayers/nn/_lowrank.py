"""The part that the low-rank layers have in common."""

from __future__ import annotations

from typing import Any

import torch

from tnlayers.core._fit import Metric, balanced, low_rank
from tnlayers.core._kernels import _lapack
from tnlayers.nn._base import FactorizedLayer, Factors
from tnlayers.nn._machinery._ranks import Bonds, term_bonds


def fewer_columns(sides: Factors, rank: int) -> Factors:
    """The nearest pair of this rank to a pair of factors (B, m, r) and (B, n, r)."""
    (U, left), (V, right) = map(_lapack.qr, sides)
    left, right, _ = low_rank(left @ right.mT, rank, Metric())
    return [U @ left, V @ right]


class LowRank(FactorizedLayer):
    """A layer whose matrices are the product of `out_factor` and `in_factor`."""

    in_factor: torch.Tensor
    out_factor: torch.Tensor

    def _terms(self) -> int:
        return self.rank

    def max_rank(self) -> int:
        return min(self._matrix_shape[1:])

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> Factors:
        left, right, _ = low_rank(matrix, self.rank, metric)
        return self._leading(left, right)

    def _errors_by_rank(self, matrix: torch.Tensor) -> torch.Tensor:
        return low_rank(matrix, self.rank, Metric())[2]

    def _leading(self, left: torch.Tensor, right: torch.Tensor) -> Factors:
        """This layer's factors, from those that `low_rank` gives at its rank or a higher one."""
        return self._stored(*balanced([left[..., : self.rank], right[..., : self.rank]]))

    def _bonds(self, factors: Factors) -> Bonds:
        return term_bonds(self._sides(factors))

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        return to._leading(*fewer_columns(self._sides(factors), to.rank))

    def _sides(self, factors: Factors) -> Factors:
        """The factors as (groups, outputs, rank) and (groups, inputs, rank)."""
        groups, outputs, inputs = self._matrix_shape
        return [factors[1].reshape(groups, outputs, -1), factors[0].reshape(groups, -1, inputs).mT]

    def _stored(self, left: torch.Tensor, right: torch.Tensor) -> Factors:
        """The inverse of `_sides`, up to a reshape."""
        return [right.mT, left]
