"""Fresh views of a few inputs, so that distillation cannot learn them by heart."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F

from tnlayers.compress._calling import is_images, is_tokens
from tnlayers.compress._libraries import takes_tokens, writes_text
from tnlayers.compress._trees import map_tensors

_REPLACED = 0.08  # of a text's tokens
_OF_A_TEXT = {"input_ids", "attention_mask", "token_type_ids"}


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


def with_random_tokens(ids: torch.Tensor, model: Any, generator: torch.Generator) -> torch.Tensor:
    """Some tokens make way for any of the vocabulary, most of which no calibration holds.

    Those that give a text its frame are neither replaced nor drawn: the ones that the config names,
    and the ones that every text of the batch has.
    """
    settings = vars(model.config).items()
    named = (own for key, own in settings if key.endswith("token_id") and type(own) is int)
    first = ids[0].cpu()
    in_all = (ids.cpu()[:, :, None] == first).any(1).all(0)
    frame = torch.cat([first[in_all], first.new_tensor([0, *named])]).to(ids.device)
    count = model.get_input_embeddings().num_embeddings
    drawn = torch.randint(count, ids.shape, generator=generator, device="cpu").to(ids)
    chosen = torch.rand(ids.shape, generator=generator, device="cpu").to(ids.device) < _REPLACED
    return torch.where(chosen & ~torch.isin(ids, frame) & ~torch.isin(drawn, frame), drawn, ids)


def augmented(batch: Any, model: Any, generator: torch.Generator) -> Any:
    """Random views of images, or of the texts of an encoder `model`; any other batch as it is."""
    if is_images(batch):
        return map_tensors(lambda images: random_views(images, generator), batch)
    is_text = isinstance(batch, Mapping) and "input_ids" in batch and batch.keys() <= _OF_A_TEXT
    if not is_text or not takes_tokens(model) or writes_text(model) or not is_tokens(batch):
        return batch
    return {**batch, "input_ids": with_random_tokens(batch["input_ids"], model, generator)}
