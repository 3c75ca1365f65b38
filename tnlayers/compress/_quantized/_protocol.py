"""What a correction needs to know of a quantized model, whatever has quantized it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import nn

from tnlayers.compress._adapter import TensorPlace
from tnlayers.compress._analysis import Layer
from tnlayers.compress._executor import Cache


@dataclass(frozen=True, eq=False)
class Rounded:
    """One layer of the quantized model."""

    # Its effective weight, in float32 and in the layout of `Layer.dense`. Each call makes it anew.
    weight: Callable[[], torch.Tensor]
    bytes: int
    place: TensorPlace | None = None  # in a GGUF file
    obstacle: str | None = None  # why its runtime takes no term on it
    is_nearest: bool = False  # Its type is known to round each weight to the nearest level.
    input_block: int | None = None  # Its runtime rounds inputs to int8, with a scale for so many.

    def rounded_input(self, x: torch.Tensor) -> torch.Tensor:
        """Beside one very large feature, the others of its block lose most of their digits."""
        if self.input_block is None:
            return x
        blocks = x.float().unflatten(-1, (-1, self.input_block))
        steps = blocks.abs().amax(-1, keepdim=True).clamp_min(1e-30) / 127
        return ((blocks / steps).round() * steps).flatten(-2).to(x.dtype)


class Quantized(Protocol):
    name: str  # for messages
    bytes: int
    model: nn.Module | None  # the thing itself, if torch can run it
    architecture: str | None  # of a GGUF file

    def rounded(
        self, dense: nn.Module, layers: Sequence[Layer], cache: Cache
    ) -> dict[str, Rounded]:
        """By the names of the dense model's layers."""

    def changed_vector(self, dense: nn.Module) -> str | None:
        """The name of a norm's weight or a bias that has other values than the dense model's."""


def is_same_vector(ours: torch.Tensor, theirs: torch.Tensor) -> bool:
    """Up to the rounding of bfloat16."""
    ours, theirs = (own.detach().float().cpu() for own in (ours, theirs))
    return torch.allclose(ours, theirs, rtol=2**-7, atol=1e-6)
