"""Decompose, compute, round and cross-approximate."""

import torch

from tnlayers import core as tn

dense = tn.randn(6, 7, 8, ranks_tt=2).torch()
t = tn.Tensor(dense, ranks_tt=2)
twice = tn.round(t + t, eps=1e-5)
assert torch.allclose(twice.torch(), 2 * dense, atol=1e-3) and max(twice.ranks_tt) == 2
assert torch.allclose(tn.norm(t), dense.norm()) and torch.allclose(
    t[1, :, 2].torch(), dense[1, :, 2], atol=1e-4
)
grid = torch.linspace(1, 2, 8)
summed = tn.cross(function=lambda x, y, z: x + y + z, domain=[grid] * 3)
assert abs(float(summed[7, 7, 0]) - 5) < 1e-3
