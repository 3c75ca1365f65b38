"""Collecting the second moments of each layer's inputs, and of the gradients at its output."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._calling import HOST, gradients_of, intercepted, rough_passes, with_autograd
from tnlayers.compress._errors import NoGradientError
from tnlayers.compress._executor import Executor, SeededRandom, free_bytes
from tnlayers.compress._policy import Policy
from tnlayers.compress._progress import track
from tnlayers.compress._skipped import skip
from tnlayers.compress._statistics._memory import plan_passes
from tnlayers.compress._statistics._moments import unseen_damping_for
from tnlayers.compress._statistics._observer import Observer
from tnlayers.compress._statistics._statistics import Statistics


class _Fed(NamedTuple):
    output_rows: int
    failures: int  # backward passes that could not be taken


def _handlers(observers: Iterable[Observer], method: Any, *args: Any) -> dict[Any, Any]:
    return {
        layer.module: functools.partial(method, observer, layer, *args)
        for observer in observers
        for layer in observer.layers
    }


def _feed(
    model: TracedModel,
    observers: list[Observer],
    mse_weight: float,
    random: SeededRandom,
    batches: Iterable[tuple[int, Any]],
) -> _Fed:
    """Pass numbered batches forwards and backwards, past the observers."""
    anchor = torch.zeros((), device=model.call.device, requires_grad=True)

    def both_ways(k: int, batch: Any) -> int:
        with intercepted(_handlers(observers, Observer.watch, k, anchor)):
            matrices = with_autograd(lambda: model.rows(batch))
        ends = {n: rows for n, rows in enumerate(matrices) if rows.requires_grad and len(rows)}
        gradients = [
            model.outputs.sample_gradient(rows, random.generator("pull", k, n), mse_weight)
            for n, rows in ends.items()
        ]
        if ends:
            for observer in observers:
                observer.is_listening = True
            with intercepted(_handlers(observers, Observer.repeat, anchor)):
                gradients_of(list(ends.values()), [anchor], gradients)
        return sum(map(len, matrices))

    output_rows, failures, batches = 0, 0, iter(batches)
    for k, batch in batches:
        random.reseed(f"observe-{k}")
        try:
            output_rows += both_ways(k, batch)
        except NoGradientError as error:
            skip(f"Errors were not weighed by gradients, which the model does not give ({error}).")
            failures = 1
        for observer in observers:
            observer.end_batch(k)
        if failures:
            _feed_forwards(model, observers, None, random, batches)  # all that are left
    return _Fed(output_rows, failures)


def _feed_forwards(
    model: TracedModel,
    observers: list[Observer],
    head: Layer | None,
    random: SeededRandom,
    batches: Iterable[tuple[int, Any]],
) -> None:
    """Show the observers only the inputs, which takes less than half the time."""
    for k, batch in batches:
        random.reseed(f"observe-{k}")
        with intercepted(_handlers(observers, Observer.watch_input, head)):
            model.call(batch)
        for observer in observers:
            observer.end_batch(k)


def _unread_head(model: TracedModel, layers: Sequence[Layer], policy: Policy) -> Layer | None:
    """A language model's logits can take half of its time, and no later layer reads them."""
    language_model: Any = model.call.model
    head = language_model.get_output_embeddings() if policy.is_language_model else None
    members = (own for layer in layers for own in (layer, *layer.tied))
    return next((own for own in members if own.module is head and len(own.calls) == 1), None)


def _with_gradients(model: TracedModel, batches: Sequence[Any], policy: Policy) -> int:
    """How many of the batches get a backward pass. It is dear, but only it finds the padding."""
    if any(map(model.outputs.paddings, batches)):
        return len(batches)
    return max(math.ceil(len(batches) * policy.gradient_share), 8)


def share_memory(
    layers: Sequence[Layer], max_memory: int | None, executor: Executor
) -> list[list[list[Layer]]]:
    """Limit the cache, and return the passes in which these layers are to be observed."""
    limit = max_memory or executor.once(lambda: free_bytes(executor.device)) / 4
    is_host = executor.device.type == "cpu"
    # On an accelerator, the model's activations and weights have to pass through too.
    passes = plan_passes(layers, limit / 2 if max_memory and not is_host else limit)
    # What the cache holds in main memory competes there with the next pass.
    executor.cache.room = 0 if len(passes) > 1 and is_host else max_memory or free_bytes(HOST) / 4
    return passes


def collect_statistics(
    model: TracedModel,
    calibration: Calibration,
    layers: Sequence[Layer],
    policy: Policy,
    max_memory: int | None,
    executor: Executor,
) -> tuple[Statistics, list[str]]:
    """The statistics of `layers`, and any warnings."""
    passes = share_memory(layers, max_memory, executor)
    if not calibration.fit:
        return Statistics(layers, executor.cache, executor.device), []
    damping = unseen_damping_for(
        policy, model.sample_equivalents(calibration.fit) * model.output_rows
    )
    count, own = _with_gradients(model, calibration.fit, policy), calibration.own_text
    first, rest = [*calibration.fit[:count], *own[:1]], [*calibration.fit[count:], *own[1:]]
    # The fit of a compensated model gathers its own moments of the inputs, and needs no more here.
    every, count = first if policy.compensates else first + rest, len(first)
    numbered = list(enumerate(every))
    predictions = model.sample_equivalents(every[:count]) * model.output_rows
    statistics = Statistics(
        layers, executor.cache, executor.device, damping, predictions, policy.gradient_damping
    )
    mse_weight, random = model.outputs.mse_weight(predictions), executor.random

    def observers_of(groups: list[list[Layer]]) -> list[Observer]:
        return [Observer(group, len(every), policy, random, executor.device) for group in groups]

    def both_ways(groups: list[list[Layer]], title: str) -> tuple[bool, bool]:
        """Whether any layer got a gradient, and whether a backward pass failed."""
        observers = observers_of(groups)
        feed = functools.partial(_feed, model, observers, mse_weight, random)
        fed = executor.total(executor.split(numbered[:count], lambda own: feed(track(own, title))))
        output_rows, has_gradients = 0 if fed.failures else fed.output_rows, False
        while observers:  # Each is freed as soon as its moments are in the cache.
            observer = observers.pop()
            observer.put_inputs(statistics, executor.total)
            has_gradients |= observer.put_gradients(statistics, executor.total, output_rows)
        return has_gradients, bool(fed.failures)

    def forwards(groups: list[list[Layer]], title: str) -> None:
        observers = observers_of(groups)
        feed = functools.partial(
            _feed_forwards, model, observers, _unread_head(model, layers, policy), random
        )
        executor.split(numbered[count:], lambda own: feed(track(own, title)))
        while observers:
            observers.pop().put_inputs(statistics, executor.total)

    def in_passes(observe: Callable[[list[list[Layer]], str], Any], title: str) -> list[Any]:
        results = []
        for number, groups in enumerate(passes, 1):
            key = f"{observe.__name__}-{groups[0][0].number}-{groups[-1][0].number}"
            part = f" ({number} of {len(passes)})" * (number > 1)
            with rough_passes():
                results.append(
                    executor.together(key, functools.partial(observe, groups, title + part))
                )
        return results

    results = in_passes(both_ways, "Collecting statistics")
    if policy.reads_all_inputs and every[count:]:
        statistics = statistics.extended()
        in_passes(forwards, "Collecting more inputs")
    if any(found for found, _ in results) and not any(failed for _, failed in results):
        return statistics, []
    return statistics, [
        "No gradient could be taken through the model, so layers were weighed by their own "
        "error and not by their effect on the output."
    ]
