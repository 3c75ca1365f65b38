"""Collecting the second moments of each layer's inputs, and of the gradients at its output."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch

from tnlayers.compress._model import Layer, TracedModel, intercepted, is_tokens
from tnlayers.compress._runtime import Executor, SeededRandom
from tnlayers.compress._statistics._memory import plan_passes
from tnlayers.compress._statistics._moments import TEXT_HEDGE
from tnlayers.compress._statistics._observer import Observer
from tnlayers.compress._statistics._statistics import Statistics

_OBSERVED = 0.4  # of the batches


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
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:
            # A model written for inference alone may overwrite what its gradient needs.
            failures += 1
        for observer in observers:
            observer.end_batch(k)
    return _Fed(output_rows, failures)


def collect_statistics(
    model: TracedModel | None,
    batches: Sequence[Any],
    layers: Sequence[Layer],
    max_memory: int | None,
    executor: Executor,
) -> tuple[Statistics, list[str]]:
    """The statistics of `layers` on these batches, and any warnings."""
    reads_text = model is not None and is_tokens(model.sample)
    statistics = Statistics(layers, TEXT_HEDGE if reads_text else 0.0, executor)
    passes = plan_passes(layers, max_memory, executor)
    if model is None or not batches:
        return statistics, []
    # Estimates need fewer rows than fits do, and a backward pass is dear. But only a backward pass
    # finds the padding.
    if not any(map(model.outputs.paddings, batches)):
        batches = batches[: max(math.ceil(len(batches) * _OBSERVED), 8)]
    mse_weight = model.outputs.mse_weight(model.sample_equivalents(batches) * model.output_rows)

    def observe(groups: list[list[Layer]], title: str) -> bool:
        observers = [Observer(group, len(batches), executor) for group in groups]

        def feed(share: Sequence[tuple[int, Any]]) -> _Fed:
            tracked = executor.track(share, title)
            return _feed(model, tracked, observers, mse_weight, executor.random)

        fed = executor.total(executor.split(list(enumerate(batches)), feed))
        output_rows, has_gradients = 0 if fed.failures else fed.output_rows, False
        while observers:  # Each is freed as soon as its moments are stashed.
            observer = observers.pop()
            observer.put_inputs(statistics)
            has_gradients |= observer.put_gradients(statistics, output_rows)
        return has_gradients

    has_gradients = False
    for number, groups in enumerate(passes, 1):
        key = f"observed-{groups[0][0].number}-{groups[-1][0].number}"
        title = "Collecting statistics" + f" ({number} of {len(passes)})" * (len(passes) > 1)
        has_gradients |= executor.together(key, functools.partial(observe, groups, title))
    if has_gradients:
        return statistics, []
    return statistics, [
        "No gradient could be taken through the model, so layers were weighed by their own "
        "error and not by their effect on the output."
    ]
