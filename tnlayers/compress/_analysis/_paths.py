"""The path of a forward pass, by which two batches that take different branches are told apart."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from tnlayers.compress._blame import passed_on
from tnlayers.compress._calling import OperationMode, has_tag
from tnlayers.compress._trees import leaves


class PathRecorder(OperationMode):
    """`path` holds each step with the one before it, and with the weight that was last used."""

    def __init__(self) -> None:
        super().__init__()
        self.path: set[Any] = set()
        self._last_step: Any = None
        self._last_weight: int | None = None

    def note(self, function: Any, arguments: Any) -> None:
        operands = list(leaves(arguments))
        weights = (id(own) for own in operands if isinstance(own, nn.Parameter))
        self._last_weight = next(weights, self._last_weight)
        # A number may be a width. Those of other operations are shapes, which differ by batch.
        numbers = (repr(own) for own in operands if isinstance(own, int | float))
        step = function, *(numbers if has_tag(function, torch.Tag.pointwise) else ())
        self.path.add((self._last_weight, self._last_step, step))
        self._last_step = step

    def note_output(self, output: Any) -> None:
        found = leaves(output, into_objects=True)
        self.path.add(tuple(own.dim() for own in found if isinstance(own, torch.Tensor)))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.note(func, (args, kwargs))
        return passed_on(func, args, kwargs)
