"""The skeleton form of a low-rank convolution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.fx import Proxy

from tnlayers.nn._base import Factors, Layout
from tnlayers.nn._conv_base import FactorizedConv, explicit_padding, output_pixels, pad_input
from tnlayers.nn._machinery._chunks import is_eager
from tnlayers.nn._machinery._graphs import as_one_node
from tnlayers.nn._machinery._pixels import by_product, is_channels_last
from tnlayers.nn._plans import WRITE
from tnlayers.nn._skeleton import Skeleton, gather_last


class SkeletonConv(Skeleton, FactorizedConv):
    """The pivots are channels: of the input for a 1 × 1 kernel that widens, else of the output."""

    @property
    def _is_pointwise(self) -> bool:
        return max(self.kernel_size) == 1

    @property
    def _pivots_inputs(self) -> bool:
        return self._is_pointwise and self.in_channels <= self.out_channels

    def factor_shapes(self) -> Layout:
        (outputs, inputs, _), rank, groups = self._group_shape, self.rank, self.groups
        if self._pivots_inputs:
            return {
                "in_factor": (groups * rank, inputs - rank),
                "out_factor": (self.out_channels, rank),
            }
        return {
            "in_factor": (groups * rank, inputs, *self.kernel_size),
            "out_factor": (groups * (outputs - rank), rank),
        }

    def _parts(self, factors: Factors) -> tuple[torch.Tensor, torch.Tensor]:
        first, second = (f.flatten(1).unflatten(0, (self.groups, -1)) for f in factors)
        return (second, first.mT) if self._pivots_inputs else (first.mT, second)

    def _mix(self, x: torch.Tensor, matrix: torch.Tensor, bias: Any = None) -> torch.Tensor:
        """A 1 × 1 step."""
        if self.groups == 1 and is_eager():
            return by_product(x, matrix.flatten(1), bias, is_channels_last(x))
        kernel = matrix.reshape(*matrix.shape[:2], *[1] * len(self.kernel_size))
        return self._convolve(x, kernel, bias, groups=self.groups)

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if isinstance(input, Proxy):
            return as_one_node(self, input)
        x = self._as_batch(input)
        if self._is_pointwise:
            x = pad_input(self, x) if any(explicit_padding(self)) else x
            steps: Any = (..., *(slice(None, None, stride) for stride in self.stride))
            x = x[steps]
        y = self._from_pivots(x) if self._pivots_inputs else self._to_pivots(x)
        y = y if is_channels_last(input) else y.contiguous()
        return y if input.dim() == x.dim() else y.squeeze(0)

    def _from_pivots(self, x: torch.Tensor) -> torch.Tensor:
        count, order = self.groups * self.rank, self._order()
        hidden = _channels(x, order[:count])
        if count < self.in_channels:
            hidden = hidden + self._mix(_channels(x, order[count:]), self.in_factor)
        else:
            hidden = hidden + self.in_factor.sum()  # It is empty, but DDP waits for its gradient.
        return self._mix(hidden, self.out_factor, self.bias)

    def _to_pivots(self, x: torch.Tensor) -> torch.Tensor:
        y = (
            self._mix(x, self.in_factor)
            if self._is_pointwise
            else self._apply_kernel(x, self.in_factor)
        )
        if self.groups * self.rank < self.out_channels:
            y = torch.cat([y, self._mix(y, self.out_factor)], 1)
        else:
            y = y + self.out_factor.sum().to(y.dtype)  # as above
        y = _channels(y, self._order().argsort())
        if self.bias is None:
            return y
        return y + self.bias.to(y.dtype).view(-1, *[1] * len(self.kernel_size))

    def macs(self, input_shape: Sequence[int]) -> int:
        weights = self.in_factor.numel() + self.out_factor.numel()
        return output_pixels(self, input_shape) * weights

    def _overhead(self, input_shape: Sequence[int]) -> int:
        copied = self.groups * (self._pivoted_size + self.rank)
        copied += 0 if self._pivots_inputs else self.out_channels
        return output_pixels(self, input_shape) * copied * WRITE


def _channels(x: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
    """`x[:, index]`, in the memory format of `x`."""
    if is_eager() and is_channels_last(x):
        return gather_last(x.movedim(1, -1), index).movedim(-1, 1)
    return x.index_select(1, index)


class SkeletonConv2d(SkeletonConv):
    """A `LowRankConv2d` that stores `rank²` fewer weights for each group, for the same function.

    >>> SkeletonConv2d(256, 1024, 1, rank=128)(torch.ones(2, 256, 7, 7)).shape
    torch.Size([2, 1024, 7, 7])
    """

    dense_type = nn.Conv2d


class SkeletonConv1d(SkeletonConv):
    """`SkeletonConv2d` for one axis."""

    dense_type = nn.Conv1d


class SkeletonConv3d(SkeletonConv):
    """`SkeletonConv2d` for three axes."""

    dense_type = nn.Conv3d
