"""The arguments, padding and input shapes that factorized convolutions share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch.fx import Proxy

from tnlayers.core._kernels import _checks
from tnlayers.nn._base import FactorizedLayer, parameter
from tnlayers.nn._machinery._graphs import as_one_node

Size = int | Sequence[int]

_SETTINGS = (
    "in_channels",
    "out_channels",
    "kernel_size",
    "stride",
    "padding",
    "dilation",
    "groups",
    "padding_mode",
)
_AXES = {1: "length", 2: "height, width", 3: "depth, height, width"}


def explicit_padding(layer: Any) -> list[int]:
    """A convolution's padding in the order that `F.pad` takes: last axis first."""
    sides: list[int] = []
    for axis in reversed(range(len(layer.kernel_size))):
        if layer.padding == "same":
            total = layer.dilation[axis] * (layer.kernel_size[axis] - 1)
            sides += [total // 2, total - total // 2]
        else:
            sides += [0 if layer.padding == "valid" else layer.padding[axis]] * 2
    return sides


def output_pixels(layer: Any, input_shape: Sequence[int], done: int = 3) -> int:
    """The number of pixels, over the whole batch, once the first `done` axes are convolved."""
    axes = len(layer.kernel_size)
    sides, pixels = explicit_padding(layer), math.prod(input_shape[: -axes - 1])
    for axis, length in enumerate(input_shape[-axes:]):
        padding = sides[-2 * axis - 1] + sides[-2 * axis - 2]
        reach = layer.dilation[axis] * (layer.kernel_size[axis] - 1) + 1
        if axis < done:
            pixels *= (length + padding - reach) // layer.stride[axis] + 1
        else:
            pixels *= length if layer.padding_mode == "zeros" else length + padding
    return pixels


def pad_input(layer: Any, x: torch.Tensor) -> torch.Tensor:
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    return F.pad(x, explicit_padding(layer), mode=mode)


class FactorizedConv(FactorizedLayer):
    """The base of the formats for convolutions. It has the dense layer's attributes.

    A subclass sets `dense_type` to `nn.Conv1d`, `nn.Conv2d` or `nn.Conv3d`.
    """

    in_channels: int
    out_channels: int
    kernel_size: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...] | str
    dilation: tuple[int, ...]
    groups: int
    padding_mode: str

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: Any = None,
        dtype: Any = None,
        *,
        rank: Any,
        init_std: float | None = None,
    ) -> None:
        super().__init__()
        # The dense layer checks and normalises the arguments, so both accept exactly the same.
        dense = self.dense_type(
            _checks.count(in_channels, "in_channels"),
            _checks.count(out_channels, "out_channels"),
            *(kernel_size, stride, padding, dilation, groups, False, padding_mode, "meta"),
        )
        for name in _SETTINGS:
            setattr(self, name, getattr(dense, name))
        self.register_parameter("bias", parameter((out_channels,), device, dtype) if bias else None)
        self._start(rank, init_std, device, dtype)

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if isinstance(input, Proxy):
            return as_one_node(self, input)
        return self._apply_kernel(input, self._weight(), self.bias)

    @property
    def _convolve(self) -> Callable[..., torch.Tensor]:
        return (F.conv1d, F.conv2d, F.conv3d)[len(self.kernel_size) - 1]

    def _apply_kernel(
        self, x: torch.Tensor, kernel: torch.Tensor, bias: Any = None
    ) -> torch.Tensor:
        """The dense layer's convolution, with this kernel."""
        x, padding = (x, self.padding) if self.padding_mode == "zeros" else (pad_input(self, x), 0)
        return self._convolve(x, kernel, bias, self.stride, padding, self.dilation, self.groups)

    def _as_batch(self, input: torch.Tensor) -> torch.Tensor:
        axes = len(self.kernel_size)
        if input.dim() - axes not in (1, 2) or input.shape[-axes - 1] != self.in_channels:
            raise RuntimeError(
                f"{type(self).__name__} takes ([batch,] {self.in_channels}, {_AXES[axes]}), "
                f"got an input of shape {tuple(input.shape)}"
            )
        return input if input.dim() == axes + 2 else input[None]

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        return {name: getattr(layer, name) for name in _SETTINGS} | {"bias": layer.bias is not None}

    @property
    def _group_shape(self) -> tuple[int, int, int]:
        """One group's outputs, inputs and kernel taps."""
        outputs, inputs = self.out_channels // self.groups, self.in_channels // self.groups
        return outputs, inputs, math.prod(self.kernel_size)

    @property
    def _matrix_shape(self) -> tuple[int, int, int]:
        outputs, inputs, taps = self._group_shape
        return self.groups, outputs, inputs * taps

    def _matrix(self, weight: torch.Tensor) -> torch.Tensor:
        return weight.reshape(self.groups, self.out_channels // self.groups, -1)

    def _from_matrix(self, matrix: torch.Tensor) -> torch.Tensor:
        return matrix.reshape(self.out_channels, -1, *self.kernel_size)

    def extra_repr(self) -> str:
        ones, zeros = (1,) * len(self.kernel_size), (0,) * len(self.kernel_size)
        usual = {"padding": zeros, "dilation": ones, "groups": 1, "padding_mode": "zeros"}
        shown = self._arguments(self) | self._options()
        return ", ".join(f"{k}={v!r}" for k, v in shown.items() if usual.get(k) != v)
