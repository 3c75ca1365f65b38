"""`compress_model` on good input: budgets, quality, and what it leaves alone."""

import copy
import json
import threading

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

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
    vectors,
)


@pytest.mark.parametrize("keep", [0.15, 0.4, 0.75, 0.97])
@pytest.mark.parametrize("resource", ["keep_params", "keep_macs"])
@pytest.mark.parametrize(("build", "data"), [(mlp, vectors), (ConvNet, images)])
def test_the_result_lands_just_below_its_budget(build, data, resource, keep):
    model, batches = build().eval(), data()
    small = compress(model, batches, **{resource: keep})
    cost = params if resource == "keep_params" else lambda m: macs(m, batches[0])
    assert type(small) is type(model)
    assert keep - 0.05 <= cost(small) / cost(model) <= keep


@pytest.mark.parametrize(("keep_params", "keep_macs"), [(0.3, 0.8), (0.8, 0.3), (0.5, 0.5)])
def test_two_budgets_are_both_met_and_one_binds(keep_params, keep_macs):
    model, batches = ConvNet().eval(), images()
    small = compress(model, batches, keep_params=keep_params, keep_macs=keep_macs)
    slack = [
        keep_params - params(small) / params(model),
        keep_macs - macs(small, batches[0]) / macs(model, batches[0]),
    ]
    assert 0 <= min(slack) <= 0.05


def test_the_default_budget_is_three_quarters_of_the_parameters():
    model = mlp()
    assert 0.7 <= params(compress(model, vectors())) / params(model) <= 0.75


def test_calibration_beats_weights_alone():
    model, (test,) = mlp(), vectors(1, 256)
    errors = [
        error(compress(model, data, keep_params=0.3)(test), model(test))
        for data in (vectors(16), None)
    ]
    assert errors[0] < 0.3 * errors[1]


@pytest.mark.parametrize(
    ("truth", "x", "name"),
    [
        (lambda: tl.LowRankLinear(64, 64, rank=4), (512, 64), "lowrank"),
        (lambda: tl.TTLinear(64, 64, rank=2), (512, 64), "tt"),
        (lambda: tl.CPConv2d(24, 24, 3, rank=12), (64, 24, 6, 6), "cp"),
    ],
)
def test_prices_find_the_format_that_a_weight_has(truth, x, name):
    model = nn.Sequential(truth().to_dense())
    small, test = compress(model, [torch.randn(x)], keep_params=0.2), torch.randn(x)
    assert tl.report(small).layers[0].format == name
    assert error(small(test), model(test)) < 0.01


def test_the_budget_goes_to_the_layer_that_matters():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.loud, self.quiet = nn.Linear(64, 64), nn.Linear(64, 64)

        def forward(self, x):
            return self.loud(x) + 0.001 * self.quiet(x)

    small = compress(Branches(), [torch.randn(512, 64)], keep_params=0.6, formats="lowrank")
    assert type(small.loud) is nn.Linear and small.quiet.rank <= 8


