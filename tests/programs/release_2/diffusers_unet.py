"""A denoiser, with its time steps, through the loader of diffusers."""

import diffusers
import torch

import tnlayers

model = diffusers.UNet2DModel(
    8,
    block_out_channels=(16, 16),
    layers_per_block=1,
    norm_num_groups=4,
    down_block_types=("DownBlock2D",) * 2,
    up_block_types=("UpBlock2D",) * 2,
).eval()
batch = {"sample": torch.randn(8, 3, 8, 8), "timestep": torch.randint(1000, (8,))}
small = tnlayers.compress_model(model, [batch], keep_params=0.8, formats="lowrank")
small.save_pretrained("small")
again = diffusers.UNet2DModel.from_pretrained("small")
assert torch.allclose(again(**batch).sample, small(**batch).sample, atol=1e-5)
