"""Correcting each layer's estimated losses by the loss measured on held-out calibration."""

from __future__ import annotations

import functools
import logging
import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from tnlayers.compress._fitting import Evaluator, Replacements, build_replacements, mean_error
from tnlayers.compress._libraries import is_language_model
from tnlayers.compress._model import (
    Layer,
    TracedModel,
    formats_of,
    input_volume,
    is_tokens,
    role_of,
    sample_count,
    slice_batch,
)
from tnlayers.compress._ranks._allocate import Choice, Losses
from tnlayers.compress._ranks._candidates import Candidate
from tnlayers.compress._ranks._estimate import Estimate
from tnlayers.compress._runtime import Executor, digest
from tnlayers.compress._skipped import skip
from tnlayers.compress._statistics import Statistics
from tnlayers.nn._skeleton import Skeleton

_LEAST_ROWS, _OUTPUT_ROWS = 8, 512
_SAMPLES = 32
_ROUNDS = 3
_MOST_TRIALS = 48  # in a round
_MOST_MACS = 3 * 10**12  # of a round; beyond it, trials take fewer samples
_FAR = math.log(3)
# One trial that happens to do no harm must not make every smaller size look free.
_LEAST_CORRECTION = math.log(0.15)

_STAGES, _STAGE_ROUNDS = 4, 2
_LEAST_STAGE = 4  # layers
_STAGE_STEP = 0.6  # A stage's loss grows faster than its estimate, so a whole step overshoots.

_log = logging.getLogger(__name__)

_Trial = tuple[tuple[Layer, Candidate], ...]


def trial_evaluator(
    model: TracedModel, held_out: Sequence[Any], layers: Iterable[Layer]
) -> Evaluator:
    """On as many of the held-out batches as each trial can afford."""
    affordable = _MOST_MACS / _MOST_TRIALS / max(model.macs, 1)
    rows = min(max(affordable * model.output_rows, _LEAST_ROWS), _OUTPUT_ROWS)
    wanted = min(rows / max(model.output_rows, 1), _SAMPLES)
    batches: list[Any] = []
    # Short samples come first: for their cost, they hold more documents.
    for batch in sorted(held_out, key=lambda own: input_volume(own) / sample_count(own)):
        missing = wanted - model.sample_equivalents(batches)
        if missing <= 0:
            break
        if model.is_separable and is_tokens(batch):
            each = model.sample_equivalents([batch]) / sample_count(batch)
            batch = slice_batch(batch, 0, math.ceil(missing / each))
        batches.append(batch)
    return Evaluator(model, batches, layers)


def _to_try(estimate: Estimate, chosen: Candidate) -> Candidate:
    if chosen.template is None:
        # It stays dense; what matters is the loss of the first step away from that.
        smaller = [each for each in estimate.losses if each.params <= 0.75 * chosen.params]
        chosen = min(smaller or estimate.losses, key=estimate.losses.__getitem__)
    return estimate.nearest_fitted(chosen)


def _corrected(losses: Losses, log_ratios: Mapping[float, float], usual: float) -> Losses:
    """`log_ratios` maps the logarithm of an estimate to that of the measured loss over it."""
    if not log_ratios:
        return losses
    xs = sorted(log_ratios)
    ys = [max(log_ratios[x] - usual, _LEAST_CORRECTION) for x in xs]
    logs = np.log(np.maximum(list(losses.values()), 1e-300))
    corrected = np.exp(logs + np.interp(logs, xs, ys))
    return dict(zip(losses, corrected.tolist(), strict=True))


def _grouped(due: Choice, statistics: Statistics) -> list[_Trial]:
    """Each layer alone; or, if those are too many, together with its like in the blocks nearby."""
    roles: dict[Any, list[tuple[Layer, Candidate]]] = {}
    for layer, candidate in due.items():
        role = role_of(layer.name), layer.dense.weight.shape, statistics.is_starved(layer)
        roles.setdefault(role, []).append((layer, candidate))
    step = math.ceil(len(due) / _MOST_TRIALS)
    return [tuple(own[k : k + step]) for own in roles.values() for k in range(0, len(own), step)]


