"""Say which layers change, and how."""

import torch
from torch import nn

import tnlayers

model = nn.Sequential(nn.Linear(32, 96), nn.ReLU(), nn.Linear(96, 96), nn.ReLU(), nn.Linear(96, 8))

x = torch.randn(256, 32)
small = tnlayers.compress_model(
    model,
    x,
    keep_params=0.7,
    exclude="4",
    formats=["lowrank", "tt"],
    overrides={"0": ("lowrank", 8)},
)
assert isinstance(small[0], tnlayers.LowRankLinear) and small[0].rank == 8
assert torch.equal(small[4].weight, model[4].weight)
try:
    tnlayers.compress_model(model, x, keep_params=0.1, exclude="2")
except tnlayers.BudgetError as error:
    assert isinstance(error, tnlayers.CompressionError | ValueError)
else:
    raise AssertionError("that budget is out of reach")
