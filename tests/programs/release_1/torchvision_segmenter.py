"""A torchvision model that returns a dict of maps."""

import torch
import torchvision

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


model = torchvision.models.segmentation.lraspp_mobilenet_v3_large(
    weights_backbone=None, num_classes=3
).eval()
x = torch.randn(4, 3, 32, 32)
small = tnlayers.compress_model(
    model, [x], keep_params=0.98, include="classifier", formats="lowrank"
)
assert size(small) < size(model) and small(x)["out"].shape == (4, 3, 32, 32)