class Trials:
    """Holds `losses`: the estimates, as corrected by all that has been tried so far."""

    def __init__(
        self,
        estimates: Mapping[Layer, Estimate],
        statistics: Statistics,
        evaluator: Evaluator | None,
        is_compensated: bool,
        executor: Executor,
    ) -> None:
        self._estimates, self._statistics = estimates, statistics
        # Only where the fit compensates for nothing does a trial of many layers show its result.
        self._tries_stages = not is_compensated and len(estimates) >= _STAGES * _LEAST_STAGE
        self._log_scales = dict.fromkeys(estimates, 0.0)
        self._evaluator, self._executor = evaluator, executor
        self.losses = {
            layer: own.after_thorough_fit(own.losses) for layer, own in estimates.items()
        }
        self._tried: dict[Layer, list[float]] = {layer: [] for layer in estimates}
        self._log_ratios: dict[Layer, dict[float, float]] = {layer: {} for layer in estimates}

    def _log_estimate(self, layer: Layer, candidate: Candidate) -> float:
        return math.log(max(self._estimates[layer].losses[candidate], 1e-300))

    def _quick_fit(self, layer: Layer, candidate: Any) -> Replacements:
        template, weight = candidate.template, layer.matrix(self._executor.device)
        estimate, mean = self._estimates[layer], self._statistics.mean(layer)
        factors = estimate.factors(candidate, weight, lambda: self._statistics[layer].metric)
        if isinstance(template, Skeleton):
            # Two whole factors compute the same, and need no search for pivots.
            template = formats_of(layer.dense)[0].layer._template(layer.dense, template.rank)
            factors = template._leading(*factors)  # type: ignore[operator]
        shift = None if mean is None else mean_error(template, factors, weight, mean)
        return build_replacements(layer, template, factors, shift)

    def _measure(self, evaluator: Evaluator, trial: _Trial) -> float | None:
        """The loss that these replacements cause; `None` if it is lost in rounding."""
        replacements: Replacements = {}
        for layer, candidate in trial:
            replacements |= self._quick_fit(layer, candidate)
        distance = evaluator.distance(replacements)
        is_clear = distance.error > 1e-9 * distance.energy and 0 < distance.loss < math.inf
        return evaluator.model.outputs.mean_loss(distance) if is_clear else None

    def _due(self, choice: Choice) -> Choice:
        """The candidates to try: those that are far from all that their layer was tried at."""
        due = {}
        for layer, estimate in self._estimates.items():
            candidate = _to_try(estimate, choice[layer])
            place = self._log_estimate(layer, candidate)
            if all(abs(place - tried) > _FAR for tried in self._tried[layer]):
                due[layer] = candidate
        return due

    def _measured(
        self, trials: Iterable[_Trial], evaluator: Evaluator, title: str
    ) -> Iterator[tuple[_Trial, float | None]]:
        keys = {
            trial: f"trial-{digest([(layer.number, each.name) for layer, each in trial])}"
            for trial in trials
        }
        results = self._executor.map(keys, functools.partial(self._measure, evaluator))
        for _ in self._executor.track(list(keys), title):
            yield next(results)

    def _run(self, due: Choice, evaluator: Evaluator, title: str) -> None:
        for trial, measured in self._measured(_grouped(due, self._statistics), evaluator, title):
            expected = sum(self._estimates[layer].losses[each] for layer, each in trial)
            for layer, candidate in trial:
                place = self._log_estimate(layer, candidate)
                self._tried[layer].append(place)
                if measured is not None and expected > 0:
                    self._log_ratios[layer][place] = math.log(measured / expected)
                    _log.debug("%r loses %.3g times its estimate", layer.name, measured / expected)

    def _run_stages(self, choice: Choice, evaluator: Evaluator) -> None:
        """Try all the chosen layers of a stage, a run of blocks, at once.

        The next blocks mend one early layer's error, but not if they are as damaged themselves.
        """
        layers, stages = list(self._estimates), dict[_Trial, list[Layer]]()
        for k in range(_STAGES):
            stage = layers[k * len(layers) // _STAGES : (k + 1) * len(layers) // _STAGES]
            changed = [layer for layer in stage if choice[layer].template is not None]
            if trial := tuple((own, _to_try(self._estimates[own], choice[own])) for own in changed):
                stages[trial] = stage
        log_ratios = {}
        for trial, measured in self._measured(stages, evaluator, "Trying stages"):
            expected = sum(self.losses[layer][each] for layer, each in trial)
            if measured is not None and expected > 0:
                log_ratios[trial] = math.log(measured / expected)
        for trial, log_ratio in log_ratios.items():
            excess = log_ratio - statistics.fmean(log_ratios.values())
            for layer in stages[trial]:
                self._log_scales[layer] += _STAGE_STEP * excess

    def _correct(self) -> None:
        ratios = [ratio for own in self._log_ratios.values() for ratio in own.values()]
        usual = statistics.median(ratios or [0.0])
        for layer, estimate in self._estimates.items():
            corrected = _corrected(estimate.losses, self._log_ratios[layer], usual)
            scale = math.exp(self._log_scales[layer])
            corrected = {candidate: scale * loss for candidate, loss in corrected.items()}
            self.losses[layer] = estimate.after_thorough_fit(corrected)

    def choice(self, choose: Callable[[Mapping[Layer, Losses]], Choice]) -> Choice:
        """Allocate, try each layer near its chosen size, correct its estimates, allocate again.

        A layer whose choice moves far from all that was tried is tried again there.
        """
        choice = choose(self.losses)
        if self._evaluator is None or len(self._estimates) < 2:
            return choice
        if not self._evaluator.batches:
            skip("No trials corrected the estimated losses: they need inputs to hold out.")
            return choice
        # A language model's estimates are close to begin with, and its trials are dear.
        rounds = 1 if is_language_model(self._evaluator.model) else _ROUNDS
        for round_number in range(rounds):
            due = self._due(choice)
            if not due:
                break
            self._run(due, self._evaluator, "Trying again" if round_number else "Trying layers")
            self._correct()
            choice = choose(self.losses)
        for _ in range(_STAGE_ROUNDS * self._tries_stages):
            self._run_stages(choice, self._evaluator)
            self._correct()
            choice = choose(self.losses)
        return choice
