"""A classifier makes one prediction an image, and is sure of most: little to measure loss by."""

import pytest
import torch
from torch import nn

from tests.helpers import compress, mlp
from tnlayers.compress._calling._outputs import Outputs
from tnlayers.compress._distill import _student
from tnlayers.compress._search import _trials


def outputs(logits):
    return Outputs(nn.Identity(), {"logits": logits}, None)


def test_the_random_gradient_has_the_curvature_of_the_squared_error_too():
    weight, logits = 2.0, torch.tensor([[3.0, 0, 1, -2]])
    gradients = outputs(logits).sample_gradient(
        logits.repeat(100_000, 1), torch.Generator().manual_seed(0), weight
    )
    p = logits[0].softmax(0)
    expected = p.diag() - p.outer(p) + weight * (torch.eye(4) - 1 / 4) / 4
    torch.testing.assert_close(
        gradients.T @ gradients / len(gradients), expected, atol=5e-3, rtol=0
    )


@pytest.mark.parametrize(("rows", "expected"), [(8, 64 * 0.5), (64, 0.5), (1000, 0)])
def test_over_few_rows_an_error_counts_though_no_answer_wavers(rows, expected):
    dense = torch.tensor([[40.0, 0, 0, 0]]).repeat(rows, 1)
    reader = outputs(dense)
    distance = reader.distance([dense], [dense + torch.tensor([0, 1, -1, 0]) + 5])
    assert reader.mean_loss(distance) == pytest.approx(expected, abs=1e-5)


def test_a_layer_that_only_the_class_token_depends_on_is_tried_apart(monkeypatch):
    layers = [nn.Linear(32, 32) for _ in range(4)]

    def forward(model, x):
        for layer in model:
            x = layer(x + x.mean(1, keepdim=True))
        return x[:, 0]

    tried, measure = [], _trials.Trials._measure

    def spy(self, evaluator, trial):
        tried.append([layer.name for layer, _ in trial])
        return measure(self, evaluator, trial)

    monkeypatch.setattr(_trials, "_MOST_TRIALS", 1)
    monkeypatch.setattr(_trials.Trials, "_measure", spy)
    compress(nn.Sequential(*layers), torch.randn(24, 20, 32), forward=forward)
    assert tried[:2] == [["0", "1", "2"], ["3"]]


def test_the_feature_map_before_the_pooling_is_what_distillation_matches_most(monkeypatch):
    pool, found, shares = nn.AdaptiveAvgPool2d(1), [], _student.feature_shares
    model = nn.Sequential(nn.Conv2d(8, 32, 3), nn.ReLU(), pool, nn.Flatten(), mlp((32, 4)))
    monkeypatch.setattr(
        _student, "feature_shares", lambda *args: found.append(shares(*args)) or found[-1]
    )
    compress(model, torch.randn(64, 8, 6, 6), distill_steps=1)
    assert isinstance(max(found[0], key=found[0].get), nn.AdaptiveAvgPool2d)
    assert sum(found[0].values()) == pytest.approx(1)
