"""The arguments, padding and input shapes that factorized convolutions share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.core import Tensor, _checks
from tnlayers.nn._base import FactorizedLayer, parameter

Size2 = int | Sequence[int]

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


def output_pixels(layer: Any, input_shape: Sequence[int]) -> int:
    """The number of pixels that a convolution gives, over the whole batch."""
    sides, pixels = explicit_padding(layer), math.prod(input_shape[:-3])
    for axis, length in enumerate(input_shape[-2:]):
        padding = sides[-2 * axis - 1] + sides[-2 * axis - 2]
        reach = layer.dilation[axis] * (layer.kernel_size[axis] - 1) + 1
        pixels *= (length + padding - reach) // layer.stride[axis] + 1
    return pixels


def pad_input(layer: Any, x: torch.Tensor) -> torch.Tensor:
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    return F.pad(x, explicit_padding(layer), mode=mode)


class Conv(FactorizedLayer):
    """With `groups`, each group's weight is factorized apart, and `rank` is that of one group."""

    _DENSE = nn.Conv2d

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
        kernel_size: Size2,
        stride: Size2 = 1,
        padding: Size2 | str = 0,
        dilation: Size2 = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: Any = None,
        dtype: Any = None,
        *,
        rank: Any,
    ) -> None:
        super().__init__()
        # The dense layer checks and normalises the arguments, so both accept exactly the same.
        dense = self._DENSE(
            _checks.count(in_channels, "in_channels"),
            _checks.count(out_channels, "out_channels"),
            *(kernel_size, stride, padding, dilation, groups, False, padding_mode, "meta"),
        )
        for name in _SETTINGS:
            setattr(self, name, getattr(dense, name))
        self.register_parameter(
            "bias", parameter(out_channels, device=device, dtype=dtype) if bias else None
        )
        for name, shape in self._set_rank(rank).items():
            self.register_parameter(name, parameter(*shape, device=device, dtype=dtype))
        self.reset_parameters()

    def _set_rank(self, rank: Any) -> dict[str, tuple[int, ...]]:
        """Set `self.rank`, and give the name and shape of each factor."""
        raise NotImplementedError

    def _terms(self) -> int:
        return self.rank

    def _convolve(self, x: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError

    def reset_parameters(self) -> None:
        _, inputs, taps = self._group_shape
        self._reset_affine(inputs * taps, self._terms())

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if input.dim() not in (3, 4) or input.shape[-3] != self.in_channels:
            raise RuntimeError(
                f"{type(self).__name__} takes ([batch,] {self.in_channels}, height, width), "
                f"got an input of shape {tuple(input.shape)}"
            )
        return self._convolve(input) if input.dim() == 4 else self._convolve(input[None])[0]

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        return {name: getattr(layer, name) for name in _SETTINGS} | {"bias": layer.bias is not None}

    @property
    def _group_shape(self) -> tuple[int, int, int]:
        """One group's outputs, inputs and kernel taps."""
        outputs, inputs = self.out_channels // self.groups, self.in_channels // self.groups
        return outputs, inputs, math.prod(self.kernel_size)

    def _matrix(self, weight: torch.Tensor) -> torch.Tensor:
        return weight.reshape(self.groups, self.out_channels // self.groups, -1)

    def _kernel(self, matrix: torch.Tensor) -> torch.Tensor:
        return matrix.reshape(self.out_channels, -1, *self.kernel_size)

    def _by_group(self, factor: torch.Tensor) -> torch.Tensor:
        # (groups·a, b, …) → (groups, a, b·…)
        return factor.reshape(self.groups, len(factor) // self.groups, -1)

    def _tensor(self, cores: list[torch.Tensor], Us: Sequence[Any] = (None,) * 4) -> Tensor:
        """A `Tensor` of the weight's shape from nodes by group; with groups, a batch of them."""
        if self.groups > 1:
            return Tensor(cores, Us, batch=True)
        return Tensor([core[0] for core in cores], [None if U is None else U[0] for U in Us])

    def _identity(self, *shape: int) -> torch.Tensor:
        """A TT core that only splits its bond into a mode and the next bond, or joins them."""
        like = self._factors()[0]
        eye = torch.eye(math.isqrt(math.prod(shape)), dtype=like.dtype, device=like.device)
        return eye.reshape(1, *shape).expand(self.groups, *shape)

    def _spatial(self, x: torch.Tensor, kernel: torch.Tensor, groups: int) -> torch.Tensor:
        """The one step that carries the stride, padding and dilation."""
        if self.padding_mode == "zeros":
            return F.conv2d(x, kernel, None, self.stride, self.padding, self.dilation, groups)
        return F.conv2d(pad_input(self, x), kernel, None, self.stride, 0, self.dilation, groups)

    def extra_repr(self) -> str:
        usual = {"padding": (0, 0), "dilation": (1, 1), "groups": 1, "padding_mode": "zeros"}
        shown = self._arguments(self) | self._options()
        return ", ".join(f"{k}={v!r}" for k, v in shown.items() if usual.get(k) != v)
