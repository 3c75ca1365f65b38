"""Trials, which correct the estimates."""

import pytest
import torch
from torch import nn

from tests.compress.analysis.test_residual import Block
from tests.helpers import compress, params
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


@pytest.mark.parametrize("norm_first", [True, False])
def test_a_stage_that_loses_more_than_its_layers_alone_gets_more_of_the_budget(
    norm_first, monkeypatch
):
    model = nn.Sequential(*(Block(norm_first) for _ in range(8))).eval()
    x, measure = torch.randn(600, 16), _trials.Trials._measure

    def kept_of_first_stage(factor):
        def inflated(self, trial):
            is_first_stage = len(trial) > 1 and trial[0][0].name.startswith(("0.", "1."))
            return measure(self, trial) * (factor if is_first_stage else 1)

        monkeypatch.setattr(_trials.Trials, "_measure", inflated)
        return params(compress(model, x, keep_params=0.5)[:2])

    assert (kept_of_first_stage(30) > kept_of_first_stage(1)) == norm_first
