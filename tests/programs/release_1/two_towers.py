"""A model that takes keywords and returns a dict, through forward=."""

import torch
from torch import nn

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


towers = nn.ModuleDict(
    {
        side: nn.Sequential(nn.Linear(20, 64), nn.Tanh(), nn.Linear(64, 32))
        for side in ("query", "item")
    }
)
data = [
    {"query": torch.randn(32, 20), "item": torch.randn(32, 20), "name": ["a"] * 32}
    for _ in range(6)
]


def embed(model, batch):
    return {side: tower(batch[side]) for side, tower in model.items()}


small = tnlayers.compress_model(towers, data, forward=embed, keep_params=0.7)
assert size(small) <= 0.7 * size(towers) and embed(small, data[0])["item"].shape == (32, 32)
assert tnlayers.report(small).agreement_measure == "cosine"
