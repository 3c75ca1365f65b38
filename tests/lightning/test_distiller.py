"""`Distiller` against torch's own losses."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tnlayers as tl
from tests.helpers import ConvNet, gpt, params, snapshot
from tests.lightning.modules import every_epoch, loader, network, trainer
from tnlayers.lightning import CompressionCallback, Distiller


def scores(module, batches, folder):
    return trainer(folder).validate(
        module, torch.utils.data.DataLoader(batches, None), verbose=False
    )[0]


def divergence(teacher, student):
    return float(F.kl_div(student.log_softmax(1), teacher.softmax(1), reduction="batchmean"))


@torch.no_grad()
@pytest.mark.parametrize(("weight", "heat"), [(0.0, 1.0), (0.3, 2.0), (1.0, 1.0)])
def test_the_loss_blends_the_divergence_with_the_labels(weight, heat, tmp_path):
    teacher, student, (x, y) = network(), network(), next(iter(loader()))
    teacher.num_classes = 4
    got = scores(
        Distiller(student, teacher, label_weight=weight, temperature=heat), [(x, y)], tmp_path
    )
    soft, hard = (
        heat**2 * divergence(teacher(x) / heat, student(x) / heat),
        F.cross_entropy(student(x), y),
    )
    assert got["val_loss"] == pytest.approx((1 - weight) * soft + weight * float(hard), rel=1e-4)
    assert got["val_accuracy"] == pytest.approx(float((student(x).argmax(1) == y).float().mean()))


@torch.no_grad()
def test_padding_is_left_out_and_a_language_model_lines_up_its_own_labels(tmp_path):
    teacher, student, ids = gpt(initializer_range=0.5), gpt(), torch.randint(97, (3, 10))
    mask = torch.arange(10) < torch.tensor([[10], [4], [7]])
    batch = {
        "input_ids": ids,
        "attention_mask": mask.long(),
        "labels": ids.masked_fill(~mask, -100),
    }
    got = scores(Distiller(student, teacher), [batch], tmp_path)
    a, b = teacher(**batch), student(**batch)
    assert got["val_loss"] == pytest.approx(divergence(a.logits[mask], b.logits[mask]), rel=1e-4)
    assert got["val_label_loss"] == pytest.approx(float(b.loss), rel=1e-5)


@torch.no_grad()
def test_features_are_matched_by_their_squared_error(tmp_path):
    teacher, student = (nn.Conv2d(3, 5, 3) for _ in range(2))
    x = torch.randn(4, 3, 6, 6)
    got = scores(Distiller(nn.Sequential(student), nn.Sequential(teacher)), [x], tmp_path)
    assert got["val_loss"] == pytest.approx(float(F.mse_loss(student(x), teacher(x))) / 2, rel=1e-4)


@torch.no_grad()
def test_the_inputs_of_layers_are_matched_and_the_last_counts_most(tmp_path):
    teacher, student, x = network(), network(), torch.randn(9, 24)
    teacher.num_classes = 4
    got = scores(Distiller(student, teacher, feature_weight=3), [x], tmp_path)
    middle, last = (
        float(F.mse_loss(student[:k](x), teacher[:k](x)) / teacher[:k](x).var(correction=0))
        for k in (3, 5)
    )
    inner = (0 + middle + last) / 6 + last / 2
    assert got["val_feature_loss"] == pytest.approx(inner, rel=1e-4)
    assert got["val_loss"] == pytest.approx(divergence(teacher(x), student(x)) + 3 * inner, 1e-4)
    assert not any(m._forward_pre_hooks for m in (*teacher.modules(), *student.modules()))


@torch.no_grad()
def test_the_features_of_padding_do_not_count(tmp_path):
    module, ids = Distiller(gpt(), gpt(), feature_weight=1), torch.randint(97, (3, 10))
    mask = (torch.arange(10) < 6).expand(3, 10).long()
    padded, cut = (
        scores(module, [{"input_ids": ids[:, :n], "attention_mask": mask[:, :n]}], tmp_path)
        for n in (10, 6)
    )
    assert padded["val_feature_loss"] == pytest.approx(cut["val_feature_loss"], rel=1e-4)
    assert cut["val_feature_loss"] > 0.1


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_inner_features_are_learnt_across_a_stage(precision, tmp_path):
    def left(weight):
        torch.manual_seed(0)
        module = Distiller(network(), feature_weight=weight, lr=3e-3)
        trainer(tmp_path, CompressionCallback(0.5, formats="lowrank"), precision=precision).fit(
            module, loader()
        )
        x = next(iter(loader()))[0]
        return F.mse_loss(module.student[:5](x), module.teacher[:5](x))

    assert left(10) < 0.9 * left(0)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "64-true"])
def test_the_student_learns_and_the_teacher_stays_frozen_and_unsaved(precision, tmp_path):
    teacher, batches = ConvNet().train(), [3 * torch.randn(16, 3, 8, 8) for _ in range(6)]
    student = tl.factorize(teacher, rank=4).eval()
    module, before = Distiller(student, teacher, lr=0.01), snapshot(teacher)
    start = scores(module, batches, tmp_path)["val_loss"]
    run = trainer(tmp_path, every_epoch(tmp_path), max_epochs=6, precision=precision)
    run.fit(module, torch.utils.data.DataLoader(batches, None))
    assert scores(module.float(), batches, tmp_path)["val_loss"] < 0.3 * start
    assert snapshot(teacher) == before and params(module) == params(student)
    assert (tmp_path / "epoch=5.ckpt").stat().st_size < 30_000 + 24 * params(student)
    again = Distiller.load_from_checkpoint(tmp_path / "epoch=5.ckpt", student=ConvNet())
    torch.testing.assert_close(again.eval()(batches[0]), student(batches[0]))


def test_the_callback_compresses_the_student_towards_a_copy_of_its_old_self(tmp_path):
    model = network()
    original, module = copy.deepcopy(model), Distiller(model, lr=1e-3, forward=lambda m, b: m(b[0]))
    trainer(tmp_path, CompressionCallback([0.7, 0.5]), max_epochs=3).fit(module, loader())
    assert params(model) <= 0.5 * params(original)
    torch.testing.assert_close(module.teacher.state_dict(), original.state_dict())


def test_mistakes_are_named(tmp_path):
    x = torch.randn(4, 24)
    for options, batch, cause in [
        ({"label_weight": 2}, x, "from 0 to 1"),
        ({"temperature": 0}, x, "above 0"),
        ({"feature_weight": -1}, x, "0 or more"),
        ({"feature_weight": 1, "teacher": nn.Sequential(network())}, x, "no layer of the student"),
        ({"label_weight": 0.5}, x, "has no labels"),
        ({"label_weight": 0.5}, (x, torch.ones(4, 9)), "fit neither"),
        ({"teacher": nn.Sequential(nn.Linear(24, 7))}, x, r"\(4, 7\).*\(4, 4\)"),
    ]:
        with pytest.raises(tl.CompressionError, match=cause):
            scores(Distiller(network(), **options), [batch], tmp_path)