def test_a_later_layer_makes_up_for_an_earlier_one():
    # The skip carries all of x, so the last layer can restore whatever the first one loses.
    class Skip(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.last = nn.Linear(16, 16), nn.Linear(32, 8)

        def forward(self, x):
            return self.last(torch.cat([self.first(x), x], 1))

    model, test = Skip(), torch.randn(64, 16)
    forced = {"first": ("lowrank", 1), "last": ("lowrank", 8)}
    small = compress(model, [torch.randn(2048, 16)], keep_params=1, overrides=forced)
    assert error(small(test), model(test)) < 0.03


@pytest.mark.parametrize(
    "options",
    [
        {"groups": 2, "padding": 1},
        {"dilation": 2, "padding": "same", "padding_mode": "reflect"},
        {"stride": (2, 1), "bias": False, "padding": (0, 2)},
    ],
)
@pytest.mark.parametrize("name", ["lowrank", "cp", "tucker"])
@pytest.mark.slow
def test_convolution_settings_survive_a_full_rank_fit(options, name):
    model = nn.Sequential(nn.Conv2d(4, 8, (3, 2), **options), nn.Conv2d(8, 6, 3, **options))
    small = compress(
        model.append(nn.Conv2d(6, 400, 3, padding=1)),
        [torch.randn(32, 4, 12, 12)],
        overrides={"[01]": (name, 999)},
    )
    test = torch.randn(2, 4, 12, 12)
    assert error(small[:2](test), model[:2](test)) < 1e-3


def test_every_form_of_calibration_gives_the_same_model():
    model, batches = mlp(), vectors()
    labels = torch.zeros(64, dtype=torch.long)
    expected = compress(model, batches)

    def reusing():
        buffer = torch.empty(64, 32)
        yield from (buffer.copy_(x) for x in batches)

    forms = [
        reusing(),
        [(x, labels) for x in batches],
        [{"input": x, "labels": labels} for x in batches],
        [x.numpy() for x in batches],
        DataLoader(TensorDataset(torch.cat(batches), labels.repeat(4)), 64),
    ]
    assert all(same_weights(compress(model, form), expected) for form in forms)


def test_one_tensor_or_a_data_set_is_split_for_holding_out():
    x = torch.cat(vectors())
    for calibration in (x, TensorDataset(x)):
        used = tl.report(compress(mlp(), calibration)).calibration
        assert (used["samples"], used["held_out_samples"], used["used_all"]) == (224, 32, True)


def test_endless_calibration_is_read_only_as_far_as_it_helps():
    used = tl.report(compress(mlp(), iter(lambda: torch.randn(256, 32), None))).calibration
    assert not used["used_all"] and 1000 < used["samples"] < 20_000


def test_unusual_calls_several_inputs_and_a_sequence_axis_first():
    class Pair(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = mlp()

        def forward(self, a, b):
            return {"deep": [self.net(a + b).cumsum(0)]}

    model, batches = Pair(), vectors(8)
    by_position = compress(model, [(x, x) for x in batches])
    by_function = compress(
        model, [{"both": x} for x in batches], forward=lambda m, b: m(b["both"], b["both"])
    )
    assert same_weights(by_position, by_function)
    # Its rows depend on each other, so only whole batches may be held out.
    assert tl.report(by_position).calibration["held_out_samples"] == 64
    assert tl.report(by_position).macs_input == "(float32[64, 32], float32[64, 32])"


def test_padding_tokens_do_not_count():
    model, batches = gpt(), tokens()
    mask = (torch.arange(24) < torch.randint(4, 24, (8, 1))).long()

    def padded_with(token):
        return [
            {"input_ids": ids.masked_fill(mask == 0, token), "attention_mask": mask}
            for ids in batches
        ]

    first, second = (compress(model, padded_with(token)) for token in (3, 55))
    torch.testing.assert_close(first.state_dict(), second.state_dict())
    assert tl.report(first).calibration["tokens"] < 4 * int(mask.sum())


def test_the_callers_model_data_and_global_state_are_untouched():
    model, batches = ConvNet(), images()
    model.stem.requires_grad_(False)
    model.down.eval()
    before, data, state = snapshot(model), copy.deepcopy(batches), torch.get_rng_state()
    threads = threading.active_count()
    small = compress(model, batches, keep_params=0.2)
    assert snapshot(model) == before
    torch.testing.assert_close(batches, data)
    assert torch.equal(torch.get_rng_state(), state) and threading.active_count() == threads
    assert torch.backends.mha.get_fastpath_enabled() and torch.is_grad_enabled()
    assert torch.equal(small.block[1].running_mean, model.block[1].running_mean)
    assert (small.training, small.block[0].training, small.down.training) == (True, True, False)
    assert all(p.requires_grad != name.startswith("stem") for name, p in small.named_parameters())
    assert not {p.data_ptr() for p in small.parameters()} & {
        p.data_ptr() for p in model.parameters()
    }


def test_a_model_that_writes_to_its_input_does_not_spoil_the_calibration():
    class Doubling(nn.Module):
        def __init__(self, inplace):
            super().__init__()
            self.inplace = inplace

        def forward(self, x):
            return x.mul_(2) if self.inplace else x * 2

    body, batches = mlp(), vectors()
    assert same_weights(
        *(compress(nn.Sequential(Doubling(flag), body), batches) for flag in (True, False))
    )


@pytest.mark.slow
def test_the_seed_decides_the_model():
    model, batches = ConvNet(), images()
    first = compress(model, batches, seed=1)
    torch.manual_seed(99)
    with torch.inference_mode():
        again = compress(model, batches, seed=1)
    assert same_weights(first, again)
    assert not same_weights(first, compress(model, batches, seed=2))


def test_inplace_changes_the_model_itself_and_keeps_its_other_parameters():
    model, batches = ConvNet(), images()
    expected, norm = compress(model, batches), model.block[1].weight
    assert compress(model, batches, inplace=True) is model
    assert same_weights(model, expected) and model.block[1].weight is norm


def test_the_result_trains():
    small = compress(ConvNet(), images(), keep_params=0.3)
    small(images(1)[0]).square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in small.parameters())


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_the_dtype_is_kept(dtype):
    model, batches = mlp().to(dtype), [x.to(dtype) for x in vectors()]
    small = compress(model, batches)
    assert {p.dtype for p in small.parameters()} == {dtype}
    assert error(small(batches[0]).float(), model(batches[0]).float()) < 0.15


@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.slow
def test_everything_stays_on_the_models_device(device, calibrated):
    model, batches = ConvNet().to(device), images()
    with torch.device("meta"):
        small = compress(
            model, batches if calibrated else None, example_inputs=batches[0], device=device
        )
    assert factorized(small) and {t.device for t in small.state_dict().values()} == {device}


def test_a_reused_module_stays_one():
    twice = nn.Linear(32, 32)
    model = nn.Sequential(twice, nn.Tanh(), twice)
    for inplace in (False, True):
        small = compress(model, vectors(), keep_macs=0.5, inplace=inplace)
        assert small[0] is small[2] and 0.45 <= macs(small, torch.ones(1, 32)) / 2048 <= 0.5


def test_embeddings_are_compressed_and_keep_their_padding_row():
    model = nn.Sequential(nn.Embedding(97, 48, padding_idx=0), nn.Linear(48, 4))
    model[0].weight.data[0] = 1.0
    small = compress(model, tokens(), keep_params=0.3)
    assert "0" in factorized(small) and torch.equal(small[0](torch.tensor(0)), torch.ones(48))
    # Only four directions of the table reach the output, and the gradients show which.
    assert error(small(torch.arange(97)), model(torch.arange(97))) < 0.1


def test_layers_that_are_not_plain_stay_dense_with_a_reason():
    class Scaled(nn.Linear):
        def forward(self, x):
            return super().forward(x) / self.weight.norm()

    class Model(nn.Sequential):
        def forward(self, x):
            for layer in list(self)[:-1]:
                x = layer(x)
            return x

    hooked, calls = nn.Linear(32, 32), []
    hooked.register_forward_hook(lambda *args: calls.append(1))
    watched = nn.Linear(32, 32)
    watched.register_forward_pre_hook(lambda *args: None)
    model = Model(Scaled(32, 32), hooked, watched, nn.Linear(32, 512), nn.Linear(32, 32))
    small = compress(model, vectors())
    assert list(factorized(small)) == ["3"]
    reasons = [layer.reason for layer in sorted(tl.report(small).layers, key=lambda row: row.name)]
    for reason, word in zip(
        reasons, ["subclass", "hooks", "hooks", None, "never called"], strict=True
    ):
        assert reason is None if word is None else word in reason
    calls.clear()
    small(torch.ones(1, 32))
    assert calls == [1]


def test_torchs_fused_encoder_really_calls_the_new_layers():
    layer = nn.TransformerEncoderLayer(16, 2, 128, batch_first=True)
    model = nn.TransformerEncoder(layer, 2).eval()
    small = compress(model, [torch.randn(16, 10, 16)], keep_params=0.6)
    x = torch.randn(2, 10, 16)
    with torch.no_grad(), pytest.MonkeyPatch.context() as patch:
        expected = tl.decompress(small)(x)
        patch.setattr(tl.FactorizedLayer, "weight", None)
        torch.testing.assert_close(small(x), expected, atol=1e-4, rtol=1e-4)


def test_dead_layers_and_models_without_gradients_still_compress():
    dead = mlp()
    dead[0].bias.data.fill_(-1e4)
    assert compress(dead, vectors())(torch.ones(1, 32)).isfinite().all()
    small = compress(mlp(), vectors(), forward=lambda model, x: model(x).detach())
    assert any("No gradient" in warning for warning in tl.report(small).warnings)


def test_a_compressed_model_can_be_compressed_again():
    once = compress(mlp(), vectors(), keep_params=0.9, include="0")
    twice = compress(once, vectors(), keep_params=0.6)
    assert 0.55 <= params(twice) / params(once) <= 0.6
    assert params(twice[0]) < params(once[0])
    thrice, (x,) = compress(twice, vectors(), keep_macs=0.8), vectors(1)
    assert 0.75 <= macs(thrice, x) / macs(twice, x) <= 0.8 and error(thrice(x), twice(x)) < 0.1


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"include": "down"}, {"down"}),
        ({"include": [nn.Conv2d], "exclude": ["block", "st*"]}, {"down"}),
        (
            {"include": "*", "exclude": [nn.Sequential, nn.Linear], "overrides": {"stem": "dense"}},
            {"down"},
        ),
        ({"include": "down", "overrides": {"head": {"format": "tt", "rank": 2}}}, {"down", "head"}),
        ({"include": "down", "exclude": "head", "overrides": {"head": ("tt", 2)}}, {"down"}),
    ],
)
def test_filters_choose_the_layers_and_exclusion_wins(options, expected):
    model = ConvNet()
    small = compress(model, images(), keep_params=0.6, **options)
    assert set(factorized(small)) == expected
    assert torch.equal(small.stem.weight, model.stem.weight)


