"""`metric=` and `min_metric=`."""

import numpy as np
import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.helpers import compress, error, mlp, params, same_weights, snapshot, tokens
from tests.models import llama


@pytest.fixture
def task():
    model, x, fresh = mlp((32, 64, 32)), torch.randn(1000, 32), torch.randn(300, 32)
    truth = model(fresh).detach()
    return model, x, lambda own: -error(own(fresh), truth)


def test_with_a_budget_the_report_has_the_metric_and_the_model_is_the_same(task, tmp_path):
    model, x, metric = task
    small = compress(model, x, keep_params=0.6, metric=lambda own: metric(own) + 0 * torch.rand(1))
    found = tl.report(small)
    assert found.metric.before == 0 and found.metric.after == pytest.approx(metric(small))
    assert "Your metric: " in str(found) and same_weights(
        small, compress(model, x, keep_params=0.6)
    )
    tl.save(small, tmp_path)
    assert tl.report(tl.load(tmp_path, model=mlp((32, 64, 32)))).metric == found.metric


@pytest.mark.parametrize("has_data", [True, False])
def test_a_floor_gives_the_smallest_model_that_was_seen_to_reach_it(task, has_data):
    model, x, metric = task
    seen = {}

    def noted(own):
        return seen.setdefault(params(own), metric(own))

    data = x if has_data else None
    small = compress(model, data, metric=noted, min_metric=-0.3)
    assert metric(small) >= -0.3 and len(seen) <= 1 + 6
    assert params(small) == min(size for size, value in seen.items() if value >= -0.3)
    assert tl.report(small).budget == {"min_metric": -0.3}
    assert metric(compress(model, data, keep_params=0.85 * tl.report(small).params.kept)) < -0.3


def test_a_floor_out_of_reach_gives_the_best_value_found(task):
    model, x, metric = task
    values = []
    with pytest.raises(tl.BudgetError, match="min_metric=1 is out of reach") as caught:
        compress(
            model, x, metric=lambda own: values.append(metric(own)) or values[-1], min_metric=1
        )
    assert f"has {max(values[1:]):.4g} with" in str(caught.value)


@pytest.mark.parametrize("call", [1, 2])
@pytest.mark.parametrize(
    "fault", [KeyError("mine"), RuntimeError("out of memory"), tl.BudgetError("x")]
)
def test_an_exception_in_the_metric_passes_through(task, call, fault):
    (model, x, _), calls = task, []
    before = snapshot(model)

    def metric(own):
        calls.append(own)
        if len(calls) == call:
            raise fault
        return 1

    with pytest.raises(type(fault)) as caught:
        compress(model, x, metric=metric, min_metric=0, inplace=True)
    assert caught.value is fault and snapshot(model) == before


def test_a_metric_may_train_and_cast_the_model_that_it_gets(task):
    model, x, _ = task
    before = snapshot(model.train())

    def metric(own):
        assert not own.training
        own(x).square().mean().backward()
        torch.optim.SGD(own.parameters(), 1.0).step()
        return np.float32(params(own.double()))

    small = compress(model, x, keep_params=0.6, metric=metric)
    assert snapshot(model) == before and same_weights(small, compress(model, x, keep_params=0.6))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"min_metric": 0.5}, "needs metric="),
        ({"metric": "accuracy"}, "must be a function"),
        ({"metric": lambda own: {"auc": 1}}, "returned a dict"),
        ({"metric": lambda own: torch.ones(3)}, r"shape \(3,\)"),
        ({"metric": lambda own: float("nan")}, "nan for the dense model"),
        ({"metric": params, "min_metric": float("nan")}, "a number; got nan"),
        ({"metric": params, "min_metric": 1, "keep_macs": 0.5}, "or keep_macs, not both"),
        ({"metric": params, "min_metric": 1, "min_agreement": 0.5}, "or min_metric, not both"),
    ],
)
def test_bad_arguments_are_named_before_the_calibration_is_read(options, cause):
    with pytest.raises(tl.CompressionError, match=cause):
        compress(mlp(), (1 / 0 for _ in range(1)), **options)


@pytest.mark.slow
def test_in_a_runtime_a_floor_lowers_the_time():
    model, x = nn.Sequential(nn.Linear(512, 512), nn.Linear(512, 512)), torch.randn(2048, 512)
    model[0].weight.data = torch.randn(512, 8) @ torch.randn(8, 512)
    truth = model(x).detach()
    small = compress(
        model,
        x.split(256),
        metric=lambda own: -error(own(x), truth),
        min_metric=-0.01,
        runtime="onnx",
    )
    found = tl.report(small)
    assert found.curve.resource == "latency" and found.runtime is not None
    assert error(small(x), truth) <= 0.01 and found.macs.kept < 0.5


def test_a_stock_model_reaches_a_floor_with_no_word_of_a_budget():
    small = compress(llama(), tokens(), stock=True, metric=lambda own: 1, min_metric=1)
    assert params(small) < 0.7 * params(llama()) and small.config != llama().config
    assert not any("its budget" in own for own in tl.report(small).warnings)
