"""Distillation."""

import pytest
import torch
import transformers
from torch import nn

import tnlayers as tl
from tests import models
from tests.helpers import (
    ConvNet,
    compress,
    error,
    gpt,
    images,
    mlp,
    params,
    same_weights,
    snapshot,
    tokens,
)
from tnlayers.compress._calling._loss import output_loss
from tnlayers.compress._distill import _distill, _student, _trainee
from tnlayers.compress._distill._augment import augmented
from tnlayers.compress._distill._objective import distillation_loss


def sharp():
    model = mlp((16, 64, 64, 10))
    model[-1].weight.data *= 30
    return model


@pytest.mark.parametrize("kind", ["logits", "scores", "features"])
def test_the_distillation_loss_has_the_gradient_that_autograd_gives(kind):
    dense, other = torch.randn(5, 7), torch.randn(5, 7, requires_grad=True)
    ours, plain = distillation_loss([(dense, other)], kind), output_loss(dense, other, kind) / 10
    torch.testing.assert_close(ours, plain)
    torch.testing.assert_close(*(torch.autograd.grad(3 * loss, other) for loss in (ours, plain)))


def test_distillation_helps_on_fresh_inputs_and_trains_only_the_new_layers():
    model, x, fresh = sharp(), torch.randn(8000, 16), torch.randn(4000, 16)
    before, options = snapshot(model), {"keep_params": 0.45, "exclude": "4"}
    plain, taught = (compress(model, x, distill_steps=n, **options) for n in (0, 200))
    assert error(taught(fresh), model(fresh)) < 0.98 * error(plain(fresh), model(fresh))
    assert params(taught) == params(plain) and same_weights(taught[4], model[4])
    assert snapshot(model) == before and all(p.grad is None for p in taught.parameters())
    record = tl.report(taught).distillation
    assert record["divergence_after"] < record["divergence_before"] and record["samples"] > 6000
    assert tl.report(plain).distillation is None


@pytest.mark.filterwarnings("error")
def test_a_model_of_one_score_learns_from_steps_of_one_sample(monkeypatch):
    monkeypatch.setattr(_distill, "samples_per_step", lambda *args: 1)
    gradients, step = [], torch.optim.Adam.step

    def watched(optimizer):
        gradients.append(optimizer.param_groups[0]["params"][0].grad.norm())
        return step(optimizer)

    monkeypatch.setattr(torch.optim.Adam, "step", watched)
    compress(mlp((16, 64, 64, 1)), torch.randn(512, 16), keep_params=0.3, distill_steps=5)
    assert gradients and all(own > 0 for own in gradients)


@pytest.mark.parametrize("rate", [30.0, float("inf")])
@pytest.mark.slow
def test_distillation_that_diverges_returns_the_fit(rate, monkeypatch):
    monkeypatch.setattr(_student, "_FIRST_RATE", rate)
    monkeypatch.setattr(_student, "_MOST_RATE", rate)
    model, batches = ConvNet(), images()
    taught = compress(model, batches, distill_steps=10)
    assert same_weights(taught, compress(model, batches))
    assert tl.report(taught).distillation["best_step"] == 0 and "no state beat" in str(
        tl.report(taught)
    )


def test_steps_that_are_too_large_start_again_from_the_fit_and_more_slowly(monkeypatch):
    model, x, fresh = sharp(), torch.randn(4000, 16), torch.randn(4000, 16)

    def distance(steps):
        small = compress(model, x, keep_params=0.45, exclude="4", distill_steps=steps)
        return error(small(fresh), model(fresh))

    student = _student.Student
    monkeypatch.setattr(_distill, "Student", lambda *args: student(*args[:-1], pace=100.0))
    monkeypatch.setattr(_student, "_FIRST_RATE", 0.3)
    monkeypatch.setattr(_student, "_MOST_RATE", 0.3)
    fitted, restarted = distance(0), distance(200)
    monkeypatch.setattr(student, "restart_slower", lambda *args: None)
    assert restarted < 0.98 * min(fitted, distance(200))


def test_distillation_stays_on_the_models_device(device):
    model, batches = ConvNet().to(device), images()
    with torch.device("meta"):
        small = compress(model, batches, distill_steps=3, max_memory="100kB")
    assert {t.device for t in small.state_dict().values()} == {device}


