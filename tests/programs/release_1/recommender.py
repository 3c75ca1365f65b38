"""Bags of ids, and one probability."""

import torch
from torch import nn

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.bags = nn.EmbeddingBag(600, 16, mode="sum")
        self.top = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 1))

    def forward(self, ids):
        return self.top(self.bags(ids)).sigmoid()[:, 0]


model, x = Net().eval(), torch.randint(600, (256, 4))
small = tnlayers.compress_model(model, [x], keep_params=0.7)
assert size(small) < size(model)
tnlayers.save(small, "small")
assert torch.equal(tnlayers.load("small", model=Net())(x), small(x))
