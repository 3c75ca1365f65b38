"""The ranks and the mode shapes of fresh layers, and the arithmetic that they take."""

from __future__ import annotations

import dataclasses
import functools
import heapq
import inspect
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from tnlayers.compress._analysis import Call, Layer
from tnlayers.compress._calling import Caller, call_dense, count_macs, intercepted
from tnlayers.compress._errors import BudgetError, CompressionError
from tnlayers.compress._methods import Choice, Cost, Offers, choices_in, forced_choice, template_of
from tnlayers.compress._modules import Format, evaluating, parameter_count
from tnlayers.compress._search import Plan, make_budget
from tnlayers.nn._compression import Template

_ROWS = 1, 32, 1024  # A layer's contraction depends on how many it gets.
_SIDE = 16  # of a convolution's output


class Shapes:
    """The modes that the user has given, by the number of features."""

    def __init__(self, given: Mapping[int, Sequence[int]] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise CompressionError(
                f"shapes maps a size to its modes, as in {{784: (4, 7, 4, 7)}}; got {given!r}"
            )
        self._given, self._used = dict(given or {}), set[int]()

    def of(self, layer: Layer, entry: Format) -> dict[str, Any]:
        if not self._given or "in_shape" not in inspect.signature(entry.layer).parameters:
            return {}
        sizes = {"in_shape": layer.rows.features, "out_shape": layer.rows.width}
        self._used.update(sizes.values())
        try:
            shapes = {name: tuple(self._given[n]) for name, n in sizes.items() if n in self._given}
            Template.of(entry.layer, layer.dense, 1, **shapes)
        except (TypeError, ValueError) as error:
            raise CompressionError(f"shapes, for {layer.name!r}: {error}") from error
        return shapes

    def require_used(self) -> None:
        if unused := [size for size in self._given if size not in self._used]:
            raise CompressionError(
                f"shapes has the size {unused[0]!r}, and no layer with modes does; their sizes are "
                f"{sorted(self._used)}"
            )


class Arithmetic:
    """MACs on an example; without one, those of one row, or one pixel, through each layer."""

    def __init__(self, model: nn.Module, layers: Sequence[Layer], example: Any) -> None:
        self.is_exact = example is not None
        layers = [layer for layer in layers if layer.is_watchable]
        self._calls: dict[int, list[Call]] = {layer.number: [] for layer in layers}
        if example is None:
            self.total = sum(map(self.dense, layers))
            return

        def record(layer: Layer, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
            y = call_dense(layer.module, x, *args, **kwargs)
            self._calls[layer.number].append(Call(tuple(x.shape), tuple(y.shape)))
            return y

        call = Caller(model)
        with evaluating(model), torch.no_grad():
            with intercepted({own.module: functools.partial(record, own) for own in layers}):
                call(example)
            self.total = count_macs(call, example)

    def _traced(self, layer: Layer) -> Layer:
        return layer.with_use(calls=tuple(self._calls[layer.number]))

    def dense(self, layer: Layer) -> int:
        if layer.number not in self._calls or layer.rows.is_lookup:
            return 0
        return self._traced(layer).macs() if self.is_exact else layer.dense.weight.numel()

    def of(self, layer: Layer, choice: Choice) -> int:
        template = template_of(choice)
        if self.is_exact:
            return self._traced(layer).macs(template.layer.macs)
        return _of_one_row(template, layer.rows.is_lookup)


@functools.lru_cache(4096)
def _of_one_row(template: Template, is_lookup: bool) -> int:
    layer: Any = template.layer
    if not hasattr(layer, "kernel_size"):
        features = () if is_lookup else (layer.in_features,)
        return max(math.ceil(layer.macs((rows, *features)) / rows) for rows in _ROWS)
    geometry = zip(layer.stride, layer.dilation, layer.kernel_size, strict=True)
    shape = 1, layer.in_channels, *(_SIDE * s + d * (k - 1) for s, d, k in geometry)
    dense = template.dense()
    pixels = shape if dense.transposed else dense(torch.empty(shape, device="meta")).shape
    return math.ceil(layer.macs(shape) / math.prod(pixels[2:]))


def at_rank(formats: Mapping[Layer, Format], rank: Any, shapes: Shapes) -> Plan:
    plan = {}
    for layer, entry in formats.items():
        modes = shapes.of(layer, entry)
        try:
            plan[layer] = forced_choice(layer, entry, rank, **modes)
        except (TypeError, ValueError) as error:
            raise CompressionError(
                f"{layer.name!r}, as a {entry.layer.__name__}: {error}"
            ) from error
    return {
        layer: own for layer, own in plan.items() if own.cost.params < parameter_count(layer.module)
    }


def within(
    model: nn.Module,
    layers: list[Layer],
    formats: Mapping[Layer, Format],
    forced: Plan,
    keeps: Mapping[str, float],
    shapes: Shapes,
    arithmetic: Arithmetic,
) -> Plan:
    """From rank 1, raise the layer that would keep the least of its size, while there is room."""
    totals = {"params": parameter_count(model), "macs": arithmetic.total}

    def priced(layer: Layer, choice: Choice) -> Choice:
        if "macs" not in keeps:
            return choice
        macs = arithmetic.dense(layer) if choice.form is None else arithmetic.of(layer, choice)
        return dataclasses.replace(choice, cost=Cost(choice.cost.params, macs))

    dense = {layer: priced(layer, Choice.unchanged(layer)) for layer in layers}

    def share(layer: Layer, choice: Choice) -> float:
        """Of the dense layer's cost, over the share that the tighter budget keeps."""
        whole = ((name, getattr(dense[layer].cost, name)) for name in keeps)
        return max(getattr(choice.cost, name) / own / keeps[name] for name, own in whole if own)

    def offered(layer: Layer, entry: Format) -> list[Choice]:
        found = choices_in(layer, entry, totals["params"], **shapes.of(layer, entry))
        found = [priced(layer, choice) for choice in found]
        if "macs" not in keeps or layer.rows.is_lookup:
            return [*found, dense[layer]]
        whole = dense[layer].cost.macs
        found = [*(own for own in found if own.cost.macs < whole), dense[layer]]
        if arithmetic.is_exact or not hasattr(layer.dense, "kernel_size"):
            return found
        # Its pixels are unknown, so it may not spend what other layers leave over.
        return [own for own in found if own.cost.macs <= keeps["macs"] * whole] or found[:1]

    choices = {
        layer: offered(layer, entry)
        for layer, entry in formats.items()
        if any(getattr(dense[layer].cost, name) for name in keeps)
    }
    offers = Offers(layers, choices, {layer: priced(layer, own) for layer, own in forced.items()})
    budgets = [make_budget(k, keep, totals[k], offers, dense, model) for k, keep in keeps.items()]
    plan = {layer: own[0] for layer, own in choices.items()}
    left = np.array([budget.room - budget.spent(plan) for budget in budgets])
    if left.min() < 0:
        raise BudgetError(
            "keep_params and keep_macs cannot both be met: a factorized table takes MACs, where "
            "a dense one takes none. Exclude the tables, or raise one of the two"
        )

    def steps(layer: Layer) -> list[tuple[float, Layer, Choice]]:
        larger = choices[layer][1:]
        rising = itertools.accumulate((share(layer, own) for own in larger), max)
        return list(zip(rising, itertools.repeat(layer), larger))

    full: set[Layer] = set()
    for _, layer, larger in heapq.merge(*map(steps, choices), key=lambda step: step[0]):
        growth = np.array([getattr(larger.cost, k) - getattr(plan[layer].cost, k) for k in keeps])
        if layer in full or (growth > left).any():
            full.add(layer)
        else:
            plan[layer], left = larger, left - growth
    return {layer: own for layer, own in plan.items() if own.form is not None}
