"""A factorized convolution as a few cheap steps: 1 × 1, then spatial, then 1 × 1."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch.fx import Proxy

from tnlayers.core import Tensor
from tnlayers.core._kernels import working
from tnlayers.nn._base import Factors
from tnlayers.nn._conv_base import FactorizedConv, explicit_padding, output_pixels
from tnlayers.nn._machinery._graphs import as_one_node
from tnlayers.nn._machinery._pixels import convolution, sandwich
from tnlayers.nn._plans import WRITE

_DEPTHWISE = 9  # how many MACs of a large product one of a depthwise step takes, besides its own


class StepwiseConv(FactorizedConv):
    """With `groups`, each group's weight is factorized apart, and `rank` is that of one group."""

    out_factor: torch.Tensor
    _CAN_RESCALE: ClassVar[bool] = True  # Each of its steps is one of its parameters.

    def _steps(self, x: torch.Tensor | None = None) -> tuple[torch.Tensor | None, Factors]:
        """The matrix of the first 1 × 1 step, if any, and the kernels after it, to run on `x`."""
        first, *kernels, _ = self._factors()
        return first, kernels

    def _middle(self, images: torch.Tensor, *kernels: torch.Tensor) -> torch.Tensor:
        return self._spatial(self._padded(images), kernels[0])

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if isinstance(input, Proxy):
            return as_one_node(self, input)
        axes = len(self.kernel_size)
        x, is_batch = self._as_batch(input), input.dim() == axes + 2
        # A line runs as an image of height 1, since torch has no channels-last `conv1d`.
        x = x.contiguous()[:, :, None] if axes == 1 else x
        first, kernels = self._steps(x)
        y = sandwich(x, first, self._middle, kernels, self.out_factor, self.bias, self.groups)
        y = y.squeeze(2) if axes == 1 else y
        return y if is_batch else y.squeeze(0)

    def _inner_outputs(self, input: torch.Tensor) -> Factors:
        """What each step but the last gives."""
        x = self._as_batch(input)
        x, (first, kernels) = x[:, :, None] if x.dim() == 3 else x, self._steps()
        outputs = []
        if first is not None:
            kernel = first.view(*first.shape, *[1] * (x.dim() - 2))
            outputs.append(convolution(x)(x, kernel, groups=self.groups))
        x = self._padded(outputs[0] if outputs else x)
        for axis, kernel in enumerate(kernels):
            x = self._spatial(x, kernel, axis if len(kernels) > 1 else None)
            outputs.append(x)
        return outputs

    def _rescale(self, ranges: Factors) -> None:
        """Divide each inner channel by its entry of `ranges`, and multiply it in the next step."""
        steps = self._factors()
        scaled = [working(step).flatten(1).unflatten(1, (step.shape[1], -1)) for step in steps]
        for k, scale in enumerate(own.to(steps[0].device) for own in ranges):
            scaled[k] = scaled[k] / scale[:, None, None]
            # (groups, outputs, inputs, taps) × (groups, 1, inputs, 1)
            by_group = scale.view(-1, 1, steps[k + 1].shape[1], 1)
            scaled[k + 1] = (scaled[k + 1].unflatten(0, (len(by_group), -1)) * by_group).flatten(
                0, 1
            )
        # In half precision the new scales may be out of range, and the old ones then stay.
        if all(bool(own.to(steps[0].dtype).isfinite().all()) for own in scaled):
            for step, values in zip(steps, scaled, strict=True):
                step.copy_(values.reshape(step.shape))

    def _by_group(self, factor: torch.Tensor) -> torch.Tensor:
        # (groups·a, b, …) → (groups, a, b·…)
        return factor.reshape(self.groups, len(factor) // self.groups, -1)

    def _tensor(self, cores: Factors, Us: Sequence[Any] = ()) -> Tensor:
        """A `Tensor` from nodes by group; with groups, a batch of them."""
        Us = [*Us, *[None] * (len(cores) - len(Us))]
        return Tensor._of(cores, Us, batch=self.groups > 1)

    def _identity(self, *shape: int) -> torch.Tensor:
        """A TT core that only splits its bond into a mode and the next bond, or joins them."""
        like = self.out_factor
        eye = torch.eye(math.isqrt(math.prod(shape)), dtype=like.dtype, device=like.device)
        return eye.reshape(1, *shape).expand(self.groups, *shape)

    def _tap_cores(self, taps: torch.Tensor, bond: int = 1) -> Factors:
        """A core for each axis of the kernel, from `taps` (groups, r, taps·bond)."""
        first, *others = self.kernel_size
        cores = [taps.unflatten(2, (first, -1))]
        for axis, size in enumerate(others):
            rest = math.prod(others[axis + 1 :]) * bond
            cores.append(self._identity(size * rest, size, rest))
        return cores

    def _padded(self, images: torch.Tensor) -> torch.Tensor:
        """The images with any padding that a convolution cannot add by itself."""
        if self.padding_mode == "zeros":
            return images
        sides = explicit_padding(self) + [0, 0] * (len(self.kernel_size) == 1)
        return F.pad(images, sides, mode=self.padding_mode)

    def _spatial(
        self, images: torch.Tensor, kernel: torch.Tensor, only: int | None = None
    ) -> torch.Tensor:
        """A step that carries the stride, padding and dilation, of all axes or `only` one."""

        def own(values: Sequence[int], neutral: int) -> list[int]:
            chosen = [v if only in (None, axis) else neutral for axis, v in enumerate(values)]
            return [neutral] * (len(values) == 1) + chosen

        padding: Any = self.padding if self.padding_mode == "zeros" else "valid"
        padding = padding if isinstance(padding, str) else own(padding, 0)
        kernel = kernel[:, :, None] if len(self.kernel_size) == 1 else kernel
        stride, dilation = own(self.stride, 1), own(self.dilation, 1)
        if max(kernel.shape[2:]) == 1 and max(stride) > 1:
            # oneDNN's gradient of a strided 1 × 1 kernel on few channels-last channels writes out
            # of bounds. Picking the pixels first is the same thing.
            sides = [] if isinstance(padding, str) else [p for p in padding[::-1] for _ in (0, 1)]
            images = F.pad(images, sides) if any(sides) else images
            images = images[(slice(None), slice(None), *(slice(None, None, s) for s in stride))]
            stride, padding = [1] * len(stride), 0
        groups = images.shape[1] // kernel.shape[1]
        return convolution(images)(images, kernel, None, stride, padding, dilation, groups)

    def macs(self, input_shape: Sequence[int]) -> int:
        first, (kernel,) = self._steps()
        before = 0 if first is None else math.prod(input_shape) // self.in_channels * first.numel()
        return before + output_pixels(self, input_shape) * (
            kernel.numel() + self.out_factor.numel()
        )

    def _matrix_rank(self) -> int:
        return self.out_factor.shape[1]

    def _overhead(self, input_shape: Sequence[int]) -> int:
        first, kernels = self._steps()
        before = 0 if first is None else math.prod(input_shape) // self.in_channels * len(first)
        written = sum(map(len, kernels)) * WRITE
        depthwise = sum(k.numel() for k in kernels if k.shape[1] == 1) * _DEPTHWISE
        return before * WRITE + output_pixels(self, input_shape) * (written + depthwise)
