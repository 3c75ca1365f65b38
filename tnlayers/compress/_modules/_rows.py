"""Every supported layer seen as one thing: matrices that are applied to rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F

from tnlayers.nn._conv_base import output_pixels, pad_input

# Past these sizes, only the diagonal of a moment is kept.
_MOST_INPUTS = 16384
_MOST_OUTPUTS = 8192


class Rows:
    """The rows of a linear layer: one for each vector on the last axis."""

    is_lookup = False
    bias_is_by_row = True  # The bias is added to each output row.

    def __init__(self, layer: Any) -> None:
        self.layer = layer
        self.groups: int = getattr(layer, "groups", 1)

    @property
    def features(self) -> int:
        """The length of one group's input row."""
        return math.prod(self.layer.weight.shape[1:])

    @property
    def width(self) -> int:
        """The length of one group's output row."""
        return self.layer.weight.numel() // self.groups // self.features

    @property
    def is_wide(self) -> bool:
        return self.is_lookup or self.features > _MOST_INPUTS

    @property
    def is_tall(self) -> bool:
        return self.width > _MOST_OUTPUTS

    @property
    def input_entries(self) -> int:
        return self.groups * self.features ** (1 if self.is_wide else 2)

    @property
    def output_entries(self) -> int:
        return self.groups * self.width ** (1 if self.is_tall else 2)

    @property
    def geometry(self) -> Any:
        """Equal for layers that make the same rows of the same input."""
        return type(self), self.groups, self.features

    def count(self, output_shape: Sequence[int]) -> int:
        return math.prod(output_shape[:-1])

    def count_for(self, x: torch.Tensor) -> int:
        """The number of rows that this input gives."""
        return math.prod(x.shape[:-1])

    def macs(self, output_shape: Sequence[int]) -> int:
        return self.count(output_shape) * self.layer.weight.numel()

    def inputs(self, x: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
        """The input rows at `index`: (groups, n, features)."""
        return x.reshape(-1, x.shape[-1])[index][None]

    def outputs(self, y: torch.Tensor) -> torch.Tensor:
        """All rows of an output, or of its gradient: (n, outputs)."""
        return y.reshape(-1, y.shape[-1])

    def by_group(self, rows: torch.Tensor) -> torch.Tensor:
        # (n, groups·k) → (groups, n, k)
        return rows.unflatten(1, (self.groups, -1)).transpose(0, 1)


class ConvRows(Rows):
    """One row for each output pixel: the patch of the input that it sees."""

    @property
    def is_wide(self) -> bool:
        return False  # The fits of its formats split the whole moment by channels and taps.

    @property
    def geometry(self) -> Any:
        names = ("kernel_size", "stride", "padding", "dilation", "padding_mode")
        return super().geometry, *(getattr(self.layer, name) for name in names)

    def count(self, output_shape: Sequence[int]) -> int:
        return math.prod(output_shape) // self.layer.out_channels

    def count_for(self, x: torch.Tensor) -> int:
        return output_pixels(self.layer, x.shape)

    def inputs(self, x: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
        layer = self.layer
        axes = len(layer.kernel_size)
        # (n, pixels…, channels): each tap of a patch is then one run of memory.
        images = pad_input(layer, x.reshape(-1, *x.shape[-axes - 1 :])).movedim(1, -1).contiguous()
        places = torch.arange(images.shape[:-1].numel(), device=x.device).view(images.shape[:-1])
        for axis, dilation in enumerate(layer.dilation):
            reach = dilation * (layer.kernel_size[axis] - 1) + 1
            places = places.unfold(1 + axis, reach, layer.stride[axis])[..., ::dilation]
        taps = places[torch.unravel_index(index, places.shape[: 1 + axes])].flatten(1)
        patches = images.flatten(0, -2).index_select(0, taps.flatten()).unflatten(0, taps.shape)
        return self.by_group(patches.mT.flatten(1))

    def outputs(self, y: torch.Tensor) -> torch.Tensor:
        return super().outputs(y.movedim(-len(self.layer.kernel_size) - 1, -1))


class TransposedConvRows(Rows):
    """One row for each input pixel. Its output row is the patch that it adds to."""

    bias_is_by_row = False

    @property
    def features(self) -> int:
        return self.layer.in_channels // self.groups

    @property
    def is_tall(self) -> bool:
        return False  # A CP fit splits the whole moment by channels and taps.

    def _input_extent(self, output_shape: Sequence[int]) -> list[int]:
        layer, extent = self.layer, []
        for axis, length in enumerate(output_shape[-len(layer.kernel_size) :]):
            reach = layer.dilation[axis] * (layer.kernel_size[axis] - 1) + 1
            steps = (length + 2 * layer.padding[axis] - reach) // layer.stride[axis]
            extent.append(steps + 1 - layer.output_padding[axis] // layer.stride[axis])
        return extent

    def count(self, output_shape: Sequence[int]) -> int:
        extent = self._input_extent(output_shape)
        return math.prod(output_shape[: -len(extent) - 1]) * math.prod(extent)

    def count_for(self, x: torch.Tensor) -> int:
        return x.numel() // self.layer.in_channels

    def inputs(self, x: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
        pixels = x.movedim(-len(self.layer.kernel_size) - 1, -1).flatten(0, -2)
        return self.by_group(pixels[index])

    def outputs(self, y: torch.Tensor) -> torch.Tensor:
        layer, extent = self.layer, self._input_extent(y.shape)
        sides = [side for side in reversed(layer.padding) for _ in range(2)]
        windows = F.pad(y.reshape(-1, *y.shape[-len(extent) - 1 :]), sides)
        for axis, dilation in enumerate(layer.dilation):
            reach = dilation * (layer.kernel_size[axis] - 1) + 1
            windows = windows.unfold(2 + axis, reach, layer.stride[axis])[..., ::dilation]
            windows = windows.narrow(2 + axis, 0, extent[axis])
        # (n, channels, pixels…, taps…) → (n·pixels, channels·taps)
        return windows.movedim(1, 1 + len(extent)).flatten(1 + len(extent)).flatten(0, -2)


class EmbeddingRows(Rows):
    """An input row is one-hot, so its id stands for it."""

    is_lookup = True

    @property
    def features(self) -> int:
        return self.layer.num_embeddings

    def macs(self, output_shape: Sequence[int]) -> int:
        return 0

    def inputs(self, x: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
        return x.reshape(-1)[index]


class BagRows(EmbeddingRows):
    """An output row is a whole bag, so every id counts."""

    def inputs(self, x: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
        return (x.values() if x.is_nested else x).reshape(-1)
