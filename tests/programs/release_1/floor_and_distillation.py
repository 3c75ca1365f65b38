"""Ask for a quality in place of a size, and distil."""

import torch
from torch import nn

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


model = nn.Sequential(nn.Linear(32, 96), nn.ReLU(), nn.Linear(96, 96), nn.ReLU(), nn.Linear(96, 8))

data = torch.randn(1024, 32).split(64)
small = tnlayers.compress_model(model, data, min_agreement=0.8)
assert tnlayers.report(small).agreement >= 0.8 and size(small) < size(model)
taught = tnlayers.report(tnlayers.compress_model(model, data, distill_steps=5)).distillation
assert taught["divergence_after"] <= taught["divergence_before"]
