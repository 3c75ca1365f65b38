"""Attribution, which corrects a pre-norm network's estimates by the loss of a whole plan."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import tnlayers
from tests.compress.analysis.test_residual import Block
from tests.helpers import compress, error, params
from tnlayers.compress._search import _attribution, _estimate, _trials
from tnlayers.compress._statistics import _collect
from tnlayers.compress._steps import _fit


def network(depth=6):
    return nn.Sequential(*(Block(norm_first=True) for _ in range(depth))).eval()


def spy_on(monkeypatch, owner, name):
    """The arguments and the result of each call."""
    calls, original = [], getattr(owner, name)

    def spy(*args):
        calls.append((args, original(*args)))
        return calls[-1][1]

    monkeypatch.setattr(owner, name, spy)
    return calls


@torch.no_grad()
def test_a_part_is_half_the_slope_of_the_loss_in_the_size_of_its_error(monkeypatch):
    model, calls = network(3).double(), spy_on(monkeypatch, _attribution, "batch_parts")
    compress(model, torch.randn(4000, 16, dtype=torch.float64), keep_params=0.5)
    (_, changes, _, x), (rows, parts) = calls[0]
    stand_ins = {layer.name: own for change in changes for layer, own in change.items()}

    def loss(scaled, factor):
        changed = copy.deepcopy(model)
        for name, own in stand_ins.items():
            size = factor if name == scaled else 1.0
            changed.get_submodule(name).register_forward_hook(
                lambda _, args, y, own=own, size=size: y.lerp(own(*args), size)
            )
        return float((changed(x) - model(x)).square().mean(1).sum())

    slopes = [(loss(name, 1 + 1e-6) - loss(name, 1 - 1e-6)) / 2e-6 for name in stand_ins]
    assert rows == len(x) and len(slopes) > 2
    assert [2 * sum(own) for own in parts] == pytest.approx(slopes, rel=1e-3)


@torch.no_grad()
def test_blocks_whose_estimates_are_far_too_low_get_their_share_of_the_budget(monkeypatch):
    model, x, build = network(), torch.randn(6000, 16), _estimate.Estimate.__init__

    def understated(self, layer, *args):
        build(self, layer, *args)
        if layer.name.startswith(("0.", "1.")):
            self.losses = {choice: loss / 10 for choice, loss in self.losses.items()}

    def result():
        small = compress(model, x[:5000], keep_params=0.6)
        return params(small[:2]), error(small(x[5000:]), model(x[5000:]))

    _, right = result()
    monkeypatch.setattr(_estimate.Estimate, "__init__", understated)
    kept, corrected = result()
    monkeypatch.setattr(_trials.Trials, "plan", lambda self, choose: choose(self.losses))
    starved, uncorrected = result()
    assert kept > 1.5 * starved
    assert corrected - right < 0.3 * (uncorrected - right)


@pytest.mark.parametrize("samples", [64, 20_000])
def test_no_input_that_was_fitted_on_is_used(samples, monkeypatch):
    fitted = spy_on(monkeypatch, _collect, "_with_gradients")
    used = spy_on(monkeypatch, _attribution, "batch_parts")
    compress(network(), torch.randn(samples, 16), keep_params=0.5)
    seen = set(map(tuple, torch.cat(fitted[0][0][1]).tolist()))
    rows = [tuple(row) for args, _ in used for row in args[-1].tolist()]
    assert rows and seen.isdisjoint(rows)
    assert (len(set(rows)) == len(rows)) == (samples > 64)  # Too few are read again.


def test_without_gradients_the_layers_are_tried(monkeypatch):
    monkeypatch.setattr(_fit, "find_gains", lambda *args: [])
    model, x = network(), torch.randn(600, 16)
    tried = spy_on(monkeypatch, _trials.Trials, "_measure")
    compress(model, x, keep_params=0.5)
    assert len(tried) < 4
    compress(model, x, keep_params=0.5, forward=lambda m, x: torch.from_numpy(m(x).numpy()))
    assert len({layer.name for (_, trial), _ in tried for layer, _ in trial}) == 12


def test_a_change_that_causes_much_of_the_loss_is_left_to_a_trial(monkeypatch):
    model = nn.Sequential(network(), nn.Linear(16, 500)).eval()
    tried = spy_on(monkeypatch, _trials.Trials, "_measure")
    followed = spy_on(monkeypatch, _attribution.Attribution, "follow")
    compress(model, torch.randn(2000, 16), keep_params=0.5, formats="lowrank")
    assert [layer.name for (_, trial), _ in tried for layer, _ in trial] == ["1"]
    scales = {layer.name: own for (layer, _), own in followed[-1][0][0]._log_scales.items()}
    assert "1" not in scales and any(scales.values())


@given(st.floats(-5, 20), st.floats(0, 50))
def test_a_part_that_may_be_chance_moves_an_estimate_less(loss, standard_error):
    sure, unsure = (_attribution.LossPart(loss, own).factor(2.0) for own in (0, standard_error))
    assert sure == pytest.approx(min(max(loss / 2, 0.15), 8))
    assert min(sure, 1) - 1e-9 <= unsure <= max(sure, 1) + 1e-9
    assert _attribution.LossPart(loss, 1e4).factor(2.0) == pytest.approx(1, abs=0.01)


def test_where_branches_may_go_every_choice_is_measured_alone(monkeypatch):
    attributed = spy_on(monkeypatch, _attribution, "batch_parts")
    tried = spy_on(monkeypatch, _trials.Trials, "_measure")
    model, x = network(12), torch.randn(2000, 16)
    small = compress(model, x, keep_params=0.6, formats=["lowrank", "branches"])
    formats = {choice.format for (_, trial), _ in tried for _, choice in trial}
    assert formats == {"lowrank", "branches"} and not attributed
    # So no calibration is read for attribution, and no time is forecast for it.
    assert tnlayers.report(small).to_dict()["policy"]["attribution_rounds"] == 0
