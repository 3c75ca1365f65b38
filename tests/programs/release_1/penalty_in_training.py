"""A forward that reads its weights for a penalty, in training alone."""

import torch
from torch import nn

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.backbone = nn.Sequential(nn.Linear(24, 64), nn.GELU(), nn.Linear(64, 64))
        self.head = nn.Sequential(nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 5))

    def forward(self, x):
        y = self.head(self.backbone(x))
        if not self.training:
            return y
        return y, self.backbone[2].weight.square().sum() + self.head[0].weight.square().sum()


model, x = Net().eval(), torch.randn(256, 24)
small = tnlayers.compress_model(model, [x], keep_params=0.4)
assert size(small) < size(model)
tnlayers.save(small, "small")
assert torch.equal(tnlayers.load("small", model=Net())(x), small(x))
y, penalty = small.train()(x)
(y.sum() + penalty).backward()
