"""`runtime=`: a model and its changed copies, exported as `export` would, to time and to judge."""

from __future__ import annotations

import functools
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._calling import HOST, Forward, Outputs
from tnlayers.compress._export._forms import in_fast_forms
from tnlayers.compress._export._generation import Generator, for_generation
from tnlayers.compress._export._inputs import Inputs, completed, named
from tnlayers.compress._export._layers import time_layers
from tnlayers.compress._export._onnx import GraphError, require_onnx
from tnlayers.compress._export._target import Run, Target, paired_rows
from tnlayers.compress._export._whole import WholeModel
from tnlayers.compress._export._writer import Writer
from tnlayers.compress._modules import light_copy

RUNTIMES = ("torch", "onnx", "onnx-int8")


class Graphs(NamedTuple):
    """One model in ONNX Runtime."""

    run: Run
    takes: Callable[[Inputs], bool]
    inputs: Callable[[Any], Inputs]  # of a batch

    def on(self, batch: Any) -> Callable[[], object]:
        return functools.partial(self.run, self.inputs(batch))


def _plain(model: nn.Module) -> nn.Module:
    return light_copy(model).to(HOST, torch.float32).eval()


class Served:
    """Args:
    is_for_size: whether layers keep their forms, as `export` leaves them under such a budget.
    new_tokens: if any, the graphs are those that generate.
    """

    def __init__(
        self,
        model: nn.Module,
        forward: Forward | None,
        outputs: Outputs,
        example: Any,
        int8: bool,
        is_for_size: bool,
        new_tokens: int = 0,
    ) -> None:
        require_onnx()
        self._model, self._forward, self._outputs, self._example = model, forward, outputs, example
        self.int8, self._is_for_size, self._new_tokens = int8, is_for_size, new_tokens

    def __str__(self) -> str:
        return "ONNX Runtime" + " with int8" * self.int8

    def _batch(self, batch: Any) -> Any:
        batch = completed(None if self._forward else self._model, batch)
        if not self._new_tokens:
            return batch
        return for_generation(self._model, batch, self._new_tokens)

    def _target(self, model: nn.Module, batches: Sequence[Any]) -> Target:
        if self._new_tokens:
            return Generator(model, batches, self._new_tokens)
        return WholeModel(model, batches, "model.onnx", self._forward, self._outputs)

    @functools.cached_property
    def _writer(self) -> Writer:
        """For timing, any ranges of static int8 will do."""
        return Writer(_plain(self._model), [self._batch(self._example)], self._target, self.int8)

    def _in_fast_forms(self, model: nn.Module) -> nn.Module:
        return model if self._is_for_size else in_fast_forms(model, self.int8)

    def open(self, model: nn.Module, calibration: Sequence[Any] = ()) -> Graphs:
        """Without `calibration`, the graphs are only good for timing."""
        writer = self._writer
        if calibration and writer.is_static:
            batches = list(map(self._batch, calibration))
            writer = Writer(_plain(self._model), batches, self._target, self.int8)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            folder = writer.write(
                self._in_fast_forms(_plain(model)), Path(scratch), not calibration
            )
            run, takes = writer.target.opened(folder), writer.target.takes(folder)
        return Graphs(run, takes, lambda batch: named(self._batch(batch)))

    @functools.cached_property
    def dense(self) -> Graphs:
        try:
            return self.open(self._model)
        except GraphError as error:
            raise GraphError(
                f"runtime= needs the dense model to run in ONNX Runtime, but {error}"
            ) from error

    def calibrated_dense(self, calibration: Sequence[Any]) -> Graphs:
        return self.open(self._model, calibration) if self._writer.is_static else self.dense

    def rows(
        self, graphs: Graphs, batches: Sequence[Any]
    ) -> Iterator[tuple[Any, list[torch.Tensor], list[torch.Tensor]]]:
        """Each batch that the graphs take, with the dense model's output in torch, and theirs."""
        for inputs in filter(graphs.takes, map(graphs.inputs, batches)):
            yield inputs, *paired_rows(self._writer.target, graphs.run, inputs)

    def time_layers(
        self, layers: Sequence[nn.Module], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> list[float]:
        forms = [self._in_fast_forms(_plain(own)) for own in layers]
        return time_layers(
            forms, completed(None, (args, kwargs)), self.int8, self._writer.is_static
        )
