"""What a tape is made of: steps, and slots for the tensors that pass between them."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from tnlayers.compress._trees import leaves, map_tensors


class Slot:
    """Stands on a tape for a tensor that the pass computes."""

    def __init__(self, tensor: torch.Tensor) -> None:
        self.shape: Any = None if tensor.is_nested else tensor.shape
        self.stride = tensor.stride() if tensor.layout is torch.strided and self.shape else None
        self.dtype, self.device = tensor.dtype, tensor.device


@dataclass(eq=False)
class Step:
    """An operation of torch, or a whole call of a layer."""

    function: Any
    args: Any
    kwargs: Any
    outputs: list[Slot]
    freed: list[Slot] = field(default_factory=list)  # No later step reads these.
    # Of a layer:
    autocast: torch.dtype | None = None
    glimpse: torch.Tensor | None = None  # a few entries of its input
    skip: Slot | None = None  # what its output is added to
    before_sum: list[Step] = field(default_factory=list)  # what is done to that output until then

    @property
    def is_layer(self) -> bool:
        return isinstance(self.function, nn.Module)

    @functools.cached_property
    def inputs(self) -> list[Slot]:
        return [own for own in leaves([self.args, self.kwargs]) if isinstance(own, Slot)]

    def arguments(self, values: Mapping[Slot, torch.Tensor]) -> tuple[Any, Any]:
        """Its `args` and `kwargs`, with these values in the places of their slots."""
        return map_tensors(values.__getitem__, (self.args, self.kwargs), arrays=False, kind=Slot)
