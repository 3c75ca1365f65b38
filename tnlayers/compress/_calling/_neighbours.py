"""How much of a search by embeddings stays as it was."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F

NEAREST = 10
_LEAST_SAMPLES, _MOST_SAMPLES = 3 * NEAREST, 2048
_LEAST_FEATURES = 16


def embeddings_in(rows: Sequence[torch.Tensor], batch: Any, samples: int) -> torch.Tensor | None:
    """One vector a sample, from a result of `Outputs.rows`; a text's is the mean of its tokens'."""
    if not rows or rows[0].shape[1] < _LEAST_FEATURES:
        return None
    if len(rows[0]) == samples:
        return rows[0].cpu()
    mask = batch.get("attention_mask") if isinstance(batch, Mapping) else None
    if isinstance(mask, torch.Tensor) and mask.dim() == 2 and mask.count_nonzero() == len(rows[0]):
        texts = rows[0].split(mask.count_nonzero(1).tolist())
        return torch.stack([own.sum(0) / max(len(own), 1) for own in texts]).cpu()
    return next((own.cpu() for own in rows[1:] if len(own) == samples), None)


def _nearest(queries: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
    cosines = F.normalize(queries.float()) @ F.normalize(index.float()).T
    return cosines.fill_diagonal_(-torch.inf).topk(NEAREST).indices


def neighbours_kept(pairs: Sequence[tuple[Any, Any]]) -> float | None:
    """The share of each sample's nearest that are still found, in an index of the dense vectors.

    Each pair holds a batch's dense vectors, and the other model's.
    """
    if any(a is None or b is None or a.shape != b.shape for a, b in pairs):
        return None
    if len({a.shape[1] for a, _ in pairs}) != 1 or sum(len(a) for a, _ in pairs) < _LEAST_SAMPLES:
        return None
    index, queries = (torch.cat(own)[:_MOST_SAMPLES] for own in zip(*pairs, strict=True))
    dense, other = _nearest(index, index), _nearest(queries, index)
    return float((dense[:, :, None] == other[:, None]).any(2).float().mean())
