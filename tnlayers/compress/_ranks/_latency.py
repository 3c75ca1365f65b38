"""`keep_latency`: time a few ranks of each layer, choose by that, and check the whole model."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from tnlayers.compress._errors import BudgetError
from tnlayers.compress._fitting import choice_key
from tnlayers.compress._model import Layer, intercepted, narrowed_chain, unrouted
from tnlayers.compress._ranks._allocate import Choice
from tnlayers.compress._ranks._budget import BAND, Budget
from tnlayers.compress._ranks._candidates import Candidate, LayerTimes
from tnlayers.compress._runtime import Executor, Stopwatch
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._ranks import size
from tnlayers.nn._subset import InputSubset

_PLACES = (0, 0.2, 0.5, 1)  # along the ranks of a format
_MARGIN = 0.97  # Timings scatter, and the budget should hold in the user's own too.
_ATTEMPTS = 6


def _stand_in(layer: Layer, template: FactorizedLayer) -> FactorizedLayer:
    """A layer with random factors, which takes as long as a fitted one."""
    return template._initialised_like(layer.dense.weight).requires_grad_(False).eval()


def _predicted(timed: list[Any], seconds: list[float], template: FactorizedLayer | None) -> int:
    """Nanoseconds, by interpolation in size. `seconds` are the dense layer's, then of `timed`."""
    if template is None:
        return round(1e9 * seconds[0])
    pairs = zip(timed, seconds[1:], strict=True)
    points = sorted((size(other), time) for other, time in pairs if type(other) is type(template))
    sizes, times = zip(*points, strict=True)
    return round(1e9 * float(np.interp(size(template), sizes, np.maximum.accumulate(times))))


def time_layers(
    layers: Sequence[Layer],
    candidates: Mapping[Layer, list[list[Candidate]]],
    stopwatch: Stopwatch,
    executor: Executor,
) -> tuple[LayerTimes, int]:
    """What each layer takes in each form, and the nanoseconds of the whole dense model."""
    timed: dict[Layer, list[Any]] = {}
    for layer in (layer for layer in layers if layer.reason is None):
        formats = candidates.get(layer, ())
        picks = [own[round(place * (len(own) - 1))] for own in formats for place in _PLACES]
        templates = [layer.forced] if layer.forced else [pick.template for pick in picks]
        timed.setdefault(layer, [])
        # The time of a narrowed chain follows from that of its dense layers.
        for template in dict.fromkeys(t for t in templates if not isinstance(t, InputSubset)):
            for member, own in layer.with_tied(template).items():
                timed.setdefault(member, []).append(own)

    def measure() -> tuple[float, dict[int, list[float]]]:
        ticks = executor.track(list(timed), "Timing layers")

        def rivals(layer: Layer, x: torch.Tensor) -> list[FactorizedLayer]:
            next(ticks, None)
            return [_stand_in(layer, template) for template in timed[layer]]

        whole, _ = stopwatch.beside_dense(None, 3)
        kinds = {layer: repr((layer.module, own)) for layer, own in timed.items()}
        seconds = stopwatch.by_layer(kinds, rivals, 3, 0.05)
        list(ticks)
        return whole, {layer.number: own for layer, own in seconds.items()}

    whole, seconds = executor.once(measure, f"timings-{choice_key(timed)}")
    times = {
        layer: functools.partial(_predicted, own, seconds[layer.number])
        for layer, own in timed.items()
        if layer.number in seconds
    }
    return times, max(round(1e9 * whole), sum(predict(None) for predict in times.values()))


def measured_share(
    templates: Mapping[Layer, FactorizedLayer], stopwatch: Stopwatch, executor: Executor
) -> float:
    """The share of its time that the model keeps with these layers."""

    def measure() -> float:
        find = functools.partial(unrouted, stopwatch.model.call.model)
        stand_ins: dict[nn.Module, nn.Module] = {}
        for layer, template in templates.items():
            if not isinstance(template, InputSubset):
                members = layer.with_tied(template).items()
                stand_ins |= {member.module: _stand_in(member, own) for member, own in members}
            elif layer.chain is not None:
                modules = narrowed_chain(find, layer, torch.arange(template.rank, device="cpu"))
                stand_ins |= {find(name): module for name, module in modules.items()}
        with intercepted(stand_ins):
            dense, small = stopwatch.beside_dense(stopwatch.call, 5)
        return small / dense

    return executor.once(measure, f"timing-{choice_key(templates)}")


class _Attempt(NamedTuple):
    kept: float
    predicted: float
    choice: Choice


def _next_keep(tried: list[_Attempt], aim: float) -> float:
    """The predicted share of the time at which the measured one should be just below `aim`."""
    nearest = sorted(tried, key=lambda attempt: abs(attempt.kept - aim))
    fast = next((attempt for attempt in nearest if attempt.kept <= aim), None)
    slow = next((attempt for attempt in nearest if attempt.kept > aim), None)
    if fast is None or slow is None:
        # Until some choice is fast enough, each step overshoots more.
        push = 0.01 * (1 if fast else 2 ** (len(tried) - 1))
        return tried[-1].predicted + aim - push - tried[-1].kept
    share = (aim - 0.01 - fast.kept) / (slow.kept - fast.kept)
    return fast.predicted + min(max(share, 0.2), 0.8) * (slow.predicted - fast.predicted)


def choose_within_time(
    budget: Budget,
    lowest: float,
    choose: Callable[[Budget], Choice],
    measure: Callable[[Choice], float],
    executor: Executor,
) -> Choice:
    """A choice whose measured time is just within `budget`, which is moved until that holds.

    `lowest` is the least share of the time that any choice is predicted to keep.
    """
    aim = budget.keep * _MARGIN
    tried: list[_Attempt] = []
    keep = aim
    for _ in executor.track(range(_ATTEMPTS), "Timing the model"):
        try:
            choice = choose(dataclasses.replace(budget, keep=max(keep, lowest)))
        except BudgetError:
            if not tried:
                raise
            break
        predicted = (budget.fixed + budget.spent(choice.values())) / budget.total
        tried.append(_Attempt(measure(choice), predicted, choice))
        if budget.keep - BAND <= tried[-1].kept <= aim:
            break
        keep = _next_keep(tried, aim)
    tried.sort(key=lambda attempt: (attempt.kept > aim, abs(attempt.kept - aim)))
    kept, _, choice = tried[0]
    if kept > budget.keep:
        raise BudgetError(
            f"keep_latency={budget.keep:g} is out of reach on this device and input: the fastest "
            f"model that was tried keeps {kept:.2f} of the time. Raise it, or time a larger batch"
        )
    return choice
