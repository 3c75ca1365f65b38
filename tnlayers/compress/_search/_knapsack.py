"""One choice for each layer: a multiple-choice knapsack, solved by a Lagrangian sweep.

A choice may cut the outputs of earlier layers. Each of those feeds only this one layer, so the
layers form trees, and the best plan at a given price of the resources is found from the leaves up.
A choice that removes a branch cuts all of its layers, which then cut nothing themselves.
"""

from __future__ import annotations

import graphlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tnlayers.compress._analysis import Layer
from tnlayers.compress._methods import Choice, Cost

Plan = dict[Layer, Choice]
Losses = dict[Choice, float]

_ONE_SIZE = 1e-12


def _overlap(cuts: Sequence[Choice], cut: Sequence[Choice]) -> np.ndarray:
    """What is saved twice, by a layer that loses outputs and inputs: (cuts, cut, resources)."""
    shares = np.array([(own.cut.width - own.cut.kept, own.cut.width) for own in cuts if own.cut])
    savings = np.array([own.input_saving for own in cut])
    return -(-shares[:, 0, None, None] * savings // shares[:, 1, None, None])


def cost_of(plan: Mapping[Layer, Choice]) -> Cost:
    by_name = {layer.name: choice for layer, choice in plan.items()}
    total = np.array([Cost(), *(choice.cost for choice in plan.values())]).sum(0)
    for choice in plan.values():
        for name in by_name.keys() & (choice.cut.modules if choice.cut else ()):
            total += _overlap([choice], [by_name[name]])[0, 0]
    return Cost(*total.tolist())


class _Link(NamedTuple):
    """Between a layer and an earlier one, whose outputs some of its choices cut."""

    layer: int
    earlier: int
    cutting: np.ndarray  # the places of those choices
    cuttable: np.ndarray  # the places of the earlier layer's choices that allow for it
    overlap: np.ndarray  # (cutting, cuttable, resources)
    allowed: np.ndarray  # (cutting, cuttable); a layer that is removed has no other change


def _links(layers: Sequence[Layer], choices: Sequence[list[Choice]]) -> list[_Link]:
    """Each comes after all that lead to its earlier layer."""
    rows = {layer.name: row for row, layer in enumerate(layers)}
    links: dict[int, list[_Link]] = {row: [] for row in rows.values()}
    for row, own in enumerate(choices):
        cut = {k: choice.cut.modules for k, choice in enumerate(own) if choice.cut}
        for name in sorted(rows.keys() & itertools.chain(*cut.values())):
            others = choices[rows[name]]
            cutting = [k for k, names in cut.items() if name in names]
            cuttable = [k for k, choice in enumerate(others) if choice.input_saving]
            overlap = _overlap([own[k] for k in cutting], [others[k] for k in cuttable])
            allowed = [[not (own[k].removes and others[j].form) for j in cuttable] for k in cutting]
            places = np.array(cutting), np.array(cuttable)
            links[row].append(_Link(row, rows[name], *places, overlap, np.array(allowed)))
    order = graphlib.TopologicalSorter(
        {row: [k.earlier for k in own] for row, own in links.items()}
    )
    return [link for row in order.static_order() for link in links[row]]


class Knapsack:
    """Arrays by (layer, choice), padded with choices of infinite loss.

    A *pick* holds the place of each layer's choice. A *price* weighs the resources of a `Cost`.
    """

    def __init__(self, losses: Mapping[Layer, Losses]) -> None:
        self._layers, self._choices = list(losses), [list(own) for own in losses.values()]
        self._links, self._rows = _links(self._layers, self._choices), np.arange(len(losses))
        self._overlapping = [link for link in self._links if link.overlap.any()]
        shape = len(losses), max(map(len, self._choices), default=1)
        self.loss, self.aligned = np.full(shape, np.inf), np.zeros(shape, dtype=bool)
        self._places = np.arange(shape[1])
        self._cost = np.zeros((*shape, len(Cost())), dtype=np.int64)
        for row, own in enumerate(losses.values()):
            self.loss[row, : len(own)] = [
                max(v, 0) if v < math.inf else 1e300 for v in own.values()
            ]
            self.aligned[row, : len(own)] = [choice.is_aligned for choice in own]
            self._cost[row, : len(own)] = [choice.cost for choice in own]
        finite = self.loss[np.isfinite(self.loss)]
        self.loss_unit = max(float(np.median(finite)) if finite.size else 0, 1e-30)
        self.loss /= self.loss_unit

    def plan(self, pick: np.ndarray) -> Plan:
        return {
            own: every[k] for own, every, k in zip(self._layers, self._choices, pick, strict=True)
        }

    def total_loss(self, pick: np.ndarray) -> float:
        return float(self.loss[self._rows, pick].sum())

    def spent(self, pick: np.ndarray) -> np.ndarray:
        total = self._cost[self._rows, pick].sum(0)
        for link in self._overlapping:
            overlaps = link.overlap[link.cutting == pick[link.layer]]
            total += overlaps[:, link.cuttable == pick[link.earlier]].sum((0, 1))
        return total

    def cheapest(self, loss: np.ndarray, price: np.ndarray) -> np.ndarray:
        """The pick of the least loss plus cost, at this price."""
        value, answers = loss + self._cost @ price, []
        for link in self._links:
            table = value[link.earlier, link.cuttable] + link.overlap @ price
            table[~link.allowed] = np.inf
            value[link.layer, link.cutting] += table.min(1) - value[link.earlier].min()
            answers.append(link.cuttable[table.argmin(1)])
        pick = value.argmin(1)
        for link, answer in zip(self._links[::-1], answers[::-1], strict=True):
            for k in answer[link.cutting == pick[link.layer]]:
                pick[link.earlier] = k
        return pick

    def sweep(self, loss: np.ndarray, price: np.ndarray, room: np.ndarray) -> np.ndarray | None:
        """The pick at the lowest multiple of `price` that stays within `room`."""

        def is_over(log_rate: float) -> bool:
            return bool((self.spent(self.cheapest(loss, 10**log_rate * price)) > room).any())

        low, high = -40.0, 60.0
        if is_over(high):
            return None
        for _ in range(36):
            middle = (low + high) / 2
            low, high = (middle, high) if is_over(middle) else (low, middle)
        return self.cheapest(loss, 10**high * price)

    def _moves(self, pick: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cost of changing one layer's choice while all others stay; and where that can be."""
        cost, allowed = self._cost.copy(), np.ones_like(self.aligned)
        for link in self._links:
            for k in np.flatnonzero(link.cutting == pick[link.layer]):
                cost[link.earlier, link.cuttable] += link.overlap[k]
                allowed[link.earlier] &= np.isin(self._places, link.cuttable[link.allowed[k]])
            is_current = link.cuttable == pick[link.earlier]
            cost[link.layer, link.cutting] += link.overlap[:, is_current].sum(1)
            allowed[link.layer, link.cutting] &= link.allowed[:, is_current].any(1)
        return cost - cost[self._rows, pick][:, None], allowed

    def fill(
        self, pick: np.ndarray, loss: np.ndarray, price: np.ndarray, room: np.ndarray
    ) -> np.ndarray:
        """Spend what the sweep leaves over, the best bargain first."""
        pick = pick.copy()
        while True:
            added, allowed = self._moves(pick)
            gain, extra = self.loss[self._rows, pick][:, None] - loss, added @ price
            fits = (added <= room - self.spent(pick)).all(-1)
            useful = fits & allowed & ((gain > 0) | ((gain == 0) & (extra > 0)))
            if not useful.any():
                return pick
            worth = np.where(useful, gain / np.maximum(extra, _ONE_SIZE), -1)
            row, place = np.unravel_index(np.argmax(worth), worth.shape)
            pick[row] = place
