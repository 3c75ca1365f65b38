"""A timm model, from its folder alone."""

import timm
import torch

import tnlayers

model, x = timm.create_model("test_resnet", num_classes=6).eval(), torch.randn(24, 3, 32, 32)
small = tnlayers.compress_model(model, [x], keep_macs=0.7, formats=["lowrank"])
tnlayers.save(small, "small")
again = tnlayers.load("small")
assert torch.equal(again(x), small(x)) and again.forward_features(x).dim() == 4
