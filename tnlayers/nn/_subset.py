"""Dense layers that read only some of their inputs.

Such a layer stands in for the last one of a narrowed chain while a model is being compressed: it
computes what the narrower chain will, and leaves every activation in its old shape. With all of its
inputs, it is a dense layer whose weight can be fitted anew. None is ever in a result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.core._fit import Metric, on_units, removal_order
from tnlayers.nn._base import FactorizedLayer, Factors, Layout
from tnlayers.nn._conv_base import FactorizedConv, output_pixels
from tnlayers.nn._linear_base import FactorizedLinear
from tnlayers.nn._skeleton import gather_last


class InputSubset(FactorizedLayer):
    """`rank` is the number of inputs. A fit gives their columns, and then their indices."""

    columns: torch.Tensor
    kept: torch.Tensor

    @property
    def _extent(self) -> tuple[int, ...]:
        return getattr(self, "kernel_size", ())

    def max_rank(self) -> int:
        return self._matrix_shape[2] // math.prod(self._extent)

    def factor_shapes(self) -> Layout:
        return {"columns": (self._matrix_shape[1], self.rank, *self._extent)}

    def _create(self, rank: Any, device: Any, dtype: Any) -> None:
        super()._create(rank, device, dtype)
        self.register_buffer("kept", torch.arange(self.rank, device=device))

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> Factors:
        if self.rank == self.max_rank():
            return [matrix[0], torch.arange(self.rank, device=matrix.device)]
        order, _ = removal_order(matrix[0], metric, math.prod(self._extent), self.rank)
        return self._leading(matrix, metric, order)

    def _leading(self, matrix: torch.Tensor, metric: Metric, order: torch.Tensor) -> Factors:
        """The fit on the first inputs of `order`."""
        kept = order[: self.rank].sort().values
        return [on_units(matrix[0], metric, kept, math.prod(self._extent)), kept]

    def _approximation(self, factors: Factors) -> torch.Tensor:
        columns, kept = factors
        columns = columns.reshape(len(columns), self.rank, -1)
        whole = columns.new_zeros(len(columns), self.max_rank(), columns.shape[2])
        return whole.index_copy(1, kept, columns).flatten(1)[None]

    def _assign(self, factors: Factors, like: torch.Tensor) -> Any:
        self.kept = factors[1].to(like.device)
        return super()._assign(factors[:1], like)


class SubsetLinear(InputSubset, FactorizedLinear):
    def forward(self, input: torch.Tensor) -> torch.Tensor:
        x = input if self.rank == self.in_features else gather_last(input, self.kept)
        return F.linear(x, self.columns, self.bias)

    def macs(self, input_shape: Sequence[int]) -> int:
        return math.prod(input_shape[:-1]) * self.columns.numel()


class SubsetConv(InputSubset, FactorizedConv):
    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if self.rank < self.in_channels:
            input = input.index_select(-len(self.kernel_size) - 1, self.kept)
        return self._apply_kernel(input, self.columns, self.bias)

    def macs(self, input_shape: Sequence[int]) -> int:
        return output_pixels(self, input_shape) * self.columns.numel()


class SubsetConv1d(SubsetConv):
    dense_type = nn.Conv1d


class SubsetConv2d(SubsetConv):
    dense_type = nn.Conv2d


class SubsetConv3d(SubsetConv):
    dense_type = nn.Conv3d


SUBSET_CLASSES: dict[type, type[InputSubset]] = {
    cls.dense_type: cls for cls in (SubsetLinear, SubsetConv1d, SubsetConv2d, SubsetConv3d)
}
