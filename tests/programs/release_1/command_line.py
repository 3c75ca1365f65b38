"""Compress a folder from the command line, and print its report."""

from pathlib import Path

import torch
import transformers
from PIL import Image

import tnlayers
from tnlayers.cli import main

config = transformers.ViTConfig(
    image_size=16,
    patch_size=8,
    hidden_size=32,
    intermediate_size=64,
    num_hidden_layers=1,
    num_attention_heads=2,
)
transformers.ViTForImageClassification(config).save_pretrained("dense")
transformers.ViTImageProcessor(size={"height": 16, "width": 16}).save_pretrained("dense")
Path("photos").mkdir()
for k in range(12):
    Image.fromarray(torch.randint(256, (20, 20, 3), dtype=torch.uint8).numpy()).save(
        f"photos/{k}.png"
    )
command = "compress dense --keep-params 0.8 --calibration photos --formats lowrank -o small --quiet"
assert main(command.split()) == 0 and main(["report", "small", "--json"]) == 0
assert tnlayers.report(tnlayers.load("small")).params.kept <= 0.8
