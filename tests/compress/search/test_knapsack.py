"""The knapsack, against brute force."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.helpers import (
    compress,
    factorized,
    macs,
)
from tnlayers.compress._analysis._layer import Layer
from tnlayers.compress._methods._protocol import Choice, Cost, Cut
from tnlayers.compress._search import _allocate
from tnlayers.compress._search._allocate import allocate
from tnlayers.compress._search._budget import Budget
from tnlayers.compress._search._knapsack import Knapsack, cost_of


@given(st.lists(st.floats(0.1, 10), min_size=1, max_size=4), st.integers(4, 20))
def test_allocation_equals_brute_force_on_convex_losses(scales, room):
    loss = {
        Layer([str(u)], nn.Identity(), u): {
            Choice(Cost(k), level=8 * k): scale / k for k in range(1, 7)
        }
        for u, scale in enumerate(scales)
    }
    chosen = allocate(loss, [Budget("params", 1.0, room, 0)])

    def total(options):
        return sum(own[option] for own, option in zip(loss.values(), options, strict=True))

    feasible = [
        c for c in itertools.product(*loss.values()) if sum(o.cost.params for o in c) <= room
    ]
    assert tuple(chosen.values()) in feasible
    assert total(chosen.values()) == pytest.approx(min(map(total, feasible)))


def stack_of_choices(widths, random):
    """Layers without biases. Each can be of rank 1, or lose inputs, with the layer before it."""
    losses = {}
    for k, (inputs, outputs) in enumerate(itertools.pairwise(widths)):
        own = [Choice(Cost(inputs * outputs), input_saving=Cost()), Choice(Cost(inputs + outputs))]
        for kept in range(1, inputs) if k else ():
            cost = Cost(kept * outputs - (inputs - kept) * widths[k - 1])
            cut, saving = Cut((str(k - 1),), (), kept, inputs), Cost((inputs - kept) * outputs)
            own.append(Choice(cost, cut=cut, input_saving=saving))
        losses[Layer([str(k)], nn.Identity(), k)] = {
            c: random.random() * (c is not own[0]) for c in own
        }
    return losses


def true_size(widths, plan):
    """From the shapes that the plan leaves; infinite if it changes one side twice."""
    kept = [
        *(own.cut.kept if own.cut else n for own, n in zip(plan, widths, strict=False)),
        widths[-1],
    ]
    size = 0
    for k, own in enumerate(plan):
        if own.input_saving is None and kept[k + 1] != widths[k + 1]:
            return math.inf
        size += kept[k] + kept[k + 1] if own.input_saving is None else kept[k] * kept[k + 1]
    return size


@given(st.lists(st.integers(2, 5), min_size=2, max_size=5), st.floats(0.01, 1), st.randoms())
def test_nested_choices_get_their_true_size_and_the_best_plan_at_any_price(widths, price, random):
    losses = stack_of_choices(widths, random)

    def value(plan):
        loss = sum(own[choice] for own, choice in zip(losses.values(), plan, strict=True))
        return loss + price * true_size(widths, plan)

    problem = Knapsack(losses)
    pick = problem.cheapest(problem.loss * problem.loss_unit, np.array([price, 0, 0, 0]))
    plan = list(problem.plan(pick).values())
    assert value(plan) == pytest.approx(min(map(value, itertools.product(*losses.values()))))
    assert problem.spent(pick)[0] == cost_of(problem.plan(pick)).params == true_size(widths, plan)
    within = allocate(losses, [Budget("params", 1.0, true_size(widths, plan) + 3, 0)])
    assert true_size(widths, list(within.values())) <= true_size(widths, plan) + 3


@pytest.mark.slow
def test_keep_macs_avoids_a_layer_that_would_lose_time(monkeypatch):
    layers = [nn.Conv2d(24, 24, 3, padding=1) for _ in range(4)]
    model, x = nn.Sequential(*layers), torch.randn(64, 24, 6, 6)

    def slow(small):
        shape = (32, 24, 6, 6)
        return [
            m
            for m in factorized(small).values()
            if m.macs(shape) + m._overhead(shape) > macs(layers[0], x[:32])
        ]

    assert not slow(compress(model, x, keep_macs=0.6))
    assert not slow(compress(model, x, keep_macs=0.6, formats=["cp", "lowrank"]))
    # Among multiples of 8, the best plan has a slow layer.
    monkeypatch.setattr(_allocate, "_FAR_BETTER", 0.8)
    assert not slow(compress(model, x, keep_macs=0.6))
    assert not slow(compress(model, x, keep_macs=0.6, formats=["cp", "lowrank"]))
    monkeypatch.setattr(_allocate, "_LOSS_FOR_SPEED", 0)
    assert slow(compress(model, x, keep_macs=0.6, formats=["cp", "lowrank"]))
