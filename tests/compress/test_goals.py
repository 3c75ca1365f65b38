"""Distillation, `min_agreement` and `keep_latency`."""

import time

import pytest
import torch
from tnlayers.compress._ranks import _latency
from torch import nn

import tnlayers as tl
from tests.helpers import (
    ConvNet,
    compress,
    error,
    factorized,
    gpt,
    images,
    macs,
    mlp,
    params,
    same_weights,
    snapshot,
    tokens,
)
from tnlayers.compress import _pipeline
from tnlayers.compress._calling._loss import output_loss
from tnlayers.compress._distill import _student
from tnlayers.compress._distill._augment import augmented
from tnlayers.compress._distill._objective import distillation_loss
from tnlayers.compress._search import _allocate, _trials


def sharp():
    model = mlp((16, 64, 64, 10))
    model[-1].weight.data *= 30
    return model


def agreement(a, b, x):
    return float((a(x).argmax(1) == b(x).argmax(1)).float().mean())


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


def test_distillation_stays_on_the_models_device(device):
    model, batches = ConvNet().to(device), images()
    with torch.device("meta"):
        small = compress(model, batches, distill_steps=3, max_memory="100kB")
    assert {t.device for t in small.state_dict().values()} == {device}


def test_views_are_crops_and_mirror_images_and_only_of_images():
    ramp = torch.linspace(0, 1, 32).expand(200, 1, 32, 32)
    views = augmented({"pixels": ramp}, torch.Generator().manual_seed(0))["pixels"]
    spans = views[:, 0, 0, -1] - views[:, 0, 0, 0]
    assert (
        0.55 < spans.abs().min() < 0.7 and spans.abs().max() < 1.01 and 70 < (spans < 0).sum() < 130
    )
    for other in (torch.ones(2, 32, 32), (ramp, ramp), ramp.long()):
        assert augmented(other, None) is other


def test_a_floor_gives_about_the_smallest_model_that_holds_it():
    model, x, fresh = sharp(), torch.randn(6000, 16), torch.randn(4000, 16)
    loose, strict = (compress(model, x, min_agreement=floor) for floor in (0.75, 0.9))
    assert params(loose) < params(strict) < params(model)
    result = tl.report(strict)
    assert result.agreement >= 0.9 and result.budget == {"min_agreement": 0.9}
    assert agreement(strict, model, fresh) == pytest.approx(0.9, abs=0.03)
    smaller = compress(model, x, keep_params=result.params.kept - 0.1)
    assert agreement(smaller, model, fresh) < 0.9


def test_a_floor_out_of_reach_names_the_best_found():
    with pytest.raises(tl.BudgetError, match=r"was tried has 0\.\d"):
        compress(nn.Sequential(nn.Linear(64, 64)), torch.randn(2000, 64), min_agreement=1)


@pytest.fixture
def clock(monkeypatch):
    """A clock that only layers move: by their MACs, and twenty times as far for a CP layer."""
    now = [0.0]

    def charge(cls, cost):
        def forward(self, x, inner=cls.forward):
            y = inner(self, x)
            now[0] += 1e-9 * cost(self, x, y)
            return y

        monkeypatch.setattr(cls, "forward", forward)

    charge(nn.Conv2d, lambda layer, x, y: y.numel() * layer.weight[0].numel())
    charge(nn.ReLU, lambda layer, x, y: 60 * y.numel())
    for cls, factor in ((tl.CPConv2d, 20), (tl.TuckerConv2d, 1), (tl.LowRankConv2d, 1)):
        charge(cls, lambda layer, x, y, factor=factor: factor * layer.macs(x.shape))
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def seconds(model, x):
        start = now[0]
        model(x)
        return now[0] - start

    return seconds


def convolutions():
    layers = [tl.CPConv2d(32, 32, 3, padding=1, rank=24).to_dense() for _ in range(3)]
    return nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])


@pytest.mark.parametrize("more", [{}, {"keep_params": 0.8, "keep_macs": 0.8}], ids=str)
@pytest.mark.slow
def test_keep_latency_chooses_by_time_and_not_by_macs(clock, more):
    model, x, example = convolutions(), torch.randn(64, 32, 6, 6), torch.randn(3, 32, 9, 9)
    small = compress(model, x, keep_latency=0.6, example_inputs=example, **more)
    kept, result = clock(small, example) / clock(model, example), tl.report(small)
    assert 0.52 <= kept <= 0.6 and result.latency_ms.kept == pytest.approx(kept)
    assert result.latency_input == "float32[3, 32, 9, 9]"
    assert tl.CPConv2d not in map(type, small)
    assert tl.CPConv2d in map(type, compress(model, x, keep_macs=0.5))


def test_the_whole_model_is_timed_and_the_choice_corrected(clock, monkeypatch):
    # Timed by themselves, the layers look twice as fast as they are.
    predicted = _latency._predicted
    monkeypatch.setattr(
        _latency, "_predicted", lambda *args: predicted(*args) // (1 if args[-1] is None else 2)
    )
    model, x = convolutions(), torch.randn(64, 32, 6, 6)
    assert 0.5 <= clock(compress(model, x, keep_latency=0.6), x) / clock(model, x) <= 0.6


def test_a_time_out_of_reach_fails_before_the_long_work(clock, monkeypatch):
    monkeypatch.setattr(_pipeline, "collect_statistics", None)
    with pytest.raises(tl.BudgetError, match=r"0\.12 of the time.* on this device and input"):
        compress(convolutions(), torch.randn(8, 32, 6, 6), keep_latency=0.1)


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
    monkeypatch.setattr(_allocate, "_LOSS_FOR_SPEED", 0)
    assert slow(compress(model, x, keep_macs=0.6))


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


def test_no_format_is_estimated_below_the_best_matrix_of_its_rank(monkeypatch):
    found, estimate = [], _pipeline.estimate_losses
    monkeypatch.setattr(
        _pipeline, "estimate_losses", lambda *args: found.append(estimate(*args)) or found[0]
    )
    compress(convolutions(), torch.randn(64, 32, 6, 6), keep_params=0.5)
    for own in found[0].values():
        losses = {candidate.name: cost for candidate, cost in own.losses.items()}
        assert all(losses[f"CPConv2d-{r}"] >= losses[f"LowRankConv2d-{r}"] for r in (1, 2, 4, 8))


@pytest.mark.parametrize(("keep", "is_trained"), [(0.5, False), (1.0, True)])
def test_distillation_trains_a_tied_table_only_if_nothing_else_is_new(
    keep, is_trained, monkeypatch
):
    soap, groups = _student.Soap, []
    monkeypatch.setattr(_student, "Soap", lambda own: groups.extend(own) or soap(groups))
    overrides = {"transformer.wte": ("lowrank", 4)}
    small = compress(gpt(), tokens(), keep_params=keep, overrides=overrides, distill_steps=3)
    assert small.transformer.wte.in_factor is small.lm_head.out_factor
    assert groups and any(group["params"][0].shape == (97, 4) for group in groups) == is_trained
