"""Tight budgets, where whole plans are fitted and measured."""

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import tnlayers as tl
from tests.helpers import compress, mlp, params, vectors
from tnlayers.compress._steps import _retry


@pytest.fixture(scope="module")
def digits():
    torch.manual_seed(5)
    x, y = map(torch.as_tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(y))
    x, y = x[order].float().view(-1, 1, 8, 8) / 16, y[order]
    model = nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 32, 3, padding=1), nn.ReLU()),
        *(nn.MaxPool2d(2), nn.Flatten(), nn.Linear(512, 64), nn.ReLU(), nn.Linear(64, 10)),
    )
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for batch in torch.randint(1200, (400, 64)):
        optimizer.zero_grad()
        F.cross_entropy(model(x[batch]), y[batch]).backward()
        optimizer.step()
    return model.eval(), x[:1200], lambda own: (own(x[1200:]).argmax(1) == y[1200:]).float().mean()


@pytest.mark.slow
@pytest.mark.parametrize("keep", [0.04, 0.05, 0.1])
def test_ten_classes_are_not_squeezed_through_two_units(digits, keep):
    model, x, accuracy = digits
    small = compress(model, x, keep_params=keep)
    assert accuracy(small) > 0.88 and params(small) <= keep * params(model)
    assert any("whole plans were measured" in note for note in tl.report(small).skipped)


def test_a_plan_that_is_good_is_fitted_once(monkeypatch):
    calls, fit_plan = [], _retry.fit_plan
    monkeypatch.setattr(_retry, "fit_plan", lambda *args: calls.append(1) or fit_plan(*args))
    compress(mlp(), vectors(), keep_params=0.6)
    assert len(calls) == 1


@pytest.mark.parametrize(("ruined", "fits"), [(0.0, 1), (0.99, 3)])
def test_if_fits_are_dear_only_a_ruined_plan_gets_two_more(digits, ruined, fits, monkeypatch):
    calls, fit_plan = [], _retry.fit_plan
    monkeypatch.setattr(_retry, "fit_plan", lambda *args: calls.append(1) or fit_plan(*args))
    for name, value in {"_MOST_MACS": 0, "_FAR_WORSE": 0, "_RUINED": ruined}.items():
        monkeypatch.setattr(_retry, name, value)
    small = compress(*digits[:2], keep_params=0.04, formats=["lowrank", "narrow"])
    assert len(calls) == fits and params(small) <= 0.04 * params(digits[0])
