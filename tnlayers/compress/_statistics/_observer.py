"""Watching the inputs and the output gradients of layers, as batches pass through the model."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from tnlayers.compress._analysis import Layer
from tnlayers.compress._calling import HOST, call_dense, placed
from tnlayers.compress._executor import SeededRandom
from tnlayers.compress._policy import Policy
from tnlayers.compress._statistics._moments import Moment
from tnlayers.compress._statistics._statistics import InputSums, Statistics, rows_wanted
from tnlayers.compress._trees import is_finite
from tnlayers.core._kernels import working

_EVEN = 0.3  # the share of a sample's weight that is spread evenly over its rows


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
    energy: torch.Tensor  # (samples, rows of each): the squared norm of the gradients so far


def _energy_for(count: int, x: torch.Tensor) -> torch.Tensor:
    samples = math.gcd(count, x.size(0) if x.dim() else 1) or 1
    return torch.zeros(samples, count // samples, dtype=torch.float64, device=HOST)


def _row_weights(energy: torch.Tensor) -> torch.Tensor:
    """How much each row counts: 0 if no gradient reaches it, and on average 1 in each sample.

    A classifier's gradient is mostly at its class token, so the errors there matter most.
    """
    live = (energy != 0).to(energy)
    relative = energy * (live.sum(1, keepdim=True) / energy.sum(1, keepdim=True))
    weights = torch.where(relative.isfinite(), _EVEN * live + (1 - _EVEN) * relative, live)
    return weights.flatten().float()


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
        self._weights: dict[int, torch.Tensor] = {}
        self._pending: list[_PendingInput] = []
        self.is_listening = False  # Until then, a gradient is one that the model takes itself.

    def watch_input(
        self, layer: Layer, head: Layer | None, x: torch.Tensor, *args: Any, **kwargs: Any
    ) -> torch.Tensor:
        """Answers a call of `layer` for which no gradient will come. Nothing reads `head`'s."""
        if layer is self.layers[0]:
            count = x.numel() if self._rows.is_lookup else self._rows.count_for(x)
            self._pending.append(_PendingInput(x.clone(), _energy_for(count, x)))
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
        is_held = (
            len(self.layers) > 1 and self._pending and self._pending[-1].energy.numel() == count
        )
        if not is_held:
            # The model may overwrite `x` before the gradient comes back.
            self._pending.append(_PendingInput(x.detach().clone(), _energy_for(count, x)))
        receive = functools.partial(self._receive, layer, batch, self._pending[-1])
        return _Tap.apply(y, anchor, receive)

    def _sample(self, weights: torch.Tensor, batch: int) -> tuple[torch.Tensor, torch.Tensor]:
        key = "observe", batch, self.layers[0].number
        return self._random.weighted_sample(weights, self._quota, *key)

    def _receive(
        self, layer: Layer, batch: int, pending: _PendingInput, gradient: torch.Tensor
    ) -> bool:
        if not self.is_listening:
            return False
        gradient = layer.rows.outputs(gradient)
        # No gradient reaches a padding token, whatever the model's way of masking it.
        sizes = torch.linalg.vector_norm(working(gradient), dim=1).to(HOST).double()
        energy = sizes.square().view_as(pending.energy)
        pending.energy += energy
        weights = _row_weights(energy)
        chosen, stood_for = self._sample(weights, batch)
        if len(chosen):
            if len(chosen) < len(gradient):
                gradient = gradient[chosen.to(gradient.device)]
            rows = layer.rows.by_group(self._place(gradient))
            self._gradients[layer].add(rows, (stood_for / weights[chosen]).to(rows))
        return True

    def end_batch(self, batch: int) -> None:
        self.is_listening = False
        while self._pending:
            pending = self._pending.pop()
            # Where no gradient came at all, nothing is known to be padding.
            weights = _row_weights(pending.energy if pending.energy.any() else pending.energy + 1)
            self._weights[batch], device = weights, pending.x.device
            if self._rows.is_lookup:
                ids = self._place(self._rows.inputs(pending.x, (weights > 0).to(device)))
                self._sum = self._sum + torch.bincount(ids, minlength=self._rows.features)
                self._population += len(ids)
            elif len(weights):
                chosen, stood_for = self._sample(weights, batch)
                rows = self._place(self._rows.inputs(pending.x, chosen.to(device)))
                self._sum = self._sum + stood_for.to(rows) @ rows
                self._population += int(weights.count_nonzero())
                self._inputs.add(rows, stood_for.to(rows))

    def put_inputs(self, statistics: Statistics, total: Callable[[Any], Any]) -> None:
        """`total` adds a value up over the processes."""
        own = None
        if self._population:
            second = self._inputs.total() if self._inputs.count else 0
            own = InputSums(self._sum, second, self._population, self._inputs.count)
        statistics.put_inputs(self.layers[0], total(own), self._weights)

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
