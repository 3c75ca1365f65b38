"""Correcting each layer's estimated losses by the loss measured on held-out calibration."""

from __future__ import annotations

import logging
import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calling import input_volume, sample_count
from tnlayers.compress._executor import Executor, digest
from tnlayers.compress._fitting import Evaluator
from tnlayers.compress._methods import Choice, StandIns
from tnlayers.compress._modules import role_of
from tnlayers.compress._policy import Policy
from tnlayers.compress._progress import track
from tnlayers.compress._search._attribution import Attribution
from tnlayers.compress._search._estimate import Estimate
from tnlayers.compress._search._knapsack import Losses, Plan
from tnlayers.compress._skipped import skip
from tnlayers.compress._statistics import Statistics

_LEAST_ROWS = 8
_MOST_TRIALS = 48  # in a round
_MOST_MACS = 3 * 10**12  # of a round; beyond it, trials take fewer samples
_FAR = math.log(3)
# One trial that happens to do no harm must not make every smaller size look free.
_LEAST_CORRECTION = math.log(0.15)
_AGAIN = "Trying again"
_LARGE = 0.25  # of a plan's estimated loss

_log = logging.getLogger(__name__)

_Choose = Callable[[Mapping[Layer, Losses]], Plan]
_Trial = tuple[tuple[Layer, Choice], ...]


def trial_evaluator(
    model: TracedModel, held_out: Sequence[Any], layers: Iterable[Layer], policy: Policy
) -> Evaluator:
    """On as many of the held-out batches as each trial can afford."""
    affordable = _MOST_MACS / _MOST_TRIALS / max(model.macs, 1)
    rows = min(max(affordable * model.output_rows, _LEAST_ROWS), policy.trial_rows)
    wanted = min(rows / max(model.output_rows, 1), policy.trial_samples)
    batches: list[Any] = []
    # Short samples come first: for their cost, they hold more documents.
    for batch in sorted(held_out, key=lambda own: input_volume(own) / sample_count(own)):
        missing = wanted - model.sample_equivalents(batches)
        if missing <= 0:
            break
        batches.append(model.about(batch, missing * max(model.output_rows, 1)))
    return Evaluator(model, batches, layers)


def _to_try(estimate: Estimate, chosen: Choice) -> Choice:
    if chosen.form is None:
        # It stays dense; what matters is the loss of the first step away from that.
        smaller = [
            each for each in estimate.losses if each.cost.params <= 0.75 * chosen.cost.params
        ]
        chosen = min(smaller or estimate.losses, key=estimate.losses.__getitem__)
    return estimate.nearest_fitted(chosen)


class _Tried(NamedTuple):
    choice: Choice
    place: float  # the logarithm of its estimate
    log_ratio: float | None  # of the measured loss over that; `None` if it was lost in rounding


def _corrected(losses: Losses, tried: Sequence[_Tried], usual: float) -> Losses:
    """A layer's estimates, by the ratios of its trials over the `usual` one.

    The estimates of narrowing and of factorizing err differently. So a method that was tried goes
    by its own trials, and by that of the branch's removal, which is the far end of all methods.
    """
    measured = [own for own in tried if own.log_ratio is not None]
    if not measured:
        return losses
    corrected = dict(losses)  # in the same order
    for method in {choice.method for choice in losses}:
        like = measured
        if any(own.choice.method == method for own in measured):
            like = [own for own in measured if own.choice.method == method or own.choice.removes]
        xs, ratios = zip(*sorted((own.place, own.log_ratio) for own in like), strict=True)
        ys = np.maximum(np.array(ratios) - usual, _LEAST_CORRECTION)
        choices = [choice for choice in losses if choice.method == method]
        logs = np.log(np.maximum([losses[choice] for choice in choices], 1e-300))
        corrected.update(zip(choices, np.exp(logs + np.interp(logs, xs, ys)).tolist(), strict=True))
    return corrected


def _grouped(due: Plan, statistics: Statistics) -> list[_Trial]:
    """Each layer alone; or, if those are too many, together with its like in the blocks nearby."""
    roles: dict[Any, list[tuple[Layer, Choice]]] = {}
    for layer, choice in due.items():
        role = role_of(layer.name), layer.dense.weight.shape, statistics.is_undersampled(layer)
        roles.setdefault(role, []).append((layer, choice))
    step = math.ceil(len(due) / _MOST_TRIALS)
    return [tuple(own[k : k + step]) for own in roles.values() for k in range(0, len(own), step)]


