"""How far the model's outputs move, on some batches, when layers are replaced."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from tnlayers.compress._discover import Unit
from tnlayers.compress._modules import intercepted
from tnlayers.compress._outputs import Distance
from tnlayers.compress._run import Run

_MOST_HELD = 2**28  # entries of the dense outputs


class Judge:
    def __init__(self, run: Run, batches: Sequence[Any]) -> None:
        self._run, self._batches = run, batches
        self._dense: dict[int, list[torch.Tensor]] = {}
        self._room = _MOST_HELD

    @torch.no_grad()
    def distance(self, layers: Mapping[Unit, Any]) -> Distance:
        outputs, call, total = self._run.outputs, self._run.call, Distance()
        assert outputs is not None
        for k, batch in enumerate(self._batches):
            dense = self._dense.get(k) or outputs.rows(call(batch), batch)
            if k not in self._dense:
                self._room -= sum(matrix.numel() for matrix in dense)
                self._dense |= {k: dense} if self._room >= 0 else {}
            with intercepted({unit.module: layer for unit, layer in layers.items()}):
                outputs.compare(dense, outputs.rows(call(batch), batch), total)
        return total

    def shared_distance(self, layers: Mapping[Unit, Any]) -> Distance:
        """The sum of `distance` over all processes, each of which has its own batches."""
        own = self._run.team.together(lambda: self.distance(layers))
        return Distance(**self._run.team.total(vars(own), self._run.device))
