"""The estimated losses of the formats."""

import torch
from torch import nn

import tnlayers as tl
from tests.helpers import (
    compress,
)
from tnlayers.compress._steps import _search


def convolutions():
    layers = [tl.CPConv2d(32, 32, 3, padding=1, rank=24).to_dense() for _ in range(3)]
    return nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])


def test_no_format_is_estimated_below_the_best_matrix_of_its_rank(monkeypatch):
    found, estimate = [], _search.estimate_losses
    monkeypatch.setattr(
        _search, "estimate_losses", lambda *args: found.append(estimate(*args)) or found[0]
    )
    compress(convolutions(), torch.randn(64, 32, 6, 6), keep_params=0.5)
    for own in found[0].values():
        losses = {choice.name: cost for choice, cost in own.losses.items()}
        assert all(losses[f"cp-{r}"] >= losses[f"lowrank-{r}"] for r in (1, 2, 4, 8))
