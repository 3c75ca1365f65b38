"""The part that the three low-rank layers have in common."""

from __future__ import annotations

import torch

from tnlayers.core.fit._cp import balanced
from tnlayers.core.fit._matrix import low_rank, low_rank_errors
from tnlayers.core.fit._weights import Metric
from tnlayers.nn._base import FactorizedLayer


class LowRank(FactorizedLayer):
    """A layer whose matrices are `out_factor @ in_factor`."""

    _NESTED = True

    in_factor: torch.Tensor
    out_factor: torch.Tensor

    def _factors(self) -> list[torch.Tensor]:
        return [self.in_factor, self.out_factor]

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> list[torch.Tensor]:
        left, right = balanced(low_rank(matrix, self.rank, metric))
        return [right.mT, left]

    def _errors(self, matrix: torch.Tensor, metric: Metric) -> torch.Tensor:
        return low_rank_errors(matrix, metric)
