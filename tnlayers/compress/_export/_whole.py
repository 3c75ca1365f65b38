"""A model's whole forward pass as one graph."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tnlayers.compress._calling import Caller, Forward, Outputs
from tnlayers.compress._export._inputs import (
    Axis,
    Inputs,
    axis_names,
    filled,
    first_samples,
    free_axes,
    named,
)
from tnlayers.compress._export._onnx import GraphError, input_shapes, onnx_function, write_graph
from tnlayers.compress._export._target import Run, require_true

_log = logging.getLogger(__name__)


class _Flat(nn.Module):
    """The model as a function from tensors to tensors."""

    def __init__(self, call: Caller, example: Any, outputs: Outputs) -> None:
        super().__init__()
        self.model, self._call, self._example, self._outputs = call.model, call, example, outputs

    def forward(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(self._outputs.tensors(self._call.run(filled(self._example, tensors))))


def _fits(shape: Sequence[int], allowed: Sequence[int | str]) -> bool:
    pairs = zip(shape, allowed, strict=False)
    return len(shape) == len(allowed) and all(isinstance(b, str) or a == b for a, b in pairs)


class WholeModel:
    def __init__(
        self,
        model: nn.Module,
        batches: Sequence[Any],
        file_name: str,
        forward: Forward | None = None,
        outputs: Outputs | None = None,
    ) -> None:
        self._call, self._batches, self._file_name = Caller(model, forward), batches, file_name
        self.call: Caller | None = self._call
        # An axis of one entry would be taken for a fixed one.
        pair = first_samples(batches[0], 2)
        self._example = pair if self._call.accepts(pair) else batches[0]
        output = self._call(self._example)
        self.outputs = outputs or Outputs(model, output, None)
        self._flat = _Flat(self._call, self._example, self.outputs)
        keys = {id(own): key for key, own in output.items()} if isinstance(output, Mapping) else {}
        self._names = [
            keys.get(id(tensor), f"output_{k}" if k else "output")
            for k, tensor in enumerate(self.outputs.tensors(output))
        ]

    def _write(self, folder: Path, axes: Sequence[Axis]) -> None:
        inputs, path = named(self._example), folder / self._file_name
        names = [f"out_{name}" if name in inputs else name for name in self._names]
        write_graph(self._flat, inputs, axis_names(inputs, axes), names, path)
        others = [axis.resized(inputs, axis.other_size) for axis in axes]
        others += [axis.resized(inputs, 1) for axis in axes if axis.is_batch]
        taken = [own for own in others if self._call.accepts(filled(self._example, own.values()))]
        given = (named(first_samples(own, 2) if axes else own) for own in self._batches[:4])
        require_true(self, folder, [*taken, *filter(self.takes(folder), given)])

    def write(self, folder: Path) -> None:
        axes = free_axes(self._call, self._example, self._batches)
        # A text has to take any length. Other inputs may keep theirs, if the trace depends on it.
        needed = [own for own in axes if own.is_batch or "input_ids" in own.places[0][0]]
        try:
            self._write(folder, axes)
        except GraphError as error:
            if needed == axes:
                raise
            _log.info("the graph gets fixed lengths: %s", error)
            self._write(folder, needed)

    def opened(self, folder: Path) -> Run:
        return onnx_function(folder / self._file_name)

    def takes(self, folder: Path) -> Callable[[Inputs], bool]:
        shapes = input_shapes(folder / self._file_name)

        def fits(inputs: Inputs) -> bool:
            is_named = list(shapes) == list(inputs)
            return is_named and all(_fits(inputs[name].shape, own) for name, own in shapes.items())

        return fits

    def in_torch(self, inputs: Inputs) -> list[torch.Tensor]:
        return list(self._flat(*(own.clone() for own in inputs.values())))

    truth = in_torch

    def rows(self, tensors: list[torch.Tensor], inputs: Inputs) -> list[torch.Tensor]:
        return self.outputs.rows(dict(zip(self._names, tensors, strict=True)), inputs)
