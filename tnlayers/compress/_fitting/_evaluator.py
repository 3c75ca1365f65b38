"""How far the model's outputs move, on some batches, when layers are replaced."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch

from tnlayers.compress._fitting._fit import by_module
from tnlayers.compress._model import Distance, Layer, TracedModel, intercepted
from tnlayers.compress._runtime import Executor

_MOST_HELD = 2**28  # entries of the dense outputs


class Evaluator:
    """It keeps the dense model's outputs from one evaluation to the next, as far as they fit."""

    def __init__(self, model: TracedModel, batches: Sequence[Any]) -> None:
        self.model, self.batches = model, batches
        self._dense: dict[int, list[torch.Tensor]] = {}
        self._room = _MOST_HELD

    def _dense_rows(self, k: int) -> list[torch.Tensor]:
        if k in self._dense:
            return self._dense[k]
        rows = self.model.rows(self.batches[k])
        self._room -= sum(matrix.numel() for matrix in rows)
        if self._room >= 0:
            self._dense[k] = rows
        return rows

    @torch.no_grad()
    def distance(
        self, replacements: Mapping[Layer, Any], numbers: Iterable[int] | None = None
    ) -> Distance:
        """On the batches of these numbers; by default on all."""
        total = Distance()
        for k in range(len(self.batches)) if numbers is None else numbers:
            dense = self._dense_rows(k)
            with intercepted(by_module(replacements)):
                total += self.model.outputs.distance(dense, self.model.rows(self.batches[k]))
        return total

    def split_distance(self, replacements: Mapping[Layer, Any], executor: Executor) -> Distance:
        """`distance`, with the batches split by the executor."""
        own = executor.split(range(len(self.batches)), lambda ks: self.distance(replacements, ks))
        return executor.total(own)
