"""Fresh views of a few inputs, so that distillation cannot learn them by heart."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F

from tnlayers.compress._calling import is_images
from tnlayers.compress._trees import map_tensors


def random_views(
    images: torch.Tensor, generator: torch.Generator | None, zoom: float = 0.6, mirrors: bool = True
) -> torch.Tensor:
    """A random crop of each image, of at least `zoom` of each side, stretched to full size."""
    draws = torch.rand(3, len(images), 2, generator=generator, device="cpu")
    sides = zoom + (1 - zoom) * (0.75 * draws[0, :, :1] + 0.25 * draws[1])
    centres = (1 - sides) * (2 * draws[2] - 1)
    if mirrors:
        sides[:, 0] *= torch.where(draws[0, :, 1] < 0.5, -1, 1)
    maps = torch.cat([sides.diag_embed(), centres[..., None]], 2).to(images.device)
    with torch.autocast(images.device.type, enabled=False):
        grid = F.affine_grid(maps, list(images.shape), align_corners=False)
        crops = F.grid_sample(images.float(), grid, "bicubic", "reflection", align_corners=False)
    return torch.empty_like(images).copy_(crops)


def augmented(batch: Any, generator: torch.Generator) -> Any:
    """Random views of a batch that holds nothing but images; any other batch as it is."""
    if not is_images(batch):
        return batch
    return map_tensors(lambda images: random_views(images, generator), batch)
