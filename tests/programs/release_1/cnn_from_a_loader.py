"""Compress a convolutional network in place, and go on training it."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


model = nn.Sequential(
    nn.Conv2d(3, 16, 3),
    nn.BatchNorm2d(16),
    nn.ReLU(),
    nn.Dropout2d(0.1),
    nn.Conv2d(16, 32, 3),
    nn.ReLU(),
    nn.AdaptiveAvgPool2d(1),
    nn.Flatten(),
    nn.Linear(32, 4),
)
loader = DataLoader(
    TensorDataset(torch.randn(64, 3, 8, 8), torch.randint(4, (64,))), 16, shuffle=True
)
before = size(model)
assert tnlayers.compress_model(model, loader, keep_macs=0.5, inplace=True) is model
assert model.training and size(model) < before
optimizer = torch.optim.SGD(model.parameters(), 0.01)
for x, y in loader:
    nn.functional.cross_entropy(model(x), y).backward()
    optimizer.step()
assert all(p.grad.isfinite().all() for p in model.parameters())
