"""Watching the inputs and the output gradients of layers, as batches pass through the model."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from tnlayers.compress._analysis import Layer
from tnlayers.compress._calling import call_dense, placed
from tnlayers.compress._executor import SeededRandom
from tnlayers.compress._policy import Policy
from tnlayers.compress._statistics._moments import Moment
from tnlayers.compress._statistics._statistics import InputSums, Statistics, rows_wanted
from tnlayers.compress._trees import is_finite


class _Tap(torch.autograd.Function):
    """Passes a layer's output on, and hands its gradient to a callback until that takes one."""

    @staticmethod
    def forward(ctx: Any, y: torch.Tensor, anchor: torch.Tensor, receive: Any) -> torch.Tensor:
        ctx.receive = receive
        return y.detach()

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[Any, ...]:
        if ctx.receive is not None and ctx.receive(gradient):
            ctx.receive = None  # It holds the layer's input.
        return gradient, None, None


@dataclass
class _PendingInput:
    """What a group of layers was called on, held until their gradients show which rows matter."""

    x: torch.Tensor
    live: torch.Tensor  # the rows that a gradient has reached so far


class Observer:
    """Watches layers that have the same input rows, over `batches` batches."""

    def __init__(
        self,
        layers: list[Layer],
        batches: int,
        policy: Policy,
        random: SeededRandom,
        device: torch.device,
    ) -> None:
        self.layers, self._rows = layers, layers[0].rows
        self._random, self._place = random, functools.partial(placed, device=device)
        # Batches of text differ in length, and a quota should not thin out the long ones.
        spare = 3 if policy.reads_text else 1
        self._quota = math.ceil(spare * rows_wanted(layers[0], policy) / batches)
        self._inputs = Moment(self._rows.is_wide)
        self._gradients = {layer: Moment(layer.rows.is_tall) for layer in layers}
        self._sum: Any = 0.0
        self._population = 0
        self._live: dict[int, torch.Tensor] = {}
        self._pending: list[_PendingInput] = []
        self.is_listening = False  # Until then, a gradient is one that the model takes itself.

    def watch_input(
        self, layer: Layer, head: Layer | None, x: torch.Tensor, *args: Any, **kwargs: Any
    ) -> torch.Tensor:
        """Answers a call of `layer` for which no gradient will come. Nothing reads `head`'s."""
        if layer is self.layers[0]:
            count = x.numel() if self._rows.is_lookup else self._rows.count_for(x)
            self._pending.append(_PendingInput(x.clone(), x.new_zeros(count, dtype=torch.bool)))
        if layer is head:
            return x.new_zeros(*x.shape[:-1], layer.rows.width)
        return call_dense(layer.module, x, *args, **kwargs)

    def repeat(
        self, layer: Layer, anchor: torch.Tensor, x: torch.Tensor, *args: Any, **kwargs: Any
    ) -> torch.Tensor:
        """Answers a call that a checkpoint makes again, which must build the same graph."""
        return _Tap.apply(call_dense(layer.module, x, *args, **kwargs), anchor, None)

    def watch(
        self,
        layer: Layer,
        batch: int,
        anchor: torch.Tensor,
        x: torch.Tensor,
        *args: Any,
        **kwargs: Any,
    ) -> torch.Tensor:
        """Answers a call of `layer`. A gradient in `anchor` passes through every watched layer."""
        y = call_dense(layer.module, x, *args, **kwargs)
        count = layer.rows.count(y.shape)
        is_held = len(self.layers) > 1 and self._pending and len(self._pending[-1].live) == count
        if not is_held:
            # The model may overwrite `x` before the gradient comes back.
            live = y.new_zeros(count, dtype=torch.bool)
            self._pending.append(_PendingInput(x.detach().clone(), live))
        receive = functools.partial(self._receive, layer, batch, self._pending[-1])
        return _Tap.apply(y, anchor, receive)

    def _sample(self, live: torch.Tensor, batch: int) -> tuple[torch.Tensor, float]:
        """Some of the live rows, and how many each stands for."""
        index = live.nonzero()[:, 0]
        key = "observe", batch, self.layers[0].number
        chosen = self._random.subsample(index, self._quota, *key)
        return chosen, len(index) / max(len(chosen), 1)

    def _receive(
        self, layer: Layer, batch: int, pending: _PendingInput, gradient: torch.Tensor
    ) -> bool:
        if not self.is_listening:
            return False
        gradient = layer.rows.outputs(gradient)
        # No gradient reaches a padding token, whatever the model's way of masking it.
        live = (gradient.amax(1) != 0) | (gradient.amin(1) != 0)
        pending.live |= live
        chosen, weight = self._sample(live, batch)
        if len(chosen):
            rows = layer.rows.by_group(
                self._place(gradient if len(chosen) == len(live) else gradient[chosen])
            )
            self._gradients[layer].add(rows, weight)
        return True

    def end_batch(self, batch: int) -> None:
        self.is_listening = False
        while self._pending:
            pending = self._pending.pop()
            # Where no gradient came at all, nothing is known to be padding.
            live = pending.live | ~pending.live.any()
            self._live[batch] = live.cpu()
            if self._rows.is_lookup:
                ids = self._place(self._rows.inputs(pending.x, live.to(pending.x.device)))
                self._sum = self._sum + torch.bincount(ids, minlength=self._rows.features)
                self._population += len(ids)
            elif len(live):
                chosen, weight = self._sample(live, batch)
                rows = self._place(self._rows.inputs(pending.x, chosen.to(pending.x.device)))
                self._sum = self._sum + weight * rows.sum(1)
                self._population += int(live.sum())
                self._inputs.add(rows, weight)

    def put_inputs(self, statistics: Statistics, total: Callable[[Any], Any]) -> None:
        """`total` adds a value up over the processes."""
        own = None
        if self._population:
            second = self._inputs.total() if self._inputs.count else 0
            own = InputSums(self._sum, second, self._population, self._inputs.count)
        statistics.put_inputs(self.layers[0], total(own), self._live)

    def put_gradients(
        self, statistics: Statistics, total: Callable[[Any], Any], output_rows: int
    ) -> bool:
        """Returns whether any layer got a usable gradient."""
        has_gradients = False
        for layer, moment in self._gradients.items():
            own = {"sum": moment.total()} if moment.count else {}
            found = total(own).get("sum")
            if output_rows and found is not None and is_finite(found) and found.any():
                statistics.put_gradients(layer, found / output_rows)
                has_gradients = True
        return has_gradients
