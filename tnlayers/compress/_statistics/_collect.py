"""Collecting the second moments of each layer's inputs, and of the gradients at its output."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch

from tnlayers.compress._calibration import Calibration
from tnlayers.compress._errors import raise_if_out_of_memory
from tnlayers.compress._libraries import is_language_model
from tnlayers.compress._model import (
    Layer,
    TracedModel,
    call_dense,
    intercepted,
    is_pre_norm,
    is_tokens,
)
from tnlayers.compress._runtime import Executor, SeededRandom
from tnlayers.compress._statistics._memory import plan_passes
from tnlayers.compress._statistics._moments import hedge_for
from tnlayers.compress._statistics._observer import Observer
from tnlayers.compress._statistics._statistics import Statistics

_WITH_GRADIENTS = 0.4  # of the batches


def compensates(model: TracedModel, layers: Sequence[Layer]) -> bool:
    """Whether each fit is to make up for the layers before it.

    The later blocks of a language model, or of any pre-norm transformer, undo part of an earlier
    one's error by themselves. Made to give their dense outputs, they no longer do.
    """
    return not (is_language_model(model) or is_pre_norm(model, layers))


class _Fed(NamedTuple):
    output_rows: int
    failures: int  # backward passes that could not be taken


def _feed(
    model: TracedModel,
    batches: Iterable[tuple[int, Any]],
    observers: list[Observer],
    mse_weight: float,
    random: SeededRandom,
) -> _Fed:
    """Pass numbered batches forwards and backwards, past the observers."""
    anchor = torch.zeros((), device=model.call.device, requires_grad=True)
    output_rows = failures = 0
    for k, batch in batches:
        handlers = {
            layer.module: functools.partial(observer.watch, layer, k, anchor)
            for observer in observers
            for layer in observer.layers
        }
        random.reseed(f"observe-{k}")
        with torch.set_grad_enabled(not failures), intercepted(handlers):
            matrices = model.rows(batch)
        output_rows += sum(map(len, matrices))
        ends = {n: rows for n, rows in enumerate(matrices) if rows.requires_grad and len(rows)}
        gradients = [
            model.outputs.sample_gradient(rows, random.generator("pull", k, n), mse_weight)
            for n, rows in ends.items()
        ]
        try:
            if ends:
                torch.autograd.grad(list(ends.values()), anchor, gradients, allow_unused=True)
        except RuntimeError as error:
            raise_if_out_of_memory(error)
            # A model written for inference alone may overwrite what its gradient needs.
            failures += 1

        for observer in observers:
            observer.end_batch(k)
    return _Fed(output_rows, failures)


class _AllSeen(BaseException):
    """Ends a forward pass at the last layer that is observed."""


def _feed_forwards(
    model: TracedModel,
    batches: Iterable[tuple[int, Any]],
    observers: list[Observer],
    random: SeededRandom,
) -> None:
    """Show the observers only the inputs, which takes less than half the time."""
    layers = {layer: observer for observer in observers for layer in observer.layers}
    remaining: Counter[Layer] = Counter()

    def answer(layer: Layer, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        layers[layer].note_input(layer, x)
        remaining[layer] -= 1
        if not any(count > 0 for count in remaining.values()):
            raise _AllSeen
        return call_dense(layer.module, x, *args, **kwargs)

    for k, batch in batches:
        random.reseed(f"observe-{k}")
        remaining = Counter({layer: len(layer.calls) for layer in layers})
        handlers = {layer.module: functools.partial(answer, layer) for layer in layers}
        with intercepted(handlers), contextlib.suppress(_AllSeen):
            model.call(batch)
        for observer in observers:
            observer.end_batch(k)


def _with_gradients(model: TracedModel, batches: Sequence[Any]) -> int:
    """How many of the batches get a backward pass. It is dear, but only it finds the padding."""
    if any(map(model.outputs.paddings, batches)):
        return len(batches)
    return max(math.ceil(len(batches) * _WITH_GRADIENTS), 8)


def collect_statistics(
    model: TracedModel | None,
    calibration: Calibration,
    layers: Sequence[Layer],
    is_compensated: bool,
    max_memory: int | None,
    executor: Executor,
) -> tuple[Statistics, list[str]]:
    """The statistics of `layers`, and any warnings."""
    passes = plan_passes(layers, max_memory, executor)
    if model is None or not calibration.fit:
        return Statistics(layers, 0.0, 0, executor), []
    reads_text = is_tokens(model.sample)
    every = model.sample_equivalents(calibration.fit) * model.output_rows
    hedge = hedge_for(reads_text, is_compensated, every)
    count, own = _with_gradients(model, calibration.fit), calibration.own_text
    batches, forwards = [*calibration.fit[:count], *own[:1]], [*calibration.fit[count:], *own[1:]]
    if is_compensated:
        forwards = []  # The fit gathers its own moments of the inputs, and estimates need fewer.
    numbered = list(enumerate([*batches, *forwards]))
    predictions = model.sample_equivalents(batches) * model.output_rows
    statistics = Statistics(layers, hedge, predictions, executor)
    mse_weight = model.outputs.mse_weight(predictions)

    def observe(groups: list[list[Layer]], title: str) -> tuple[bool, bool]:
        """Whether any layer got a gradient, and whether a backward pass failed."""
        observers = [Observer(group, len(numbered), reads_text, executor) for group in groups]

        def feed(share: Sequence[tuple[int, Any]]) -> _Fed:
            tracked = executor.track(share, title)
            both_ways = itertools.islice(tracked, sum(k < len(batches) for k, _ in share))
            fed = _feed(model, both_ways, observers, mse_weight, executor.random)
            _feed_forwards(model, tracked, observers, executor.random)
            return fed

        fed = executor.total(executor.split(numbered, feed))
        output_rows, has_gradients = 0 if fed.failures else fed.output_rows, False
        while observers:  # Each is freed as soon as its moments are stashed.
            observer = observers.pop()
            observer.put_inputs(statistics)
            has_gradients |= observer.put_gradients(statistics, output_rows)
        return has_gradients, bool(fed.failures)

    results = []
    for number, groups in enumerate(passes, 1):
        key = f"observed-{groups[0][0].number}-{groups[-1][0].number}"
        title = "Collecting statistics" + f" ({number} of {len(passes)})" * (len(passes) > 1)
        results.append(executor.together(key, functools.partial(observe, groups, title)))
    if any(found for found, _ in results) and not any(failed for _, failed in results):
        return statistics, []
    return statistics, [
        "No gradient could be taken through the model, so layers were weighed by their own "
        "error and not by their effect on the output."
    ]
