"""The part of a `Distiller`'s loss that comes from labels."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tnlayers as tl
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


@pytest.mark.parametrize("tail", [nn.Identity(), nn.Softmax(1)])
def test_soft_labels_get_cross_entropy(tail):
    layer, x, y = nn.Linear(4, 5), torch.randn(16, 4), torch.randn(16, 5).softmax(1)
    model = nn.Sequential(layer, tail)
    torch.testing.assert_close(loss(model, (x, y)), F.cross_entropy(layer(x), y))
    torch.testing.assert_close(loss(model, (x, 3 * y)), F.mse_loss(model(x), 3 * y))


class Turned(nn.Module):
    def forward(self, x):
        return x.mT.contiguous()


@pytest.mark.parametrize("length", [6, 9])
@pytest.mark.parametrize(
    ("build", "axis"),
    [
        (lambda: [nn.Conv1d(6, 6, 3, padding=1)], 1),
        (lambda: [tl.CPConv1d(6, 6, 3, padding=1, rank=6), nn.LogSoftmax(1)], 1),
        (lambda: [nn.Conv1d(6, 6, 1), Turned()], 2),
        (lambda: [Turned(), nn.Linear(6, 6)], 2),
        (lambda: [Turned(), nn.Linear(6, 6), Turned()], 1),
    ],
)
def test_the_classes_of_a_sequence_are_found_on_either_axis(build, axis, length):
    model, x = nn.Sequential(*build()), torch.randn(8, 6, length)
    y, logits = torch.randint(6, (8, length)), model(x).movedim(axis, 1)
    torch.testing.assert_close(loss(model, (x, y)), F.cross_entropy(logits, y))
    soft = torch.randn(logits.shape).softmax(1)
    found = loss(model, (x, soft.movedim(1, axis)))
    torch.testing.assert_close(found, F.cross_entropy(logits, soft))


def test_a_teacher_of_sequences_is_matched_over_its_classes():
    teacher, student = (nn.Sequential(nn.Conv1d(3, 6, 1)) for _ in range(2))
    teacher.num_classes, x = 6, torch.randn(8, 3, 6)
    logs = (own(x).log_softmax(1) for own in (student, teacher))
    truth = F.kl_div(*logs, log_target=True, reduction="sum") / (8 * 6)
    torch.testing.assert_close(Distiller(student, teacher).training_step(x, 0), truth)