class Trials:
    """Holds `losses`: the estimates, as corrected by all that has been tried so far."""

    def __init__(
        self,
        estimates: Mapping[Layer, Estimate],
        statistics: Statistics,
        evaluator: Evaluator,
        rounds: Sequence[Sequence[Any]],
        policy: Policy,
        executor: Executor,
    ) -> None:
        self.estimates, self._statistics, self._policy = estimates, statistics, policy
        self._rounds = rounds  # the batches of each attribution
        self._evaluator, self._executor = evaluator, executor
        self.losses = {
            layer: own.after_thorough_fit(own.losses) for layer, own in estimates.items()
        }
        self._removals = {k: c for k, own in estimates.items() for c in own.losses if c.removes}
        self._tried: dict[Layer, list[_Tried]] = {layer: [] for layer in estimates}
        self._trial_rounds = 0  # until `plan` finds that trials are what corrects the estimates

    def _log_estimate(self, layer: Layer, choice: Choice) -> float:
        return math.log(max(self.estimates[layer].losses[choice], 1e-300))

    def _measure(self, trial: _Trial) -> float | None:
        """The loss that these choices cause; `None` if it is lost in rounding."""
        stand_ins: StandIns = {}
        for layer, choice in trial:
            stand_ins |= self.estimates[layer].stand_ins(choice)
        distance = self._evaluator.distance(stand_ins)
        is_clear = distance.error > 1e-9 * distance.energy and 0 < distance.loss < math.inf
        return self._evaluator.model.outputs.mean_loss(distance) if is_clear else None

    def _due(self, plan: Plan) -> Plan:
        """The choices to try: those with no trial of their layer and method nearby."""
        due = {}
        for layer, estimate in self.estimates.items():
            choice = _to_try(estimate, plan[layer])
            place = self._log_estimate(layer, choice)
            like = (own for own in self._tried[layer] if own.choice.method == choice.method)
            if all(abs(place - own.place) > _FAR for own in like):
                due[layer] = choice
        return due

    def _measured(
        self, trials: Iterable[_Trial], title: str
    ) -> Iterator[tuple[_Trial, float | None]]:
        settings = self._policy.trial_settings
        names = {trial: [(layer.number, each.name) for layer, each in trial] for trial in trials}
        keys = {trial: f"trial-{digest(own, settings)}" for trial, own in names.items()}
        results = self._executor.map(keys, self._measure)
        for _ in track(list(keys), title):
            yield next(results)

    def _run(self, due: Plan, title: str) -> None:
        for trial, measured in self._measured(_grouped(due, self._statistics), title):
            expected = sum(self.estimates[layer].losses[each] for layer, each in trial)
            ratio = measured / expected if measured is not None and expected > 0 else None
            for layer, choice in trial:
                place = self._log_estimate(layer, choice)
                self._tried[layer].append(_Tried(choice, place, ratio and math.log(ratio)))
                _log.debug("%r loses %.3g times its estimate", layer.name, ratio or math.nan)

    def _changes(self, plan: Plan) -> Plan:
        changed = (layer for layer in self.estimates if plan[layer].form is not None)
        return {layer: _to_try(self.estimates[layer], plan[layer]) for layer in changed}

    def _attributed(self, plan: Plan, choose: _Choose) -> Plan | None:
        """The plan after the rounds of attribution; `None` if nothing could be attributed."""
        model, changes, result = self._evaluator.model, self._changes(plan), None
        whole = sum(self.losses[layer][choice] for layer, choice in changes.items())
        large = {k: own for k, own in changes.items() if self.losses[k][own] > _LARGE * whole}
        # Slopes hold only for small errors.
        self._run(large, "Trying the largest changes")
        rows = model.sample_equivalents(self._evaluator.batches) * model.output_rows
        mse_weight = model.outputs.mse_weight(rows)
        attribution = Attribution(
            model, self.estimates, large, mse_weight, self._policy, self._executor
        )
        for batches in self._rounds:
            if (usual := attribution.follow(changes, batches)) is None:
                break
            for layer, estimate in self.estimates.items():
                tried = _corrected(estimate.losses, self._tried[layer], math.log(usual))
                self.losses[layer] = estimate.after_thorough_fit(tried | attribution.losses(layer))
            result = choose(self.losses)
            changes = self._changes(result)
        return result

    def _correct(self) -> None:
        ratios = (own.log_ratio for tried in self._tried.values() for own in tried)
        usual = statistics.median([own for own in ratios if own is not None] or [0.0])
        for layer, estimate in self.estimates.items():
            corrected = _corrected(estimate.losses, self._tried[layer], usual)
            self.losses[layer] = estimate.after_thorough_fit(corrected)

    def plan(self, choose: _Choose) -> Plan:
        """Allocate, try each layer near its chosen size, correct its estimates, allocate again.

        Attribution is done instead if the policy asks for it, and the model gives gradients.
        """
        plan = choose(self.losses)
        if len(self.estimates) < 2:
            return plan
        if not (self._policy.trial_rounds or self._rounds or self._removals):
            return plan
        if not self._evaluator.batches:
            skip("No trials corrected the estimated losses: they need inputs to hold out.")
            return plan
        if self._removals:
            # An estimate is for small errors, and can be far off for the loss of a whole branch.
            self._run(self._removals, "Trying branches")
            self._removals = {}
            self._correct()
            plan = choose(self.losses)
        if self._rounds and (attributed := self._attributed(plan, choose)) is not None:
            return attributed
        self._trial_rounds = self._policy.trial_rounds
        return self._settled(plan, choose, "Trying layers")

    def plan_again(self, choose: _Choose) -> Plan:
        """For a budget that has moved since `plan`, and so may take choices that had no trial."""
        return self._settled(choose(self.losses), choose, _AGAIN)

    def _settled(self, plan: Plan, choose: _Choose, title: str) -> Plan:
        """Each round tries the choices that have moved far from all that was tried."""
        for round_number in range(self._trial_rounds):
            if not (due := self._due(plan)):
                break
            self._run(due, _AGAIN if round_number else title)
            self._correct()
            plan = choose(self.losses)
        return plan
