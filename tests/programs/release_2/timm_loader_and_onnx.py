"""Open a saved model with timm, and export it from the command line."""

import numpy as np
import onnxruntime
import timm
import torch

import tnlayers
from tnlayers.cli import main

model, x = timm.create_model("test_vit", img_size=32, depth=1).eval(), torch.randn(16, 3, 32, 32)
small = tnlayers.compress_model(model, [x], keep_params=0.8, formats=["skeleton", "narrow"])
tnlayers.save(small, "small")
assert torch.equal(timm.create_model("local-dir:small", pretrained=True).eval()(x), small(x))
np.save("images.npy", x.numpy())
assert main(["export", "small", "-o", "small.onnx", "--calibration", "images.npy"]) == 0
(y,) = onnxruntime.InferenceSession("small.onnx").run(None, {"input": x.numpy()})
assert torch.allclose(torch.from_numpy(y), small(x), atol=1e-4)
