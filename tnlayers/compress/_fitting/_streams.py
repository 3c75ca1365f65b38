"""Each layer's input in the dense model, and under the stand_ins before it.

Running the model again for each layer takes time in the square of the depth. So a pass is
recorded once, and replayed twice, a layer at a time. Only a pass that no tape can hold is run
again for each layer.
"""

from __future__ import annotations

import copy
import functools
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calling import Placement, call_dense, intercepted, shapes_of
from tnlayers.compress._executor import free_bytes
from tnlayers.compress._fitting._tape import NotReplayableError, Replay, Tape, record
from tnlayers.compress._rehearsal import Reseed

_LIVE_ACTIVATIONS = 4  # of a layer's size, that a paused replay holds
_log = logging.getLogger(__name__)


class PairedPasses:
    """For each batch, one pass through the dense model and one through the compressed.

    Put each new layer in `stand_ins`, by the module that it replaces, before going on past it.
    On an accelerator, the passes keep their activations on the host unless these surely fit.
    """

    def __init__(
        self,
        model: TracedModel,
        batches: Sequence[Any],
        layers: Sequence[Layer],
        max_memory: int | None,
        reseed: Reseed,
    ) -> None:
        """`layers` are those that will be replaced."""
        self.model, self.batches, self._reseed = model, batches, reseed
        self.stand_ins: dict[nn.Module, nn.Module] = {}
        self._modules = [own.module for layer in layers for own in (layer, *layer.tied)]
        self._replays: dict[int, list[Replay]] = {}
        self._tapes: dict[str, Tape] = {}  # the latest for each shape of batch
        self._call = copy.copy(model.call)
        if not self._fit_on_device(layers, max_memory):
            self._call.place((self._call.placement or Placement(self._call.device)).parking())

    def _fit_on_device(self, layers: Sequence[Layer], max_memory: int | None) -> bool:
        if self._call.device.type == "cpu":
            return True
        shapes = [shape for layer in layers for call in layer.calls for shape in call]
        entries = max(map(math.prod, shapes), default=0)
        needed = 2 * _LIVE_ACTIVATIONS * 4 * entries * self.model.sample_equivalents(self.batches)
        return max_memory is None and needed <= free_bytes(self._call.device) / 4

    def inputs(self, module: nn.Module, k: int) -> list[torch.Tensor | None]:
        """What the dense and the compressed model pass to `module` on batch `k`."""

        def reseed(key: str) -> None:
            self._reseed(f"pass-{k}-{key}")

        try:
            if k not in self._replays:
                batch, shapes = self.batches[k], shapes_of(self.batches[k])
                if shapes not in self._tapes or not self._tapes[shapes].is_general:
                    reseed("start")
                    self._tapes[shapes] = record(self._call, batch, self._modules, reseed)
                tape, both = self._tapes[shapes], (None, self.stand_ins)
                self._replays[k] = [Replay(tape, batch, self._call, own, reseed) for own in both]
            if self._replays[k]:
                return [own.input_of(module) for own in self._replays[k]]
        except NotReplayableError as obstacle:
            _log.info("batch %d is run again for each layer, which is slower: %s", k, obstacle)
            self._give_up(k)
        return [self._input_by_running(module, k, own) for own in ({}, self.stand_ins)]

    def skip_gap(self, module: nn.Module, k: int) -> torch.Tensor | None:
        """What its output has to gain, to undo the error of a skip connection that it is added to.

        `None` if there is none, or if the batch has no tape to show it.
        """
        if self._replays.get(k) == [] or self.inputs(module, k)[0] is None or not self._replays[k]:
            return None
        dense, compressed = self._replays[k]
        return dense.skip_gap(compressed)

    def _give_up(self, k: int) -> None:
        """On this batch's tape, and so on the replays of all batches that share it."""
        tape = next((own.tape for own in self._replays.get(k, ())), None)
        self._tapes = {shapes: own for shapes, own in self._tapes.items() if own is not tape}
        sharing = [j for j, own in self._replays.items() if own and own[0].tape is tape]
        self._replays |= {j: [] for j in (k, *sharing)}

    def _input_by_running(
        self, module: nn.Module, k: int, stand_ins: Mapping[Any, Any]
    ) -> torch.Tensor | None:
        found: list[torch.Tensor] = []
        layer = stand_ins.get(module) or functools.partial(call_dense, module)

        def keep(x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
            if not found:
                found.append(x.clone())
            return layer(x, *args, **kwargs)

        self._reseed(f"pass-{k}-start")
        with intercepted({**stand_ins, module: keep}):
            self._call(self.batches[k])
        return next(iter(found), None)
