"""Factorized replacements for transposed convolutions.

Such a layer applies one matrix to each input pixel, and adds the patches that result. It is the
adjoint of the convolution with the same weight, whose fits therefore serve here too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.fx import Proxy

from tnlayers.core import Tensor
from tnlayers.core._fit import Metric, cp_matrix, fewer_terms, max_cp_rank
from tnlayers.core._kernels import _checks
from tnlayers.nn._base import FactorizedLayer, Factors, Layout, parameter
from tnlayers.nn._conv import CPConv1d, CPConv2d, CPConv3d
from tnlayers.nn._conv_base import Size
from tnlayers.nn._conv_formats import CPConv
from tnlayers.nn._lowrank import LowRank
from tnlayers.nn._machinery._graphs import as_one_node
from tnlayers.nn._machinery._ranks import Bonds, term_bonds

_SETTINGS = (
    "in_channels out_channels kernel_size stride padding output_padding groups dilation "
    "padding_mode"
)


class FactorizedConvTranspose(FactorizedLayer):
    """The base of the formats for transposed convolutions. It has the dense layer's attributes."""

    in_channels: int
    out_channels: int
    kernel_size: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...]
    output_padding: tuple[int, ...]
    dilation: tuple[int, ...]
    groups: int
    in_factor: torch.Tensor
    out_factor: torch.Tensor

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size = 0,
        output_padding: Size = 0,
        groups: int = 1,
        bias: bool = True,
        dilation: Size = 1,
        padding_mode: str = "zeros",
        device: Any = None,
        dtype: Any = None,
        *,
        rank: int,
        init_std: float | None = None,
    ) -> None:
        super().__init__()
        channels = (
            _checks.count(in_channels, "in_channels"),
            _checks.count(out_channels, "out_channels"),
        )
        geometry = kernel_size, stride, padding, output_padding, groups, False, dilation
        dense = self.dense_type(*channels, *geometry, padding_mode, "meta")
        for name in _SETTINGS.split():
            setattr(self, name, getattr(dense, name))
        self.register_parameter("bias", parameter((out_channels,), device, dtype) if bias else None)
        self._start(rank, init_std, device, dtype)

    def forward(
        self, input: torch.Tensor, output_size: Sequence[int] | None = None
    ) -> torch.Tensor:
        if isinstance(input, Proxy):
            return as_one_node(self, input, output_size)
        geometry = self.stride, self.padding, self.kernel_size, len(self.kernel_size), self.dilation
        extra = self.dense_type._output_padding(self, input, output_size, *geometry)  # type: ignore[attr-defined]
        return self._finish(self._mix(input, self.in_factor, None), extra)

    def _finish(self, x: torch.Tensor, output_padding: Sequence[int]) -> torch.Tensor:
        """The steps after the first 1 × 1 one."""
        raise NotImplementedError

    def _mix(self, x: torch.Tensor, matrix: torch.Tensor, bias: Any) -> torch.Tensor:
        axes = len(self.kernel_size)
        kernel = matrix.view(*matrix.shape, *[1] * axes)
        return (F.conv1d, F.conv2d, F.conv3d)[axes - 1](x, kernel, bias, groups=self.groups)

    def _spread(
        self, x: torch.Tensor, kernel: torch.Tensor, bias: Any, extra: Any, groups: int
    ) -> torch.Tensor:
        spread = (F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d)[kernel.dim() - 3]
        return spread(x, kernel, bias, self.stride, self.padding, extra, groups, self.dilation)

    def _pixels(self, input_shape: Sequence[int]) -> tuple[int, int]:
        """Of the input and of the output, over the whole batch."""
        axes = len(self.kernel_size)
        outputs = math.prod(input_shape[: -axes - 1])
        for axis, length in enumerate(input_shape[-axes:]):
            reach = self.dilation[axis] * (self.kernel_size[axis] - 1) + 1
            border = self.output_padding[axis] - 2 * self.padding[axis]
            outputs *= (length - 1) * self.stride[axis] + reach + border
        return math.prod(input_shape) // self.in_channels, outputs

    def _fan_in(self) -> int:
        return self._matrix_shape[1]  # torch takes it from the weight's later axes.

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        return {name: getattr(layer, name) for name in _SETTINGS.split()} | {
            "bias": layer.bias is not None
        }

    @property
    def _matrix_shape(self) -> tuple[int, int, int]:
        outputs = self.out_channels // self.groups * math.prod(self.kernel_size)
        return self.groups, outputs, self.in_channels // self.groups

    def _matrix(self, weight: torch.Tensor) -> torch.Tensor:
        return self._by_group(weight).mT

    def _from_matrix(self, matrix: torch.Tensor) -> torch.Tensor:
        return matrix.mT.reshape(self.in_channels, -1, *self.kernel_size).contiguous()

    def _by_group(self, factor: torch.Tensor) -> torch.Tensor:
        # (groups·a, b, …) → (groups, a, b·…)
        return factor.reshape(self.groups, len(factor) // self.groups, -1)

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v!r}" for k, v in (self._arguments(self) | self._options()).items())


