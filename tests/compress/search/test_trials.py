"""Trials, which correct the estimates."""

import torch
from torch import nn

from tests.helpers import compress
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
