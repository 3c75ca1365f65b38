"""Choose the newer formats by name, and get the dense shapes back."""

import torch
from torch import nn

import tnlayers

model = nn.Sequential(nn.Linear(32, 96), nn.ReLU(), nn.Linear(96, 96), nn.ReLU(), nn.Linear(96, 8))

x = torch.randn(512, 32)
small = tnlayers.compress_model(
    model, x, keep_params=0.6, overrides={"0": ("narrow", 40), "4": ("skeleton", 4)}
)
assert small[0].out_features == 40 and isinstance(small[4], tnlayers.SkeletonLinear)
model.load_state_dict(tnlayers.decompress(small).state_dict())
assert torch.allclose(model(x), small(x), atol=1e-4)
