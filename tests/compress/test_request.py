"""Each mistake gets an error that names its cause, and the model stays as it was."""

import re
import sys
import threading

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.helpers import ConvNet, gpt, images, params, snapshot, tokens


def fails(message, model, *args, kind=tl.CompressionError, **options):
    before = snapshot(model)
    with pytest.raises(kind, match=message) as caught:
        tl.compress_model(model, *args, inplace=True, progress=False, **options)
    assert snapshot(model) == before
    return str(caught.value)


@pytest.mark.parametrize("keep", [0, -0.2, 1.5, 50, float("nan"), "half", True])
@pytest.mark.parametrize("argument", ["keep_params", "keep_macs"])
def test_a_budget_out_of_range(argument, keep):
    fails(
        f"{argument} is the fraction .* kept",
        ConvNet(),
        images(),
        kind=tl.BudgetError,
        **{argument: keep},
    )


def test_a_budget_out_of_reach_fails_early_and_names_one_that_works():
    def batches():
        yield images(1)[0]
        raise AssertionError("the calibration was read")

    model = ConvNet()
    message = fails(
        "let 'down' be compressed",
        model,
        batches(),
        kind=tl.BudgetError,
        keep_params=0.3,
        exclude="down",
    )
    lowest = float(re.search(r"lowest reachable value is (0\.\d+)", message)[1])
    small = tl.compress_model(model, images(), keep_params=lowest, exclude="down", progress=False)
    assert params(small) <= lowest * params(model)
    fails("out of reach", model, images(), keep_params=lowest - 0.002, exclude="down")
    fails("let 'transformer.wte' be", gpt(), tokens(), keep_params=0.1, exclude="*.wte")


@pytest.mark.parametrize(
    ("calibration", "message"),
    [
        ([], "calibration is empty"),
        (iter(()), "calibration is empty"),
        ([torch.ones(0, 3, 8, 8)], "calibration is empty"),
        ("photos/", "must be an iterable of batches"),
        (3, "must be an iterable of batches"),
        (["a sentence"], "tokenize text first"),
        ([torch.ones(2, 3, 8, 8), torch.full((2, 3, 8, 8), torch.nan)], "batch 1 holds NaN"),
        ([torch.full((2, 3, 8, 8), torch.inf)], "batch 0 holds NaN or infinite"),
        ([torch.ones(2, 5, 8, 8)], r"rejected a batch of float32\[2, 5, 8, 8\].*forward="),
        (
            [torch.ones(9, 3, 8, 8), torch.ones(1, 4, 8, 8)],
            r"rejected a batch of float32\[1, 4, 8, 8\]",
        ),
        ([{"image": torch.ones(2, 3, 8, 8)}], "unexpected keyword argument 'image'"),
        ([torch.full((4, 3, 8, 8), 1e30)], "NaN or infinity"),
    ],
)
def test_bad_calibration(calibration, message):
    fails(message, ConvNet(), calibration)


@pytest.mark.parametrize("name", ["down.weight", "head.bias", "block.1.running_var"])
def test_nan_in_the_weights(name):
    model = ConvNet()
    model.state_dict()[name].view(-1)[0] = torch.nan
    fails(f"'{name}' holds NaN", model, images())


