"""Factorized replacements for `nn.Embedding`. A lookup never builds the table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.core import Tensor, _checks
from tnlayers.core._dense import mode_product, pair_modes, unpair_modes
from tnlayers.core._network import exact_cores
from tnlayers.core.fit._refine import refine
from tnlayers.core.fit._tucker import feasible_tucker_ranks, tucker
from tnlayers.core.fit._weights import Metric
from tnlayers.nn._base import FactorizedLayer, Rank, as_given, equal_norms, parameter
from tnlayers.nn._lowrank import LowRank
from tnlayers.nn._shapes import choose_shapes, padded

_SETTINGS = (
    "num_embeddings",
    "embedding_dim",
    "padding_idx",
    "max_norm",
    "norm_type",
    "scale_grad_by_freq",
    "sparse",
)


class _Embedding(FactorizedLayer):
    _DENSE = nn.Embedding

    padding_row: torch.Tensor | None

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        padding_idx: int | None,
        max_norm: float | None,
        norm_type: float,
        scale_grad_by_freq: bool,
        sparse: bool,
        device: Any,
        dtype: Any,
    ) -> None:
        super().__init__()
        self.num_embeddings = _checks.count(num_embeddings, "num_embeddings")
        self.embedding_dim = _checks.count(embedding_dim, "embedding_dim")
        row = None
        if padding_idx is not None:
            if not -num_embeddings <= padding_idx < num_embeddings:
                raise ValueError(
                    f"padding_idx must be within num_embeddings={num_embeddings}, got {padding_idx}"
                )
            padding_idx %= num_embeddings
            row = torch.zeros(embedding_dim, device=device, dtype=dtype)
        if sparse:
            raise ValueError(
                f"{type(self).__name__} does not take sparse=True: all rows share its factors, "
                "so their gradients are dense. Use sparse=False and a dense optimizer"
            )
        self.padding_idx, self.max_norm, self.norm_type = padding_idx, max_norm, norm_type
        self.scale_grad_by_freq, self.sparse = scale_grad_by_freq, sparse
        # Kept apart, because it must not move in training, and a trained one is not always zero.
        self.register_buffer("padding_row", row)

    def _lookup(self, ids: torch.Tensor) -> torch.Tensor:
        # (n,) → (n, embedding_dim)
        raise NotImplementedError

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        ids = input.reshape(-1)
        rows = self._with_padding(self._lookup(ids), ids)
        if self.max_norm is not None:
            # The dense layer rescales its rows outside of autograd, and so does this.
            length = torch.linalg.vector_norm(rows.detach(), self.norm_type, dim=1, keepdim=True)
            scale = torch.where(length > self.max_norm, self.max_norm / (length + 1e-7), 1)
            rows = rows.detach() * scale + (rows - rows.detach())
        if self.scale_grad_by_freq and rows.requires_grad:
            _, which, uses = ids.unique(return_inverse=True, return_counts=True)
            rows = rows.detach() + (rows - rows.detach()) / uses[which, None]
        return rows.reshape(*input.shape, self.embedding_dim)

    def _with_padding(self, rows: torch.Tensor, ids: torch.Tensor) -> torch.Tensor:
        # Autocast leaves a dense embedding in its own precision.
        rows = rows.to(self._factors()[0].dtype)
        if self.padding_row is None:
            return rows
        return torch.where((ids == self.padding_idx)[:, None], self.padding_row, rows)

    @property
    def weight(self) -> torch.Tensor:
        """The dense table: differentiable, and rebuilt on every read, so writes to it are lost."""
        table = self._rebuild(self._factors())
        return self._with_padding(table, torch.arange(len(table), device=table.device))

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        return {name: getattr(layer, name) for name in _SETTINGS}

    def _matrix(self, weight: torch.Tensor) -> torch.Tensor:
        if self.padding_idx is not None:
            # No fit should spend anything on a row that is stored apart.
            weight = weight.index_fill(0, torch.tensor(self.padding_idx, device=weight.device), 0)
        return weight.T[None]

    def _filled(self, dense: Any, factors: list[torch.Tensor]) -> Any:
        if self.padding_idx is not None:
            self.padding_row = dense.weight[self.padding_idx].detach().clone()
        return super()._filled(dense, factors)

    def _reset_table(self, terms: int) -> None:
        self._randomize(1.0, terms)
        if self.padding_row is not None:
            self.padding_row.zero_()

    def extra_repr(self) -> str:
        shown = self._arguments(self) | self._options()
        if self.max_norm is None:
            del shown["norm_type"]
        return ", ".join(f"{k}={v}" for k, v in shown.items() if v is not None and v is not False)


class LowRankEmbedding(LowRank, _Embedding):
    """A table of short vectors and one matrix that widens them: `W = in_factor @ out_factor.T`.

    >>> LowRankEmbedding(50257, 768, rank=64)(torch.tensor([[3, 1, 4]])).shape
    torch.Size([1, 3, 768])
    """

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        padding_idx: int | None = None,
        max_norm: float | None = None,
        norm_type: float = 2.0,
        scale_grad_by_freq: bool = False,
        sparse: bool = False,
        *,
        device: Any = None,
        dtype: Any = None,
        rank: int,
    ) -> None:
        settings = (padding_idx, max_norm, norm_type, scale_grad_by_freq, sparse, device, dtype)
        super().__init__(num_embeddings, embedding_dim, *settings)
        self.rank = min(_checks.count(rank, "rank"), self._max_level())
        self.in_factor = parameter(num_embeddings, self.rank, device=device, dtype=dtype)
        self.out_factor = parameter(embedding_dim, self.rank, device=device, dtype=dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        self._reset_table(self.rank)

    def _lookup(self, ids: torch.Tensor) -> torch.Tensor:
        return F.linear(F.embedding(ids, self.in_factor), self.out_factor)

    def factorized(self) -> Tensor:
        """The table as a two-mode CP `Tensor`, without the row of `padding_idx` put in."""
        return Tensor([self.in_factor, self.out_factor])

    def _rebuild(self, factors: list[torch.Tensor]) -> torch.Tensor:
        return factors[0] @ factors[1].T

    def _arranged(self, left: torch.Tensor, right: torch.Tensor) -> list[torch.Tensor]:
        return [right, left]

    def _max_level(self) -> int:
        return min(self.num_embeddings, self.embedding_dim)

    def _macs(self, input_shape: Sequence[int]) -> int:
        return math.prod(input_shape) * self.out_factor.numel()


class TuckerEmbedding(_Embedding):
    """A table stored as a Tucker tensor, with a size that barely grows with its number of rows.

    An id is written in the digits `in_shape`, and a column in the digits `out_shape`. Factor `k`,
    of shape `(in_shape[k], out_shape[k], r_k)`, holds the `k`th of each, and `core` joins them:
    `W[(i1, …), (j1, …)] = Σ core[r1, …] · F1[i1, j1, r1] ⋯ Fd[id, jd, rd]`.

    >>> layer = TuckerEmbedding(50257, 768, rank=16)
    >>> layer(torch.tensor([3, 1, 4])).shape, layer.core.shape
    (torch.Size([3, 768]), torch.Size([16, 256]))

    Args:
        rank: one count, or one for each mode.
        in_shape, out_shape: the modes of the ids and of the columns; either may overshoot.
    """

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        padding_idx: int | None = None,
        max_norm: float | None = None,
        norm_type: float = 2.0,
        scale_grad_by_freq: bool = False,
        sparse: bool = False,
        *,
        device: Any = None,
        dtype: Any = None,
        rank: Rank,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
    ) -> None:
        settings = (padding_idx, max_norm, norm_type, scale_grad_by_freq, sparse, device, dtype)
        super().__init__(num_embeddings, embedding_dim, *settings)
        shapes = choose_shapes(num_embeddings, embedding_dim, in_shape, out_shape)
        self.in_shape, self.out_shape = shapes
        self._sizes = [m * n for m, n in zip(*shapes, strict=True)]
        wanted = _checks.counts(rank, len(self._sizes), "rank")
        self._ranks = feasible_tucker_ranks(self._sizes, wanted)
        self.rank = as_given(rank, self._ranks)
        # A matrix, since `Module.to(memory_format=...)` fails on parameters of five axes.
        first, *others = self._ranks
        self.core = parameter(first, math.prod(others), device=device, dtype=dtype)
        self.factors = nn.ParameterList(
            parameter(*shape, device=device, dtype=dtype)
            for shape in zip(*shapes, self._ranks, strict=True)
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        self._reset_table(math.prod(self._ranks))

    def _lookup(self, ids: torch.Tensor) -> torch.Tensor:
        if ids.dtype not in (torch.int32, torch.int64):
            raise RuntimeError(f"TuckerEmbedding takes int32 or int64 ids, got {ids.dtype}")
        # An id in the padding must fail as any other out of range does; -1 makes the lookup say so.
        ids = torch.where(ids < self.num_embeddings, ids, -1)
        first, *others = self.factors
        count, place = ids.shape[0], math.prod(self.in_shape[1:])
        # The first digit has few values, so the core is contracted once for each of them.
        starts = (first @ self.core).flatten(1)
        rows, columns = F.embedding(ids // place, starts), self.out_shape[0]
        remaining = self.core.shape[1]
        for factor in others:
            size, width, rank = factor.shape
            place, remaining = place // size, remaining // rank
            slices = F.embedding(ids // place % size, factor.flatten(1)).view(count, width, rank)
            # (n, columns, r, remaining) × (n, width, r) → (n, columns, width, remaining)
            state = rows.reshape(count, columns, rank, remaining).mT
            product = state.reshape(count, columns * remaining, rank).bmm(slices.mT)
            rows, columns = product.view(count, columns, remaining, width).mT, columns * width
        return rows.reshape(count, columns)[:, : self.embedding_dim].contiguous()

    def factorized(self) -> Tensor:
        """The Tucker `Tensor`, whose mode `k` has size `in_shape[k] · out_shape[k]`."""
        cores = [core[0] for core in exact_cores(self.core.reshape(1, *self._ranks))]
        return Tensor(cores, [factor.flatten(0, 1) for factor in self.factors])

    def _options(self) -> dict[str, Any]:
        return {"rank": self.rank, "in_shape": self.in_shape, "out_shape": self.out_shape}

    def _factors(self) -> list[torch.Tensor]:
        return [self.core, *self.factors]

    def _rebuild(self, factors: list[torch.Tensor]) -> torch.Tensor:
        _checks.require_room(self._sizes, factors[0])
        data = factors[0].reshape(1, *self._ranks)
        for n, factor in enumerate(factors[1:]):
            data = mode_product(data, factor.flatten(0, 1)[None], n)
        table = unpair_modes(data, self.in_shape, self.out_shape)[0]
        return table[: self.num_embeddings, : self.embedding_dim].contiguous()

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> list[torch.Tensor]:
        full = padded(matrix.mT, self.in_shape, self.out_shape)
        data = pair_modes(full, self.in_shape, self.out_shape)
        core, factors = tucker(data, dict(enumerate(self._ranks)), sweeps=int(3 * effort))
        start = equal_norms([core, *factors.values()])
        # HOOI knows neither a weighted norm, nor that the padding may hold anything.
        needless = metric.is_plain and full.numel() == matrix.numel() and self.padding_idx is None
        return refine(
            start, self._approximation, matrix, metric, 0 if needless else int(30 * effort)
        )

    def _max_level(self) -> int:
        return max(self._sizes)

    def _macs(self, input_shape: Sequence[int]) -> int:
        per_id, columns, remaining = 0, self.out_shape[0], self.core.shape[1]
        for width, rank in zip(self.out_shape[1:], self._ranks[1:], strict=True):
            per_id += columns * remaining * width
            columns, remaining = columns * width, remaining // rank
        return self._sizes[0] * self.core.numel() + math.prod(input_shape) * per_id
