"""Trials, which correct the estimates."""

import pytest
import torch
from torch import nn

from tests.helpers import compress, mlp
from tnlayers.compress._search import _trials


def test_checking_a_deep_model_takes_no_pass_for_each_layer(monkeypatch):
    monkeypatch.setattr(_trials, "_MOST_TRIALS", 4)

    def calls(depth):
        count = []
        model = nn.Sequential(*(nn.Linear(8, 8) for _ in range(depth)))
        for layer in model:
            nn.init.orthogonal_(layer.weight)
        compress(
            model,
            torch.randn(64, 8),
            formats="lowrank",
            forward=lambda m, x: count.append(0) or m(x),
        )
        return len(count)

    assert calls(60) < calls(6) + 15


def test_a_layer_that_only_the_class_token_depends_on_is_tried_apart(monkeypatch):
    layers = [nn.Linear(32, 32) for _ in range(4)]

    def forward(model, x):
        for layer in model:
            x = layer(x + x.mean(1, keepdim=True))
        return x[:, 0]

    tried, measure = [], _trials.Trials._measure

    def spy(self, trial):
        tried.append([layer.name for layer, _ in trial])
        return measure(self, trial)

    monkeypatch.setattr(_trials, "_MOST_TRIALS", 1)
    monkeypatch.setattr(_trials.Trials, "_measure", spy)
    compress(nn.Sequential(*layers), torch.randn(24, 20, 32), forward=forward)
    assert tried[:2] == [["0", "1", "2"], ["3"]]


@pytest.mark.parametrize("budget_moves", [False, True])
def test_a_trial_of_one_method_does_not_vouch_for_another(budget_moves, monkeypatch):
    """The layer is factorized at first. Then it is narrowed, for the same estimated loss."""
    found, plan_as_usual = [], _trials.Trials.plan

    def plan(self, choose):
        layer, estimate = next(own for own in self.estimates.items() if own[0].name == "2")
        thin = next(c for c in estimate.losses if c.format == "lowrank" and c.level == 8)
        narrow = min(
            (own for own in estimate.losses if own.format == "narrow"),
            key=lambda own: abs(estimate.losses[own] - estimate.losses[thin]),
        )
        # Its estimate is twice too low, and so still near the one that was tried.
        estimate.losses[narrow] /= 2
        first, then = (choose(self.losses) | {layer: own} for own in (thin, narrow))
        if budget_moves:
            plan_as_usual(self, lambda _: first)
            self.plan_again(lambda _: then)
        else:
            plans = iter([first])
            plan_as_usual(self, lambda _: next(plans, then))
        found.extend((self.losses[layer][c], self._measure(((layer, c),))) for c in (thin, narrow))
        return choose(self.losses)

    monkeypatch.setattr(_trials.Trials, "plan", plan)
    compress(mlp(), torch.randn(2000, 32), formats=["lowrank", "narrow"])
    thin, narrow = (corrected / measured for corrected, measured in found)
    assert narrow == pytest.approx(thin, rel=0.01)
