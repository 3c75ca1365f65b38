"""Factorized replacements for `nn.EmbeddingBag`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.fx import Proxy

from tnlayers.nn._base import Rank
from tnlayers.nn._embedding import LowRankTable, TrainTable
from tnlayers.nn._embedding_base import FactorizedEmbedding
from tnlayers.nn._machinery._chunks import is_plain_inference
from tnlayers.nn._machinery._graphs import as_one_node

_Optional = torch.Tensor | None


class _Bag(FactorizedEmbedding):
    """Sums, means or maxima over bags of a format's rows."""

    dense_type = nn.EmbeddingBag

    def _set_pooling(self, mode: str, include_last_offset: bool) -> None:
        if mode not in ("sum", "mean", "max"):
            raise ValueError(f"mode must be 'sum', 'mean' or 'max', got {mode!r}")
        if mode == "max" and self.scale_grad_by_freq:
            raise ValueError("mode='max' does not take scale_grad_by_freq, as in nn.EmbeddingBag")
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
        if input.dim() != (2 if offsets is None else 1):
            raise ValueError(
                "the input must be 2-D without offsets, or 1-D with them; got shape "
                f"{tuple(input.shape)} {'without' if offsets is None else 'with'} offsets"
            )
        return self._pooled(input, offsets, weights, closed)

    def _pooled(
        self, ids: torch.Tensor, offsets: _Optional, weights: _Optional, closed: bool
    ) -> torch.Tensor:
        """With `closed`, the last offset is the end of the last bag."""
        if offsets is None:
            return self._even_bags(super().forward(ids), ids, weights)
        # The rows that were looked up are a small table of their own, after one row for padding.
        distinct, places = self._distinct(ids) or (
            ids,
            torch.arange(ids.shape[0], device=ids.device),
        )
        table, places = F.pad(self._rows(distinct), (0, 0, 1, 0)), (places + 1).to(offsets.dtype)
        if self.padding_idx is not None:
            places = torch.where(ids == self.padding_idx, 0, places)
        return F.embedding_bag(
            places,
            table,
            offsets,
            mode=self.mode,
            per_sample_weights=weights,
            include_last_offset=closed,
            padding_idx=None if self.padding_idx is None else 0,
        )

    def _even_bags(self, rows: torch.Tensor, ids: torch.Tensor, weights: _Optional) -> torch.Tensor:
        rows = rows if weights is None else rows * weights[..., None]
        counted = (ids != (-1 if self.padding_idx is None else self.padding_idx))[..., None]
        if self.mode == "max" and ids.shape[1]:
            largest = rows.masked_fill(~counted, -torch.inf).amax(1)
            return torch.where(counted.any(1), largest, 0)
        total = (rows if self.padding_idx is None else rows * counted).sum(1)
        return total if self.mode == "sum" else total / counted.sum(1).clamp_min(1)


class LowRankEmbeddingBag(_Bag, LowRankTable):
    """Bags of rows of a `LowRankEmbedding`'s table, with the arguments of `nn.EmbeddingBag`.

    Sums and means are taken over the short vectors, so each bag is widened once.

    >>> bags = LowRankEmbeddingBag(100_000, 64, mode="sum", rank=8)
    >>> bags(torch.tensor([5, 9, 2, 6]), offsets=torch.tensor([0, 3])).shape
    torch.Size([2, 64])
    """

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
        init_std: float | None = None,
    ) -> None:
        settings = (padding_idx, max_norm, norm_type, scale_grad_by_freq, sparse, _weight, False)
        super().__init__(
            num_embeddings, embedding_dim, *settings, device, dtype, rank=rank, init_std=init_std
        )
        self._set_pooling(mode, include_last_offset)

    @property
    def _pools_first(self) -> bool:
        """A maximum and a row's norm need the whole row."""
        return self.mode != "max" and self.max_norm is None and not self.scale_grad_by_freq

    def _pooled(
        self, ids: torch.Tensor, offsets: _Optional, weights: _Optional, closed: bool
    ) -> torch.Tensor:
        if not self._pools_first:
            return super()._pooled(ids, offsets, weights, closed)
        if offsets is None and not (is_plain_inference(self.in_factor) and ids.shape[1]):
            # The fused kernel has no second derivative, and no forward one.
            rows = F.embedding(ids, self.in_factor, self.padding_idx, sparse=self.sparse)
            short = self._even_bags(rows, ids, weights)
        else:
            short = F.embedding_bag(
                ids,
                self.in_factor,
                offsets,
                mode=self.mode,
                sparse=self.sparse,
                per_sample_weights=weights,
                include_last_offset=closed and offsets is not None,
                padding_idx=self.padding_idx,
            )
        # Autocast leaves a dense embedding in its own precision.
        return self._widened(short).to(short.dtype)

    def macs(self, input_shape: Sequence[int]) -> int:
        """With offsets, the number of bags is unknown, and each id counts as one."""
        return super().macs(input_shape[:1] if self._pools_first else input_shape)


class TTEmbeddingBag(_Bag, TrainTable):
    """Sums, means or maxima over bags of rows of a `TTEmbedding`'s table (Yin et al., 2021).

    It takes the arguments of `nn.EmbeddingBag`, and then those of `TTEmbedding`.

    >>> bags = TTEmbeddingBag(10_000_000, 32, mode="sum", rank=8)
    >>> bags(torch.tensor([5, 9, 2, 6]), offsets=torch.tensor([0, 3])).shape
    torch.Size([2, 32])
    """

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
        init_std: float | None = None,
    ) -> None:
        settings = (padding_idx, max_norm, norm_type, scale_grad_by_freq, sparse, _weight, False)
        options: dict[str, Any] = {"rank": rank, "in_shape": in_shape, "out_shape": out_shape}
        super().__init__(
            num_embeddings, embedding_dim, *settings, device, dtype, **options, init_std=init_std
        )
        self._set_pooling(mode, include_last_offset)
