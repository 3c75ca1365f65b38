"""A vision transformer, with no calibration."""

import timm
import torch

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


model = timm.create_model("test_vit", img_size=32, depth=2, drop_path_rate=0.2).eval()
x = torch.randn(4, 3, 32, 32)
small = tnlayers.compress_model(model, example_inputs=x, keep_params=0.8, formats="lowrank")
assert size(small) <= 0.8 * size(model) and small(x).shape == model(x).shape
assert tnlayers.report(small).calibration["source"] == "synthetic images"
