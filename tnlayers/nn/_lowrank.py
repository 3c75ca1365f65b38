"""The part that the three low-rank layers have in common."""

from __future__ import annotations

from collections.abc import Callable

import torch

from tnlayers.core.fit._cp import balanced
from tnlayers.core.fit._matrix import low_rank
from tnlayers.core.fit._weights import Metric
from tnlayers.nn._base import FactorizedLayer


class LowRank(FactorizedLayer):
    """A layer whose matrices are `out_factor @ in_factor`."""

    in_factor: torch.Tensor
    out_factor: torch.Tensor

    def _factors(self) -> list[torch.Tensor]:
        return [self.in_factor, self.out_factor]

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> list[torch.Tensor]:
        return self._spectrum(matrix, metric)[1](self.rank)

    def _spectrum(
        self, matrix: torch.Tensor, metric: Metric
    ) -> tuple[torch.Tensor, Callable[[int], list[torch.Tensor]]]:
        """The squared error at every rank, and the factors at any rank up to this layer's."""
        left, right, errors = low_rank(matrix, self.rank, metric)
        return errors, lambda rank: self._arranged(*balanced([left[..., :rank], right[..., :rank]]))

    def _arranged(self, left: torch.Tensor, right: torch.Tensor) -> list[torch.Tensor]:
        return [right.mT, left]
