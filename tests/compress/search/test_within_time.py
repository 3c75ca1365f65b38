"""`keep_latency`, on a clock that only layers move."""

import dataclasses
import time

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.compress.methods.test_factorize import convolutions
from tests.helpers import compress, factorized
from tnlayers.compress._costs._layer_times import LayerTimes
from tnlayers.compress._search import _trials
from tnlayers.compress._steps import _calibrate, _search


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
    def halved(self, layer, choice, priced=LayerTimes.priced):
        own = priced(self, layer, choice)
        cost = own.cost._replace(latency=own.cost.latency // (2 if own.form else 1))
        return dataclasses.replace(own, cost=cost)

    monkeypatch.setattr(LayerTimes, "priced", halved)
    model, x = convolutions(), torch.randn(64, 32, 6, 6)
    assert 0.5 <= clock(compress(model, x, keep_latency=0.6), x) / clock(model, x) <= 0.6


def test_choices_that_only_the_moved_budget_takes_are_tried_too(clock, monkeypatch):
    tried, measure = [], _trials.Trials._measure
    monkeypatch.setattr(_trials, "_FAR", 0.01)
    monkeypatch.setattr(
        _trials.Trials, "_measure", lambda self, own: tried.extend(own) or measure(self, own)
    )

    def moved(budget, lowest, choose, _):
        return choose(dataclasses.replace(budget, keep=0.4))

    monkeypatch.setattr(_search, "choose_within_time", moved)
    small = compress(convolutions(), torch.randn(64, 32, 6, 6), keep_latency=0.8, formats="lowrank")
    ranks = {(name, layer.rank) for name, layer in factorized(small).items()}
    assert ranks and ranks <= {(layer.name, choice.level) for layer, choice in tried}


def test_a_time_out_of_reach_fails_before_the_long_work(clock, monkeypatch):
    monkeypatch.setattr(_calibrate, "collect_statistics", None)
    with pytest.raises(tl.BudgetError, match=r"0\.1\d of the time.* on this device and input"):
        compress(convolutions(), torch.randn(8, 32, 6, 6), keep_latency=0.1, formats="lowrank")
