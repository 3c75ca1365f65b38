"""`sweep`."""

import gc
import json
import tempfile

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.helpers import (
    ConvNet,
    compress,
    error,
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
from tnlayers.compress._steps import _calibrate


def sweep(*args, **options):
    return tl.sweep(*args, progress=False, **options)


def test_each_model_is_that_of_a_call_by_itself_from_one_set_of_statistics(monkeypatch):
    model, x, keeps, calls = mlp(), vectors(), [0.3, 0.7, 0.5], []
    before, collect = snapshot(model), _calibrate.collect_statistics
    monkeypatch.setattr(_calibrate, "collect_statistics", lambda *a: calls.append(1) or collect(*a))
    found = sweep(model, iter(x), keep_params=keeps, metric=params)
    assert len(calls) == 1 and found.budgets == keeps and snapshot(model) == before
    for k, keep in enumerate(keeps):
        small = found.model(k)
        assert same_weights(small, compress(model, iter(x), keep_params=keep))
        assert same_weights(small, found.model(keep))
        assert tl.report(small).budget == {"keep_params": keep}
        assert found.reports[k].metric.after == params(small)


def test_the_table_and_the_picture_show_the_dense_model_beside_the_others():
    model, x = ConvNet().eval(), images()
    found = sweep(
        model, x, keep_macs=torch.tensor([0.75, 0.5]), metric=lambda own: macs(own, x[0][:1])
    )
    dense, *rows = json.loads(json.dumps(found.to_dict()))["rows"]
    assert dense["macs"] == dense["metric"] and dense["params"] == params(model)
    assert all(
        0.95 * own["budget"] - 0.05 <= own["metric"] / dense["macs"] <= own["budget"]
        for own in rows
    )
    assert all(
        word in str(found) for word in ("dense", "keep_macs", "Speed", "Agreement", "Metric")
    )
    drawn = [tuple(point) for line in found.plot().axes[0].lines for point in line.get_xydata()]
    assert sorted(drawn) == sorted((own["params"], own["metric"]) for own in (dense, *rows))


def test_the_models_wait_on_disk_apart_from_the_original_and_go_with_the_sweep(
    monkeypatch, tmp_path
):
    def held():
        gc.collect()
        return sum(own.numel() for own in gc.get_objects() if type(own) is nn.Parameter)

    class Local(nn.Sequential):
        """It cannot be pickled."""

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    model, x = Local(*mlp()), vectors()
    truth, before = model(x[0]).detach(), held()
    found = sweep(model, x, keep_params=[0.9, 0.8, 0.7], exclude="4")
    assert held() - before < 0.1 * params(model)
    for own in (*model.parameters(), *found.model(0).parameters()):
        own.data.zero_()
    assert error(found.model(0)(x[0]), truth) < 0.05
    del found
    gc.collect()
    assert not list(tmp_path.glob("tnlayers-sweep*"))


def test_a_language_model_keeps_its_tie_and_saves(tmp_path):
    found, ids = sweep(gpt(), tokens(), keep_params=[0.7, 0.5], effort="quick"), tokens(1)[0]
    small = found.model(-1)
    assert params(small) == found.reports[1].params.after and "Perplexity" in str(found)
    tl.save(small, tmp_path)
    assert torch.equal(tl.load(tmp_path)(ids).logits, small(ids).logits)


def test_a_budget_out_of_reach_costs_no_other_its_model():
    found = sweep(mlp(), vectors(), keep_params=[0.001, 0.5])
    assert found.reports[0] is None and "keep_params=0.001 is out of reach" in str(found)
    assert params(found.model(1)) <= 0.5 * params(mlp())
    with pytest.raises(tl.BudgetError, match="lowest reachable"):
        found.model(0)
    for k in (2, 0.4, "a"):
        with pytest.raises(tl.CompressionError, match="from 0 to 1"):
            found.model(k)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"keep_params": []}, "must list"),
        ({"keep_params": 0.5}, "must list"),
        ({"keep_params": [0.5] * 300}, "300 of them"),
        ({"keep_params": [0.5, 50]}, "got 50"),
        ({"keep_params": [0.5], "keep_macs": [0.5]}, "one kind"),
        ({"keep_params": [0.0001, 0.001]}, "out of reach"),
        ({"inplace": True}, "inplace"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises((tl.BudgetError, TypeError), match=cause):
        sweep(mlp(), vectors(), **options)
