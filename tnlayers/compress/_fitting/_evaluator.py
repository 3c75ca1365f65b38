"""How far the model's outputs move, on some batches, when layers are replaced."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calling import (
    HOST,
    Agreement,
    AgreementSums,
    Distance,
    call_dense,
    intercepted,
)
from tnlayers.compress._fitting._stand_ins import by_module

_MOST_HELD = 2**28  # entries of the dense outputs


class Evaluator:
    """It keeps the dense model's outputs between evaluations, on the host, as far as they fit.

    It also keeps those of `layers`, which then cost nothing ahead of the first replacement.
    """

    def __init__(
        self, model: TracedModel, batches: Sequence[Any], layers: Iterable[Layer] = ()
    ) -> None:
        self.model, self.batches = model, batches
        self._modules = [layer.module for layer in layers if len(layer.calls) == 1]
        self._layer_outputs: dict[tuple[int, nn.Module], torch.Tensor] = {}
        self._dense: dict[int, list[tuple[torch.Tensor, torch.device]]] = {}
        self._room = _MOST_HELD

    def dense_rows(self, k: int) -> list[torch.Tensor]:
        if k in self._dense:
            return [rows.to(device) for rows, device in self._dense[k]]

        def keep(module: nn.Module, *args: Any, **kwargs: Any) -> torch.Tensor:
            y = call_dense(module, *args, **kwargs)
            # A module that this batch calls again has no one output. Nor can a stored one stand
            # in where the model takes a gradient through the layer.
            is_repeated = module in called
            called.add(module)
            if is_repeated or y.requires_grad:
                self._layer_outputs.pop((k, module), None)
            elif y.numel() <= self._room - _MOST_HELD // 2:
                self._layer_outputs[k, module] = y.to(HOST, copy=True)
                self._room -= y.numel()
            return y

        called: set[nn.Module] = set()
        with intercepted({module: functools.partial(keep, module) for module in self._modules}):
            rows = self.model.rows(self.batches[k])
        self._room -= sum(matrix.numel() for matrix in rows)
        if self._room >= 0:
            self._dense[k] = [(own.to(HOST), own.device) for own in rows]
        return rows

    def rows_with(self, stand_ins: Mapping[Layer, Any], k: int) -> list[torch.Tensor]:
        """The output on batch `k`, with these layers replaced."""
        is_unchanged = True

        def answer(module: nn.Module, *args: Any, **kwargs: Any) -> torch.Tensor:
            nonlocal is_unchanged
            if module in replaced:
                is_unchanged = False
                return replaced[module](*args, **kwargs)
            if is_unchanged and (k, module) in self._layer_outputs:
                return self._layer_outputs[k, module].to(args[0].device, copy=True)
            return call_dense(module, *args, **kwargs)

        replaced = by_module(stand_ins)
        with intercepted({m: functools.partial(answer, m) for m in (*self._modules, *replaced)}):
            return self.model.rows(self.batches[k])

    @torch.no_grad()
    def distance(
        self, stand_ins: Mapping[Layer, Any], numbers: Iterable[int] | None = None
    ) -> Distance:
        """On the batches of these numbers; by default on all."""
        total = Distance()
        for k in range(len(self.batches)) if numbers is None else numbers:
            dense = self.dense_rows(k)
            total += self.model.outputs.distance(dense, self.rows_with(stand_ins, k))
        return total

    def compared(self, stand_ins: Mapping[Layer, Any]) -> tuple[Distance, Agreement | None]:
        """The distance and the agreement on all batches, from one pass."""
        total, sums = Distance(), AgreementSums(self.model.outputs.kind)
        for k in range(len(self.batches)):
            rows = self.dense_rows(k), self.rows_with(stand_ins, k)
            total += self.model.outputs.distance(*rows)
            sums.add(*rows)
        return total, sums.result()