@pytest.mark.parametrize("cls", [tl.CPConv2d, tl.TuckerConv2d, tl.LowRankConv2d])
def test_formats_and_overrides_are_obeyed(cls):
    small = compress(
        ConvNet(), images(), keep_params=0.4, formats=[cls], overrides={"head": ("lowrank", 3)}
    )
    layers = factorized(small)
    assert layers.pop("head").rank == 3
    assert {type(layer) for layer in layers.values()} == {cls}


@pytest.mark.slow
def test_ranks_of_large_layers_are_multiples_of_eight():
    small = compress(mlp((256, 512, 512, 256)), [torch.randn(1024, 256)], keep_params=0.5)
    ranks = [row.rank for row in tl.report(small).layers if row.rank]
    assert ranks and not any((torch.tensor(own) % 8).any() for own in ranks)


@pytest.mark.slow
def test_without_data_a_language_model_writes_its_own():
    model = gpt()
    settings = model.generation_config.to_dict()
    small = compress(model, None, keep_params=0.7)
    result = tl.report(small)
    assert result.calibration["source"] == "generated text" and result.calibration["tokens"] > 1000
    assert "not an accuracy" in str(result) and "Real data does better" in result.warnings[-1]
    assert small.generation_config.to_dict() == settings


@pytest.mark.slow
def test_without_data_images_are_matched_to_batch_norm_statistics():
    model, seen = ConvNet(), []
    for _ in range(60):
        model(3 + 0.2 * torch.randn(16, 3, 8, 8))
    example = torch.zeros(1, 3, 8, 8)
    model.eval().register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].detach()))
    small = compress(model, example_inputs=example, keep_macs=0.5)
    assert tl.report(small).calibration["source"] == "synthetic images"
    with torch.no_grad():
        used = [x for x in seen if len(x) > 16][-1]
        gaps = [
            (
                model.block[0](model.stem(x).relu()).mean((0, 2, 3)) - model.block[1].running_mean
            ).norm()
            for x in (used, torch.randn(64, 3, 8, 8))
        ]
    assert gaps[0] < 0.4 * gaps[1]


