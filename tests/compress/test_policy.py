"""The report keeps what kind of model it was taken for, and the steps follow that."""

import dataclasses
import re

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.compress.distill.test_distill import sharp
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
    vectors,
)
from tnlayers import cli
from tnlayers.compress._policy import Policy
from tnlayers.compress._statistics import _collect
from tnlayers.compress._steps import _analyse


def test_the_report_keeps_the_policy_through_a_save(tmp_path):
    tl.save(compress(gpt(), tokens()), tmp_path)
    text, other = (tl.report(own).policy for own in (tl.load(tmp_path), compress(mlp(), vectors())))
    assert text["is_language_model"] and text["reads_text"] and not text["compensates"]
    assert other == dataclasses.asdict(Policy()) and text["own_text_share"] > 0


@pytest.mark.parametrize(
    "change",
    [{"compensates": False}, {"unseen_damping": 0.5}, {"moment_rows": 64}, {"fit_effort": 0.01}],
    ids=str,
)
def test_a_setting_reaches_the_result(change, monkeypatch):
    model, batches, options = ConvNet(), images(), {"keep_params": 0.4, "formats": "cp"}
    usual = compress(model, batches, **options)
    monkeypatch.setattr(_analyse, "decide_policy", lambda *args: Policy(**change))
    assert not same_weights(usual, compress(model, batches, **options))


def test_more_effort_leaves_less_error_at_the_same_size():
    model, x, fresh = ConvNet(), *torch.randn(2, 400, 3, 8, 8)
    results = [
        compress(model, x, keep_params=1.0, overrides={"block.0": ("cp", 24)}, effort=own)
        for own in ("quick", "normal", "thorough")
    ]
    quick, normal, thorough = (error(own(fresh), model(fresh)) for own in results)
    assert thorough < normal < quick and len(set(map(params, results))) == 1
    assert [tl.report(own).policy["effort"] for own in results] == ["quick", "normal", "thorough"]


def test_an_unknown_effort_is_named(capsys):
    with pytest.raises(tl.CompressionError, match="'quick', 'normal', 'thorough'; got 'fast'"):
        compress(mlp(), vectors(), effort="fast")
    with pytest.raises(SystemExit):
        cli.main(["compress", "model", "-o", "out", "--effort", "fast"])
    assert "thorough" in capsys.readouterr().err


@pytest.mark.parametrize(("build", "data"), [(ConvNet, images), (gpt, lambda: tokens(40))])
def test_a_higher_effort_reuses_the_gradients_and_gives_what_it_would_alone(
    build, data, tmp_path, monkeypatch
):
    model, batches = build(), data()
    alone = compress(model, batches)
    quick = compress(model, batches, effort="quick", resume=tmp_path)
    monkeypatch.setattr(_collect, "_feed", None)
    assert same_weights(compress(model, batches, resume=tmp_path), alone)
    assert same_weights(compress(model, batches, effort="quick", resume=tmp_path), quick)


@pytest.mark.parametrize("inplace", [False, True])
def test_thorough_trains_dense_layers_too_but_not_the_users_or_an_excluded_one(inplace, tmp_path):
    model, x = nn.Sequential(sharp(), nn.Tanh(), nn.Linear(10, 10)), torch.randn(4000, 16)
    options = {"keep_params": 1.0, "exclude": "2", "overrides": {"0.2": ("lowrank", 8)}}
    fit, weights = compress(model, x, **options), [own.detach() for own in model.parameters()]
    dense = [row.name for row in tl.report(fit).layers if row.format == "dense"]
    before, values = snapshot(model), [own.clone() for own in weights]
    small = compress(model, x, effort="thorough", inplace=inplace, **options)
    assert all(map(torch.equal, weights, values)) and (inplace or snapshot(model) == before)
    changed = [
        name
        for name in dense
        if not same_weights(small.get_submodule(name), fit.get_submodule(name))
    ]
    assert changed == dense[:-1] != [] and params(small) == params(fit)
    assert [row.name for row in tl.report(small).layers if row.reason] == dense
    tl.save(small, tmp_path)
    assert torch.equal(tl.load(tmp_path)(x), small(x))


def test_thorough_trains_no_more_than_max_memory_holds():
    model, x = sharp(), torch.randn(4000, 16)
    small = compress(model, x, keep_params=0.7, effort="thorough", max_memory=40_000)
    fit = compress(model, x, keep_params=0.7, max_memory=40_000)
    pairs = zip(small.parameters(), fit.parameters(), strict=True)
    assert 0 < sum(a.numel() for a, b in pairs if not torch.equal(a, b)) * 16 <= 40_000
    assert any("max_memory" in note for note in tl.report(small).skipped)


def test_the_time_of_the_whole_job_and_of_its_distillation_is_stated_first(capsys):
    tl.compress_model(mlp(), vectors(), effort="thorough")
    err = capsys.readouterr().err
    stated = re.search(r"should take about \d+ s, of which \d+ s for distillation", err)
    assert stated.start() < err.index("Collecting statistics") and "left in all" in err
