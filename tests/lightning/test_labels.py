"""The part of a `Distiller`'s loss that comes from labels."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import gpt
from tnlayers.lightning import Distiller

pytestmark = pytest.mark.filterwarnings("ignore:You are trying to `self.log")


def loss(model, batch, **options):
    return Distiller(model, label_weight=1.0, **options).training_step(batch, 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.int64, torch.bool])
@pytest.mark.parametrize("shape", [(16,), (16, 1)])
@pytest.mark.parametrize("tail", [nn.Identity(), nn.Flatten(0), nn.Sigmoid()])
def test_one_score_with_labels_0_and_1_gets_binary_cross_entropy(dtype, shape, tail):
    layer, x, y = nn.Linear(4, 1), torch.randn(16, 4) / 20, torch.randint(2, shape)
    layer.bias.data.fill_(0.5)  # Its logits could pass for probabilities.
    truth = F.binary_cross_entropy_with_logits(layer(x).flatten(), y.flatten().float())
    torch.testing.assert_close(loss(nn.Sequential(layer, tail), (x, y.to(dtype))), truth)


def test_a_regression_keeps_the_squared_error_on_a_batch_of_zeros_and_ones():
    module, x = Distiller(nn.Linear(4, 1), label_weight=1.0), torch.randn(16, 4)
    for y in (torch.randn(16, 1), torch.randint(2, (16, 1)).float()):
        torch.testing.assert_close(module.training_step((x, y), 0), F.mse_loss(module(x), y))


def test_the_users_own_loss_takes_its_place():
    model, x, y = nn.Linear(4, 3), torch.randn(16, 4), torch.randint(-1, 3, (16,))
    own = nn.CrossEntropyLoss(torch.tensor([1.0, 2.0, 3.0]), ignore_index=-1)
    torch.testing.assert_close(loss(model, (x, y), label_loss=own), own(model(x), y))
    model, ids = gpt(), torch.randint(97, (2, 8))
    found = loss(
        model, {"input_ids": ids, "labels": ids}, label_loss=lambda z, y: z.mean() + y.sum()
    )
    torch.testing.assert_close(found, model(ids).logits.mean() + ids.sum())
