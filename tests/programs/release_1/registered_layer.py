"""A layer type of one's own."""

import torch
from torch import nn

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


class Affine(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.matrix = nn.Parameter(torch.randn(inputs, outputs))

    def forward(self, x):
        return x @ self.matrix


def to_standard(layer):
    linear = nn.Linear(*layer.matrix.shape, bias=False)
    linear.weight = nn.Parameter(layer.matrix.T)
    return linear


tnlayers.register_layer(Affine, to_standard)
model = nn.Sequential(Affine(48, 48), nn.ReLU(), Affine(48, 48))
small = tnlayers.compress_model(model, [torch.randn(256, 48)], keep_params=0.5)
assert size(small) <= 0.5 * size(model)
