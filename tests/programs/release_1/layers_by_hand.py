"""Build with factorized layers, convert a dense one, and truncate it."""

import torch
from torch import nn

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


model = nn.Sequential(
    tnlayers.TuckerEmbedding(100, 24, rank=4),
    tnlayers.TTLinear(24, 36, rank=3),
    nn.ReLU(),
    tnlayers.CPLinear(36, 8, rank=4),
    tnlayers.TRLinear(8, 8, rank=2),
)
model(torch.randint(100, (4, 5))).sum().backward()
assert all(p.grad is not None for p in model.parameters())
dense, x = nn.Conv2d(8, 8, 3, padding=1), torch.randn(2, 8, 6, 6)
layer = tnlayers.TuckerConv2d.from_dense(dense, rank=8)
assert torch.allclose(layer(x), dense(x), atol=1e-3) and layer.weight.shape == dense.weight.shape
assert size(layer.truncate(rank=3)) < size(dense)
assert torch.allclose(layer.to_dense()(x), layer(x), atol=1e-4)
