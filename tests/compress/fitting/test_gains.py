"""Gain correction, which a model that gets no error compensation has in its place."""

import pytest
import torch
from torch import nn

from tests.compress.analysis.test_residual import Block
from tests.helpers import compress, error, same_weights
from tnlayers.compress._fitting import _gains
from tnlayers.compress._steps import _fit, _retry


def deep():
    return nn.Sequential(nn.Linear(16, 16), *(Block(norm_first=True) for _ in range(4))).eval()


def uncorrected(monkeypatch, model, x, **options):
    with monkeypatch.context() as patch:
        patch.setattr(_fit, "find_gains", lambda *args: [])
        return compress(model, x, **options)


def weaken_fits(monkeypatch):
    monkeypatch.setattr(_retry, "_POOR", 0)  # No other plan is to be tried in their place.
    """Make all fits lean the same way, by a known amount."""
    fit_layers = _fit.fit_layers

    def weakened(*args):
        fitted = fit_layers(*args)
        for layer, task in args[0].items():
            task.form.gain_parameter(fitted.stand_ins[layer]).mul_(0.8)
        return fitted

    monkeypatch.setattr(_fit, "fit_layers", weakened)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("formats", [["lowrank"], ["skeleton"], ["narrow"]])
@torch.no_grad()
def test_it_mends_fits_that_lean_one_way_and_changes_only_their_scale(formats, dtype, monkeypatch):
    model, x, fresh = deep().to(dtype), *torch.randn(2, 4000, 16, dtype=dtype)
    options = {"keep_params": 0.9, "formats": formats, "exclude": "0"}
    weaken_fits(monkeypatch)
    plain, small = uncorrected(monkeypatch, model, x, **options), compress(model, x, **options)
    assert error(small(fresh), model(fresh)) < 0.9 * error(plain(fresh), model(fresh))
    assert same_weights(small[0], model[0])
    for (name, ours), theirs in zip(small.named_parameters(), plain.parameters(), strict=True):
        if name.endswith("bias"):
            assert torch.equal(ours, theirs)
        else:
            assert error(ours.float() / ours.norm(), theirs.float() / theirs.norm()) < 0.01


def test_gains_that_do_harm_on_held_out_calibration_are_dropped(monkeypatch):
    model, x, asked = deep(), torch.randn(2000, 16), []

    def harmful(model, batches, stand_ins, layers):
        asked.extend(layers)
        return [1.3] * len(layers)

    monkeypatch.setattr(_gains, "_descend", harmful)
    small = compress(model, x, keep_params=0.7)
    assert asked and same_weights(small, uncorrected(monkeypatch, model, x, keep_params=0.7))


def test_a_second_run_that_resumes_does_not_search_again(monkeypatch, tmp_path):
    model, x = deep(), torch.randn(2000, 16)
    weaken_fits(monkeypatch)
    first = compress(model, x, keep_params=0.9, resume=tmp_path)
    monkeypatch.setattr(_gains, "_descend", None)
    assert same_weights(first, compress(model, x, keep_params=0.9, resume=tmp_path))
    assert not same_weights(first, uncorrected(monkeypatch, model, x, keep_params=0.9))
