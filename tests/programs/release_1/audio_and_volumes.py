"""Convolutions over one axis and over three."""

import torch
from torch import nn

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.lines = nn.Sequential(
            nn.Conv1d(2, 24, 5, padding="same"),
            nn.ReLU(),
            nn.Conv1d(24, 16, 3, padding=2, dilation=2),
        )
        self.volume = nn.Conv3d(16, 8, 3, padding=1)

    def forward(self, x):
        return self.volume(self.lines(x).unflatten(2, (2, 4, 4)))


model, x = Net().eval(), torch.randn(16, 2, 32)
small = tnlayers.compress_model(model, [x], keep_params=0.7)
assert size(small) < size(model)
tnlayers.save(small, "small")
assert torch.equal(tnlayers.load("small", model=Net())(x), small(x))
