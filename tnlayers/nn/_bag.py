"""A factorized replacement for `nn.EmbeddingBag`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.fx import Proxy

from tnlayers.nn._base import Rank
from tnlayers.nn._embedding import TrainTable
from tnlayers.nn._machinery._graphs import as_one_node


class TTEmbeddingBag(TrainTable):
    """Sums, means or maxima over bags of rows of a `TTEmbedding`'s table (Yin et al., 2021).

    It takes the arguments of `nn.EmbeddingBag`, and then those of `TTEmbedding`.

    >>> bags = TTEmbeddingBag(10_000_000, 32, mode="sum", rank=8)
    >>> bags(torch.tensor([5, 9, 2, 6]), offsets=torch.tensor([0, 3])).shape
    torch.Size([2, 32])
    """

    dense_type = nn.EmbeddingBag

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        max_norm: float | None = None,
        norm_type: float = 2.0,
        scale_grad_by_freq: bool = False,
        mode: str = "mean",
        sparse: bool = False,
        _weight: torch.Tensor | None = None,
        include_last_offset: bool = False,
        padding_idx: int | None = None,
        device: Any = None,
        dtype: Any = None,
        *,
        rank: Rank,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
    ) -> None:
        if mode not in ("sum", "mean", "max"):
            raise ValueError(f"mode must be 'sum', 'mean' or 'max', got {mode!r}")
        if mode == "max" and scale_grad_by_freq:
            raise ValueError("mode='max' does not take scale_grad_by_freq, as in nn.EmbeddingBag")
        settings = (padding_idx, max_norm, norm_type, scale_grad_by_freq, sparse, _weight, False)
        options: dict[str, Any] = {"rank": rank, "in_shape": in_shape, "out_shape": out_shape}
        super().__init__(num_embeddings, embedding_dim, *settings, device, dtype, **options)
        self.mode, self.include_last_offset = mode, include_last_offset

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        own = {"mode": layer.mode, "include_last_offset": layer.include_last_offset}
        return super()._arguments(layer) | own

    def forward(
        self,
        input: torch.Tensor,
        offsets: torch.Tensor | None = None,
        per_sample_weights: torch.Tensor | None = None,
    ) -> torch.Tensor:
        if isinstance(input, Proxy):
            return as_one_node(self, input, offsets, per_sample_weights)
        weights, closed = per_sample_weights, self.include_last_offset
        if weights is not None and self.mode != "sum":
            raise NotImplementedError(f"per_sample_weights needs mode='sum', got {self.mode!r}")
        if weights is not None and weights.shape != input.shape:
            raise ValueError(
                f"per_sample_weights has shape {tuple(weights.shape)}, and the input "
                f"{tuple(input.shape)}; they must be equal"
            )
        if input.is_nested:
            input, offsets, closed = input.values(), input.offsets(), True  # type: ignore[attr-defined]
            weights = None if weights is None else weights.values()
        if input.dim() == 2 and offsets is None:
            return self._even_bags(input, weights)
        if input.dim() != 1 or offsets is None:
            raise ValueError(
                "the input must be 2-D without offsets, or 1-D with them; got shape "
                f"{tuple(input.shape)} {'without' if offsets is None else 'with'} offsets"
            )
        # The rows that were looked up are a small table of their own, after one row for padding.
        table = F.pad(self._rows(input), (0, 0, 1, 0))
        places = torch.arange(1, input.shape[0] + 1, device=input.device, dtype=offsets.dtype)
        if self.padding_idx is not None:
            places = torch.where(input == self.padding_idx, 0, places)
        return F.embedding_bag(
            places,
            table,
            offsets,
            mode=self.mode,
            per_sample_weights=weights,
            include_last_offset=closed,
            padding_idx=None if self.padding_idx is None else 0,
        )

    def _even_bags(self, ids: torch.Tensor, weights: torch.Tensor | None) -> torch.Tensor:
        rows = super().forward(ids)
        rows = rows if weights is None else rows * weights[..., None]
        counted = (ids != (-1 if self.padding_idx is None else self.padding_idx))[..., None]
        if self.mode == "max" and ids.shape[1]:
            largest = rows.masked_fill(~counted, -torch.inf).amax(1)
            return torch.where(counted.any(1), largest, 0)
        total = (rows if self.padding_idx is None else rows * counted).sum(1)
        return total if self.mode == "sum" else total / counted.sum(1).clamp_min(1)