def test_views_are_crops_and_mirror_images_and_only_of_images():
    ramp = torch.linspace(0, 1, 32).expand(200, 1, 32, 32)
    views = augmented({"pixels": ramp}, None, torch.Generator().manual_seed(0))["pixels"]
    spans = views[:, 0, 0, -1] - views[:, 0, 0, 0]
    assert (
        0.55 < spans.abs().min() < 0.7 and spans.abs().max() < 1.01 and 70 < (spans < 0).sum() < 130
    )
    for other in (torch.ones(2, 32, 32), (ramp, ramp), ramp.long()):
        assert augmented(other, None, None) is other


@pytest.mark.parametrize(("keep", "is_trained"), [(0.5, False), (1.0, True)])
def test_distillation_trains_a_tied_table_only_if_nothing_else_is_new(
    keep, is_trained, monkeypatch
):
    adam, groups = torch.optim.Adam, []

    def watched(own, *args, **kwargs):
        groups.extend(own)
        return adam(own, *args, **kwargs)

    monkeypatch.setattr(torch.optim, "Adam", watched)
    overrides = {"transformer.wte": ("lowrank", 4)}
    small = compress(gpt(), tokens(), keep_params=keep, overrides=overrides, distill_steps=3)
    assert small.transformer.wte.in_factor is small.lm_head.out_factor
    assert groups and any(group["params"][0].shape == (97, 4) for group in groups) == is_trained


def test_the_feature_map_before_the_pooling_is_what_distillation_matches_most(monkeypatch):
    pool, found, shares = nn.AdaptiveAvgPool2d(1), [], _student.feature_shares
    model = nn.Sequential(nn.Conv2d(8, 32, 3), nn.ReLU(), pool, nn.Flatten(), mlp((32, 4)))
    monkeypatch.setattr(
        _student, "feature_shares", lambda *args: found.append(shares(*args)) or found[-1]
    )
    compress(model, torch.randn(64, 8, 6, 6), distill_steps=1)
    assert isinstance(max(found[0], key=found[0].get), nn.AdaptiveAvgPool2d)
    assert sum(found[0].values()) == pytest.approx(1)


def test_a_step_runs_the_narrow_model_on_texts_without_their_padding(monkeypatch):
    model, ids, shapes = models.bert(), torch.randint(1, 97, (64, 32)), set()
    mask = (torch.arange(32) < torch.randint(5, 13, (64, 1))).long()
    call = _trainee._call_widened

    def watched(module, dtype, x):
        shapes.add((x.shape[1], module.out_features))
        return call(module, dtype, x)

    monkeypatch.setattr(_trainee, "_call_widened", watched)
    overrides = {"*.layer.0.output.dense": ("narrow", 16)}
    options = {"overrides": overrides, "include": [*overrides, "*.0.intermediate"]}
    batch = {"input_ids": ids, "attention_mask": mask}
    compress(model, [batch], keep_params=1.0, distill_steps=8, **options)
    assert shapes == {(length, width) for length in (8, 12) for width in (16, 32)}


@pytest.mark.parametrize(
    ("cls", "is_taught_random_tokens"),
    [(transformers.BertForMaskedLM, True), (transformers.BertForSequenceClassification, False)],
)
def test_a_classifier_of_text_is_taught_only_real_words(cls, is_taught_random_tokens):
    model, seen = models.bert(cls), set()

    def forward(model, batch):
        seen.update(batch["input_ids"].flatten().tolist() if torch.is_grad_enabled() else [])
        return model(**batch).logits

    batches = [{"input_ids": torch.randint(1, 20, (64, 12))}]
    compress(model, batches, keep_params=0.8, distill_steps=4, forward=forward)
    assert (max(seen) >= 20) == is_taught_random_tokens


def test_random_tokens_spare_the_frame_and_the_padding_of_a_text():
    ids = torch.randint(3, 97, (64, 20))
    ids[:, 0], ids[:, 15], ids[:, 16:] = 1, 2, 0
    batch, generator = {"input_ids": ids}, torch.Generator().manual_seed(0)
    views = augmented(batch, models.bert(), generator)["input_ids"]
    assert torch.equal(views < 3, ids < 3) and torch.equal(views[ids < 3], ids[ids < 3])
    assert 0.05 < (views != ids)[:, 1:15].float().mean() < 0.11
    assert augmented(batch, models.llama(), generator) is batch
