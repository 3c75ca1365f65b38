"""Tiny models and batches for the device tests."""

import torch
from torch import nn

import tnlayers as tl
from tests.models import llama


def mlp(depth=3, width=64):
    layers = [own for _ in range(depth) for own in (nn.Linear(width, width), nn.GELU())]
    return nn.Sequential(*layers, nn.Linear(width, 10)).eval()


def convnet():
    return nn.Sequential(
        *(nn.Conv2d(3, 16, 3), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 10)),
    ).eval()


def rows(count=8, width=64):
    return list(torch.randn(count, 64, width))


def ids(count=8):
    return list(torch.randint(97, (count, 4, 16)))


def error(model):
    return tl.report(model).output_error


CASES = {
    "mlp": (mlp, rows),
    "convnet": (convnet, lambda: list(torch.randn(8, 8, 3, 12, 12))),
    "llama": (llama, ids),
}