@pytest.mark.parametrize(
    "model",
    [
        nn.ReLU(),
        nn.LayerNorm(4),
        nn.Linear(4, 4),
        nn.Sequential(nn.Linear(4, 1)),
        nn.Sequential(nn.RNN(4, 4)),
    ],
)
def test_a_model_with_nothing_to_compress(model):
    fails("nothing to compress", model, [torch.ones(3, 4)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"include": "dwon"}, "include='dwon' matches no module; near names: 'down'"),
        (
            {"exclude": ["head", "blocks.*"]},
            "exclude='blocks.*' matches no module; near names: 'block.0'",
        ),
        ({"exclude": nn.Embedding}, "exclude=Embedding matches no module; the model's types are"),
        ({"include": nn.BatchNorm2d}, "matches no layer that can be compressed"),
        ({"include": 3}, "glob patterns"),
        ({"include": "down", "exclude": "down"}, "nothing to compress.*excluded by 'down'"),
        ({"formats": ["cp", "svdd"]}, "unknown format 'svdd'; the formats are 'branches', 'cp'"),
        ({"overrides": {"haed": ("tt", 2)}}, "near names: 'head'"),
        ({"overrides": {"head": (tl.CPConv2d, 2)}}, "takes 'lowrank' or 'skeleton' or 'tt'"),
        ({"overrides": {"head": ("tt", 0)}}, "rank must be at least 1"),
        ({"overrides": {"head": 8}}, r"must be \(format, rank\)"),
        ({"overrides": {"down": ("cp", 140)}}, "lower the rank that overrides gives 'down'"),
        ({"device": "cuda:99"}, "device='cuda:99' cannot be used"),
        ({"device": "meta"}, "device='meta' cannot be used"),
        ({"seed": 0.5}, "seed must be"),
        ({"forward": "logits"}, "forward must be"),
        ({"forward": lambda model, x: model(x).argmax(1)}, "no floating-point tensor"),
    ],
)
def test_bad_options(options, message):
    fails(message, ConvNet(), images(), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep_latency": 0}, "fraction of the model's time"),
        ({"min_agreement": 90}, "at most 1"),
        ({"min_agreement": 0.9, "keep_macs": 0.5}, "in place of a budget"),
        ({"distill_steps": 1.5}, "whole number"),
        ({"max_memory": -1}, "number of bytes"),
        ({"max_memory": "1kB"}, "alone take 87,040 bytes"),
        ({"resume": True}, "path of a folder"),
        ({"resume": sys.executable}, "no writable folder"),
    ],
)
def test_bad_limits(options, message):
    fails(message, ConvNet(), images(), **options)


def test_distillation_and_a_floor_need_inputs():
    fails("pass calibration", nn.Sequential(nn.Linear(40, 40)), distill_steps=3)
    fails("real inputs", gpt(), min_agreement=0.5)
    fails("too little to hold", ConvNet(), images(1, 1), min_agreement=0.5)


def test_macs_need_an_input():
    fails(
        "pass calibration, or example_inputs=", nn.Sequential(nn.Embedding(50, 20)), keep_macs=0.5
    )


def test_things_that_are_not_ready_models():
    with torch.device("meta"):
        empty = ConvNet()
    for model, message in [
        ("resnet18", "torch.nn.Module"),
        (empty, "no values yet"),
        (nn.DataParallel(ConvNet()), "model.module"),
    ]:
        with pytest.raises(tl.CompressionError, match=message):
            tl.compress_model(model)
    with pytest.raises(tl.CompressionError, match="has no report"):
        tl.report(ConvNet())


@pytest.mark.slow
def test_ctrl_c_at_any_call_of_the_model_leaves_everything_as_it_was():
    model, batches, calls = ConvNet(), images(1), []

    def forward(net, x):
        calls.append(1)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return net(x)

    stop = 0
    tl.compress_model(model, batches, forward=forward, progress=False)
    threads, state = threading.active_count(), torch.get_rng_state()
    for stop in range(1, min(len(calls), 22)):  # noqa: B007
        calls.clear()
        fails(None, model, batches, kind=KeyboardInterrupt, forward=forward)
        assert threading.active_count() == threads and torch.equal(torch.get_rng_state(), state)


def test_ctrl_c_during_a_fit_stops_the_paused_passes(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(tl.CPConv2d, "_fit", interrupt)
    threads = threading.active_count()
    fails(
        None,
        ConvNet(),
        images(),
        kind=KeyboardInterrupt,
        formats="lowrank",
        overrides={"down": ("cp", 8)},
    )
    assert threading.active_count() == threads
