"""Searching among whole plans, each of which is fitted and measured.

An estimate is of second order, and knows nothing of error compensation. At a tight budget it can
be off by a factor of several, in either direction. That factor is modelled as log-normal. It has a
part for each layer, each format, each layer with or without a bottleneck, and each single choice.
Measured plans narrow it down. The next plan is the best one under a draw from what is left, which
is Thompson sampling.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from tnlayers.compress._analysis import Layer
from tnlayers.compress._methods import Choice
from tnlayers.compress._search._knapsack import Losses, Plan

# The deviations of the factor's logarithm: one for each of `_parts_of`.
_DEVIATIONS = np.array([2.0, 0.7, 0.6, 0.7, 0.3])
_UNDONE = math.log(0.25)  # what error compensation leaves of a loss, without a bottleneck
_NOISE = 0.1
_NEWTON_STEPS = 4
_FAVOUR, _WILDER = math.log(100), 0.15
_DRAWS = 8  # for a plan that has not been measured yet


class PlanSampler:
    def __init__(
        self,
        losses: Mapping[Layer, Losses],
        choose: Callable[[Mapping[Layer, Losses]], Plan],
        compensates: bool,
        seed: int,
    ) -> None:
        self._choose, self._random = choose, np.random.default_rng(seed)
        self._places = {
            own: k for k, own in enumerate((a, b) for a, each in losses.items() for b in each)
        }
        self._layers, parts = list(losses), dict[Any, int]()
        self._logs = np.log([max(losses[a][b], 1e-300) for a, b in self._places])
        if compensates:
            self._logs += _UNDONE * np.array([choice.keeps_rank for _, choice in self._places])
        # For each choice, the places of its parts among all the unknowns: (choices, parts).
        self._parts = np.array(
            [
                [parts.setdefault(own, len(parts)) for own in enumerate(_parts_of(*pair))]
                for pair in self._places
            ]
        )
        self._unknowns = len(parts)
        self._untried = [*dict.fromkeys(choice.format for _, choice in self._places), None]
        self._seen: dict[tuple[int, ...], float] = {}

    def _key(self, plan: Plan) -> tuple[int, ...]:
        return tuple(self._places[own] for own in plan.items() if own in self._places)

    def observe(self, plan: Plan, loss: float) -> None:
        if key := self._key(plan):
            self._seen[key] = math.log(min(max(loss, 1e-30), 1e30))

    def _draw(self) -> np.ndarray:
        """The log losses of all choices: a draw from the prior, moved to explain what was seen."""
        prior = unknowns = self._random.normal(size=self._unknowns)
        seen = np.array(list(self._seen.values()))
        seen = seen + _NOISE * self._random.normal(size=len(seen))
        for _ in range(_NEWTON_STEPS):
            logs = self._logs + unknowns[self._parts] @ _DEVIATIONS
            slopes, predicted = np.zeros((len(seen), len(prior))), np.zeros(len(seen))
            for k, places in enumerate(map(list, self._seen)):
                predicted[k] = np.logaddexp.reduce(logs[places])
                shares = np.exp(logs[places] - predicted[k])
                np.add.at(slopes[k], self._parts[places], shares[:, None] * _DEVIATIONS)
            gram = slopes @ slopes.T + _NOISE**2 * np.eye(len(seen))
            residual = seen - predicted + slopes @ (unknowns - prior)
            unknowns = prior + slopes.T @ np.linalg.solve(gram, residual)
        return self._logs + unknowns[self._parts] @ _DEVIATIONS

    def _candidates(self) -> Iterator[np.ndarray]:
        """The prior; then each format wherever the budget allows it; then ever wilder draws."""
        while self._untried:
            name = self._untried.pop()
            is_other = [name is not None and own.format != name for _, own in self._places]
            yield self._logs + _FAVOUR * np.array(is_other)
        for k in range(_DRAWS):
            yield self._draw() + k * _WILDER * self._random.normal(size=len(self._logs))

    def propose(self) -> Plan | None:
        """`None` once the draws keep giving plans that are known."""
        for logs in self._candidates():
            losses: dict[Layer, Losses] = {layer: {} for layer in self._layers}
            for (layer, choice), loss in zip(self._places, np.exp(logs), strict=True):
                losses[layer][choice] = float(loss)
            plan = self._choose(losses)
            if self._key(plan) not in self._seen:
                return plan
        return None


def _parts_of(layer: Layer, choice: Choice) -> tuple[Any, ...]:
    return None, layer, choice.format, (layer, choice.keeps_rank), (layer, choice)
