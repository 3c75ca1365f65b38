"""Try two budgets within a memory limit, keeping the work between them."""

import torch
from torch import nn

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


model = nn.Sequential(nn.Linear(32, 96), nn.ReLU(), nn.Linear(96, 96), nn.ReLU(), nn.Linear(96, 8))

data = [torch.randn(64, 32) for _ in range(6)]
options = {"max_memory": "200kB", "resume": "work", "seed": 3, "device": "cpu"}
first, smaller, again = (
    tnlayers.compress_model(model, data, keep_params=keep, **options) for keep in (0.6, 0.4, 0.6)
)
assert size(smaller) < size(first) and torch.equal(first(data[0]), again(data[0]))
