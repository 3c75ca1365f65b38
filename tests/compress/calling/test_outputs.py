"""What a model's outputs mean, and the loss on them."""

import pytest
import torch
from torch import nn

from tnlayers.compress._calling._outputs import Outputs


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


def test_the_random_gradient_has_the_fisher_covariance_and_loss_is_twice_the_kl():
    logits = torch.tensor([[2.0, 0.0, -1.0, 0.5]])
    outputs, p = Outputs(nn.Linear(1, 1), {"logits": logits}, None), logits[0].softmax(0)
    gradients = outputs.sample_gradient(logits.repeat(50_000, 1), torch.Generator().manual_seed(0))
    torch.testing.assert_close(
        gradients.T @ gradients / 50_000, p.diag() - p.outer(p), atol=4e-3, rtol=0
    )
    distance = outputs.distance([logits], [logits.flip(1)])
    categorical = torch.distributions.Categorical
    assert distance.loss == pytest.approx(
        2 * float(torch.distributions.kl_divergence(categorical(p), categorical(p.flip(0))))
    )
