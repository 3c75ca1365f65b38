"""Weighted norms: which errors a fit should care about."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch

from tnlayers.core._kernels import _lapack, cholesky, fold, mean_diagonal, product, tiny, unfolding


class ModeWeight:
    """A positive matrix `A = L Lᴴ` that weighs an error `e` along one mode as `eᴴ A e`.

    `values` is the matrix (B, n, n), its diagonal (B, n), or `None` for the identity. The methods
    act on the columns of an array (B, n, k).
    """

    def __init__(self, values: torch.Tensor | None = None) -> None:
        self.values = values

    @property
    def is_full(self) -> bool:
        return self.values is not None and self.values.dim() == 3

    @cached_property
    def _root(self) -> torch.Tensor:
        assert self.values is not None
        return cholesky(self.values) if self.is_full else self.values.sqrt().unsqueeze(-1)

    def apply(self, x: torch.Tensor) -> torch.Tensor:
        """`A x`"""
        if self.values is None:
            return x
        return product(self.values, x) if self.is_full else self.values.unsqueeze(-1) * x

    def whiten(self, x: torch.Tensor) -> torch.Tensor:
        """`Lᴴ x`, whose plain norm is the weighted norm of `x`."""
        if self.values is None:
            return x
        return product(x.mH, self._root).mH if self.is_full else self._root * x

    def unwhiten(self, x: torch.Tensor) -> torch.Tensor:
        """`L⁻ᴴ x`"""
        if self.values is None:
            return x
        if self.is_full:
            return _lapack.solve_triangular(self._root.mH, x, upper=True)
        return x / self._root

    def solve(self, x: torch.Tensor) -> torch.Tensor:
        """`A⁻¹ x`"""
        if self.values is None:
            return x
        return _lapack.cholesky_solve(x, self._root) if self.is_full else x / self._root.square()

    def inverse(self) -> ModeWeight:
        """For many solves that need not be exact: a product takes half the time of one."""
        if self.values is None:
            return self
        return ModeWeight(_lapack.cholesky_inverse(self._root) if self.is_full else 1 / self.values)

    def split(self, first: int, second: int) -> tuple[ModeWeight, ModeWeight]:
        """Weights for two modes whose Kronecker product approximates this full one."""
        if self.values is None:
            return self, self
        blocks = self.values.reshape(-1, first, second, first, second)
        outer = blocks.diagonal(dim1=2, dim2=4).mean(-1)
        inner = blocks.diagonal(dim1=1, dim2=3).mean(-1)
        return ModeWeight(outer), ModeWeight(inner / mean_diagonal(inner).clamp_min(tiny(inner)))


def whiten_modes(data: torch.Tensor, weights: Sequence[ModeWeight]) -> torch.Tensor:
    for n, weight in enumerate(weights):
        if weight.values is not None:
            data = fold(weight.whiten(unfolding(data, n, batch=True)), n, data.shape)
    return data


@dataclass(frozen=True)
class Metric:
    """The norm `‖G^½ E A^½‖` on real matrices `E` (B, m, n): `G` weighs rows and `A` columns."""

    rows: ModeWeight = field(default_factory=ModeWeight)
    columns: ModeWeight = field(default_factory=ModeWeight)

    @property
    def is_plain(self) -> bool:
        return self.rows.values is None and self.columns.values is None

    def apply(self, matrix: torch.Tensor) -> torch.Tensor:
        """`G E A`"""
        return self.rows.apply(self.columns.apply(matrix.mT).mT)

    def normsq(self, matrix: torch.Tensor) -> torch.Tensor:
        """The squared norm, summed over the batch."""
        return (self.apply(matrix) * matrix).sum()

    def mode_weights(self, first: int, second: int) -> list[ModeWeight]:
        """Weights that approximate this norm when the columns are split into two modes."""
        return [self.rows, *self.columns.split(first, second)]
