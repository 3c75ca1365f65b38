"""A bfloat16 model stays one, through a save and a pickle."""

import torch
from torch import nn

import tnlayers

model = nn.Sequential(nn.Linear(32, 96), nn.ReLU(), nn.Linear(96, 96), nn.ReLU(), nn.Linear(96, 8))

model, x = model.bfloat16(), torch.randn(256, 32).bfloat16()
small = tnlayers.compress_model(model, [x])
tnlayers.save(small, "small")
torch.save(small, "small.pt")
for again in (tnlayers.load("small"), torch.load("small.pt", weights_only=False)):
    assert again(x).dtype == torch.bfloat16 and torch.equal(again(x), small(x))
