"""The part that the low-rank layers have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from tnlayers.core._fit import Metric, balanced, low_rank
from tnlayers.nn._base import FactorizedLayer, Factors


class LowRank(FactorizedLayer):
    """A layer whose matrices are the product of `out_factor` and `in_factor`."""

    in_factor: torch.Tensor
    out_factor: torch.Tensor

    def _terms(self) -> int:
        return self.rank

    def max_rank(self) -> int:
        return min(self._matrix_shape[1:])

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> Factors:
        return self._spectrum(matrix, metric)[1](self.rank)

    def _spectrum(
        self, matrix: torch.Tensor, metric: Metric
    ) -> tuple[torch.Tensor, Callable[[int], Factors]]:
        """The squared error at every rank, and the factors at any rank up to this layer's."""
        left, right, errors = low_rank(matrix, self.rank, metric)
        return errors, lambda rank: self._stored(*balanced([left[..., :rank], right[..., :rank]]))

    def _leading(self, factors: Factors, rank: int) -> Factors:
        """From this layer's factors as `_spectrum` gives them, those of a lower rank."""
        shaped = [f.reshape(p.shape) for f, p in zip(factors, self._factors(), strict=True)]
        return self._stored(*(side[..., :rank] for side in self._sides(shaped)))

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        (U, left), (V, right) = map(torch.linalg.qr, self._sides(factors))
        left, right, _ = low_rank(left @ right.mT, to.rank, Metric())
        return self._stored(*balanced([U @ left, V @ right]))

    def _sides(self, factors: Factors) -> Factors:
        """The factors as (groups, outputs, rank) and (groups, inputs, rank)."""
        groups, outputs, inputs = self._matrix_shape
        return [factors[1].reshape(groups, outputs, -1), factors[0].reshape(groups, -1, inputs).mT]

    def _stored(self, left: torch.Tensor, right: torch.Tensor) -> Factors:
        """The inverse of `_sides`, up to a reshape."""
        return [right.mT, left]