class LowRankConvTranspose(LowRank, FactorizedConvTranspose):
    def factor_shapes(self) -> Layout:
        inner = self.groups * self.rank
        return {
            "in_factor": (inner, self.in_channels // self.groups),
            "out_factor": (inner, self.out_channels // self.groups, *self.kernel_size),
        }

    def _finish(self, x: torch.Tensor, output_padding: Sequence[int]) -> torch.Tensor:
        return self._spread(x, self.out_factor, self.bias, output_padding, self.groups)

    def rebuild(self, factors: Factors) -> torch.Tensor:
        left, right = self._sides(factors)
        return self._from_matrix(left @ right.mT)

    def _sides(self, factors: Factors) -> Factors:
        return [self._by_group(factors[1]).mT, self._by_group(factors[0]).mT]

    def _stored(self, left: torch.Tensor, right: torch.Tensor) -> Factors:
        return [right.mT, left.mT]

    def factorized(self) -> Tensor:
        """The weight as a CP `Tensor` (inputs, outputs · taps); with groups, one for each."""
        return Tensor._of(self._sides(self._factors())[::-1], None, batch=self.groups > 1)

    def macs(self, input_shape: Sequence[int]) -> int:
        return self._pixels(input_shape)[0] * (self.in_factor.numel() + self.out_factor.numel())


class CPConvTranspose(FactorizedConvTranspose):
    _THOROUGH_ERROR = CPConv._THOROUGH_ERROR
    _DEPTHWISE = 40  # how many MACs of a large product one of its depthwise step takes

    kernel: torch.Tensor

    def factor_shapes(self) -> Layout:
        inner = self.groups * self.rank
        return {
            "in_factor": (inner, self.in_channels // self.groups),
            "kernel": (inner, 1, *self.kernel_size),
            "out_factor": (self.out_channels, self.rank),
        }

    def _terms(self) -> int:
        return self.rank

    def max_rank(self) -> int:
        channels = self.in_channels // self.groups, self.out_channels // self.groups
        return max_cp_rank((*channels, math.prod(self.kernel_size)))

    def _finish(self, x: torch.Tensor, output_padding: Sequence[int]) -> torch.Tensor:
        x = self._spread(x, self.kernel, None, output_padding, self.groups * self.rank)
        return self._mix(x, self.out_factor, self.bias)

    def _nodes(self, factors: Factors) -> Factors:
        """CP factors for the inputs, the outputs and the taps."""
        first, kernel, last = map(self._by_group, factors)
        return [first.mT, last, kernel.mT]

    def rebuild(self, factors: Factors) -> torch.Tensor:
        return self._from_matrix(cp_matrix(self._nodes(factors)).mT)

    def factorized(self) -> Tensor:
        """The weight as a CP `Tensor` (inputs, outputs, taps); with groups, one for each."""
        return Tensor._of(self._nodes(self._factors()), None, batch=self.groups > 1)

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> Factors:
        cls = (CPConv1d, CPConv2d, CPConv3d)[len(self.kernel_size) - 1]
        sizes = self.out_channels, self.in_channels, self.kernel_size
        adjoint = cls(*sizes, groups=self.groups, device="meta", rank=self.rank)
        last, kernel, first = adjoint._fit(matrix.mT, Metric(metric.columns, metric.rows), effort)
        return [first.mT, kernel, last.mT]

    def _bonds(self, factors: Factors) -> Bonds:
        return term_bonds(self._nodes(factors))

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        first, last, kernel = fewer_terms(self._nodes(factors), to.rank)
        return [first.mT, kernel.mT, last]

    def _matrix_rank(self) -> int:
        return self.rank

    def macs(self, input_shape: Sequence[int]) -> int:
        inputs, outputs = self._pixels(input_shape)
        return (
            inputs * (self.in_factor.numel() + self.kernel.numel())
            + outputs * self.out_factor.numel()
        )

    def _overhead(self, input_shape: Sequence[int]) -> int:
        return self._pixels(input_shape)[0] * self.kernel.numel() * self._DEPTHWISE


class LowRankConvTranspose2d(LowRankConvTranspose):
    """A 1 × 1 step down to `rank` channels, then a transposed convolution up to `out_channels`.

    >>> LowRankConvTranspose2d(128, 64, 4, 2, 1, rank=32)(torch.ones(1, 128, 8, 8)).shape
    torch.Size([1, 64, 16, 16])
    """

    dense_type = nn.ConvTranspose2d


class CPConvTranspose2d(CPConvTranspose):
    """A 1 × 1 step, a depthwise transposed convolution on `rank` channels, and a 1 × 1 step.

    >>> CPConvTranspose2d(128, 64, 4, 2, 1, rank=96)(torch.ones(1, 128, 8, 8)).shape
    torch.Size([1, 64, 16, 16])
    """

    dense_type = nn.ConvTranspose2d


class LowRankConvTranspose1d(LowRankConvTranspose):
    """`LowRankConvTranspose2d`, in place of an `nn.ConvTranspose1d`."""

    dense_type = nn.ConvTranspose1d


class CPConvTranspose1d(CPConvTranspose):
    """`CPConvTranspose2d`, in place of an `nn.ConvTranspose1d`."""

    dense_type = nn.ConvTranspose1d


class LowRankConvTranspose3d(LowRankConvTranspose):
    """`LowRankConvTranspose2d`, in place of an `nn.ConvTranspose3d`."""

    dense_type = nn.ConvTranspose3d


class CPConvTranspose3d(CPConvTranspose):
    """`CPConvTranspose2d`, in place of an `nn.ConvTranspose3d`."""

    dense_type = nn.ConvTranspose3d
