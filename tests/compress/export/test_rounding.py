"""Rounding factors to int8's grid."""

import torch
from torch import nn

import tnlayers as tl
from tests.helpers import error
from tnlayers.compress._export._rounding import rounded, with_rounded_factors


def test_rounding_lands_on_the_quantizers_grid_and_beats_the_nearest_values():
    x = torch.randn(4000, 6) @ torch.randn(6, 24) + 0.1 * torch.randn(4000, 24)
    weight = torch.randn(16, 24)
    step = weight.abs().amax(1, keepdim=True) / 64
    ours, nearest = rounded(weight, x.T @ x, 64), (weight / step).round() * step
    torch.testing.assert_close(ours.abs().amax(1), weight.abs().amax(1))
    torch.testing.assert_close(ours / step, (ours / step).round(), rtol=0, atol=1e-3)
    assert error(x @ ours.T, x @ weight.T) < 0.6 * error(x @ nearest.T, x @ weight.T)


@torch.no_grad()
def test_rounding_changes_a_copy_of_the_model():
    model, x = nn.Sequential(tl.CPConv2d(8, 8, 3, rank=16)), torch.randn(4, 8, 12, 12)
    expected = model(x)
    assert 0 < error(with_rounded_factors(model, [x], 64)(x), expected) < 0.03
    assert torch.equal(model(x), expected)