def test_without_data_any_other_model_is_fitted_on_its_weights():
    model = nn.Sequential(nn.Linear(40, 60, bias=False))
    small = compress(model, keep_params=0.5, formats="lowrank")
    best = np.linalg.norm(np.linalg.svd(model[0].weight.detach(), compute_uv=False)[12:])
    assert float((small[0].weight - model[0].weight).detach().norm()) == pytest.approx(
        best, rel=1e-4
    )
    data = json.loads(json.dumps(tl.report(small).to_dict()))
    assert (data["calibration"]["source"], data["agreement"]) == ("weights", None)


def test_progress_goes_to_standard_error_with_a_time_estimate(capsys):
    compress(mlp(), vectors())
    assert capsys.readouterr() == ("", "")
    tl.compress_model(mlp(), vectors())
    out, err = capsys.readouterr()
    assert not out and "Fitting layers: 100%" in err and "s left" in err


@pytest.mark.parametrize("width", [64, 250, 300, 900])
@pytest.mark.parametrize("keep", [0.33, 0.62, 0.85])
def test_a_model_of_one_layer_lands_just_below_its_budget_too(width, keep):
    model = nn.Sequential(nn.Linear(width, width))
    assert keep - 0.05 <= params(compress(model, keep_params=keep)) / params(model) <= keep
