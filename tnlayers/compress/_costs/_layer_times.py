"""The time of every choice, from timings of a few of them."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn

from tnlayers.compress._analysis import Layer
from tnlayers.compress._costs._stopwatch import Stopwatch
from tnlayers.compress._executor import digest
from tnlayers.compress._methods import Choice, Form, changes_for
from tnlayers.compress._modules import light_copy
from tnlayers.compress._progress import track

_PLACES = (0, 0.2, 0.5, 1)  # along the ranks of a format
_SLOW = 1.05  # times the dense layer's time


@dataclass(frozen=True)
class LayerTimes:
    """In nanoseconds. By default nothing was timed."""

    whole: int = 0  # of the dense model
    dense: Mapping[str, int] = field(default_factory=dict)  # by the layer's name
    # Of a layer together with those that are tied to it.
    timed: Mapping[Layer, Mapping[Choice, int]] = field(default_factory=dict)

    @functools.cached_property
    def _between(self) -> int:
        """What the model takes outside of its layers."""
        return self.whole - sum(self.dense.values())

    def priced(self, layer: Layer, choice: Choice) -> Choice:
        """The choice, with its time in its cost."""
        own = sum(self.dense.get(member.name, 0) for member in (layer, *layer.tied))
        saving, is_slow = choice.input_saving, choice.is_slow
        if choice.cut is not None:
            # A dense layer's time is close to proportional to its width.
            share = choice.cut.kept / choice.cut.width
            upstream = sum(self.dense.get(name, 0) for name in choice.cut.producers)
            upstream += round(choice.cut.work * self._between)
            saving = saving and saving._replace(latency=round(own * (1 - share)))
            own = round((own + upstream) * share) - upstream
        elif choice.form is not None and self.timed:
            timed = self.timed[layer].items()
            points = sorted((c.cost.params, time) for c, time in timed if c.format == choice.format)
            sizes, times = zip(*points, strict=True)
            time = round(np.interp(choice.cost.params, sizes, np.maximum.accumulate(times)))
            own, is_slow = time, time > _SLOW * own and not layer.rows.is_lookup
        cost = choice.cost._replace(latency=own)
        return dataclasses.replace(choice, cost=cost, input_saving=saving, is_slow=is_slow)


def _to_time(choices: Iterable[Choice]) -> list[Choice]:
    uncut = (choice for choice in choices if choice.cut is None)
    formats = (list(own) for _, own in itertools.groupby(uncut, lambda choice: choice.format))
    picks = (own[round(place * (len(own) - 1))] for own in formats for place in _PLACES)
    return list(dict.fromkeys(picks))


def time_layers(
    choices: Mapping[Layer, Iterable[Choice]],
    stopwatch: Stopwatch,
    once: Callable[[Callable[[], Any], str], Any],
) -> LayerTimes:
    """`once(measure, key)` gives every process, and a resumed run, the same timings."""
    timed = {layer: _to_time(own) for layer, own in choices.items()}
    owners = {member: layer for layer in timed for member in (layer, *layer.tied)}
    names = {layer.number: [choice.name for choice in own] for layer, own in timed.items()}

    def measure() -> tuple[float, dict[str, list[float]]]:
        kinds = {own: repr((own.module, [c.form for c in timed[owners[own]]])) for own in owners}
        ticks = track(list(set(kinds.values())), "Timing layers")

        def rivals(member: Layer, x: torch.Tensor) -> list[nn.Module]:
            next(ticks, None)
            return [own.form.blanks()[member] for own in timed[owners[member]] if own.form]

        whole, _ = stopwatch.beside_dense(None, 3)
        seconds = stopwatch.by_layer(kinds, rivals, 3, 0.05)
        list(ticks)
        return whole, {layer.name: own for layer, own in seconds.items()}

    whole, seconds = once(measure, f"timings-{digest(names, stopwatch.name)}")

    def total(layer: Layer, k: int) -> int:
        members = (own.name for own in (layer, *layer.tied))
        return sum(round(1e9 * seconds[name][k]) for name in members if name in seconds)

    dense = {name: round(1e9 * own[0]) for name, own in seconds.items()}
    return LayerTimes(
        max(round(1e9 * whole), sum(dense.values())),
        dense,
        {layer: {c: total(layer, k) for k, c in enumerate(own, 1)} for layer, own in timed.items()},
    )


def measured_share(
    model: nn.Module,
    forms: Collection[Form],
    adopt: Callable[[nn.Module], None],
    stopwatch: Stopwatch,
) -> float:
    """The share of its time that the user's `model` keeps with these forms in it."""
    blanks = {layer: own for form in forms for layer, own in form.blanks().items()}
    changed = light_copy(changes_for(model, forms, blanks).on_copy(model, is_light=True))
    adopt(changed)
    dense, small = stopwatch.beside_dense(changed, 5)
    return small / dense
