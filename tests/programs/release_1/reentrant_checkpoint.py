"""A forward that checkpoints a part, in the reentrant way."""

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.backbone = nn.Sequential(nn.Linear(24, 64), nn.GELU(), nn.Linear(64, 64))
        self.head = nn.Sequential(nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 5))

    def forward(self, x):
        return self.head(checkpoint(self.backbone, x, use_reentrant=True))


model, x = Net().eval(), torch.randn(256, 24)
small = tnlayers.compress_model(model, [x], keep_params=0.7)
assert size(small) < size(model)
tnlayers.save(small, "small")
assert torch.equal(tnlayers.load("small", model=Net())(x), small(x))
