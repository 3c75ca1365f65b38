"""The arguments and the lookup that factorized embeddings share. A lookup builds no table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import nn
from torch.fx import Proxy

from tnlayers.core import Tensor
from tnlayers.core._kernels import _checks, as_tt
from tnlayers.nn._base import FactorizedLayer, Factors, Rank, uncast
from tnlayers.nn._machinery._chunks import in_chunks, is_eager, is_plain_inference, rows_at_once
from tnlayers.nn._machinery._graphs import as_one_node, kept_apart
from tnlayers.nn._machinery._halves import best_cut, merged, rows_of
from tnlayers.nn._machinery._nested import on_rows
from tnlayers.nn._machinery._shapes import choose_shapes, cropped
from tnlayers.nn._tensorized import Tensorized

_SETTINGS = (
    "num_embeddings",
    "embedding_dim",
    "padding_idx",
    "max_norm",
    "norm_type",
    "scale_grad_by_freq",
    "sparse",
)
_CACHE_BYTES = 2**22
_MANY_IDS = 512
_MOST_SHOWN = 2**27  # entries of a table that an initialiser gets


class FactorizedEmbedding(FactorizedLayer):
    """The base of the formats for `nn.Embedding`. It has that layer's attributes."""

    dense_type: ClassVar[type[nn.Module]] = nn.Embedding
    _TAKES_SPARSE: ClassVar[bool] = False

    padding_row: torch.Tensor | None

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        padding_idx: int | None = None,
        max_norm: float | None = None,
        norm_type: float = 2.0,
        scale_grad_by_freq: bool = False,
        sparse: bool = False,
        _weight: torch.Tensor | None = None,
        _freeze: bool = False,
        device: Any = None,
        dtype: Any = None,
        *,
        rank: Rank,
        init_std: float | None = None,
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
        if sparse and not self._TAKES_SPARSE:
            raise ValueError(
                f"{type(self).__name__} does not take sparse=True: all rows share its factors, "
                "so their gradients are dense. Use sparse=False, or the low-rank format"
            )
        if _weight is not None:
            raise ValueError(
                f"{type(self).__name__} does not take _weight: a table has to be fitted. "
                f"Use from_dense(nn.{self.dense_type.__name__}.from_pretrained(table), rank=...)"
            )
        self.padding_idx, self.max_norm, self.norm_type = padding_idx, max_norm, norm_type
        self.scale_grad_by_freq, self.sparse = scale_grad_by_freq, sparse
        # Kept apart, because it must not move in training, and a trained one is not always zero.
        self.register_buffer("padding_row", row)
        self._start(rank, init_std, device, dtype)
        self.requires_grad_(not _freeze)

    def reset_parameters(self) -> None:
        """Start afresh, with `init_std`, or else with the dense layer's unit variance."""
        super().reset_parameters()
        if self.padding_row is not None:
            self.padding_row.zero_()

    def _usual_variance(self) -> float:
        return 1.0

    def _stand_in(self) -> nn.Module:
        rows = max(_MOST_SHOWN // self.embedding_dim, 1)
        if self.num_embeddings <= rows:
            return self.to_dense()
        like = self._like()
        settings = self._arguments(self) | {"num_embeddings": rows, "padding_idx": None}
        dense: Any = self.dense_type(**settings, device="meta")
        dense.weight = nn.Parameter(self._rows(torch.arange(rows, device=like.device)))
        return dense

    @torch.no_grad()
    def _write(self, weight: torch.Tensor, is_drawn: bool = False) -> None:
        super()._write(weight, is_drawn)
        if self.padding_row is not None:
            is_whole = len(weight) == self.num_embeddings
            self.padding_row[:] = weight[self.padding_idx] if is_whole else 0

    def lookup(self, ids: torch.Tensor) -> torch.Tensor:
        """The rows (n, embedding_dim) of `ids` (n,). A format defines this in place of `forward`.

        Padding and `max_norm` are applied afterwards. By default the whole table is rebuilt.
        """
        return F.embedding(ids, self.rebuild(self._factors()))

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if isinstance(input, Proxy):
            return as_one_node(self, input)
        if input.is_nested:
            return on_rows(self.forward, input, axes=0)
        ids = input.reshape(-1)
        found = self._distinct(ids)
        rows = self._rows(ids) if found is None else F.embedding(found[1], self._rows(found[0]))
        return rows.reshape(*input.shape, self.embedding_dim)

    def _distinct(self, ids: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor] | None:
        """Each id once, and where each of `ids` is among those; if that saves time."""
        return None

    def _rows(self, ids: torch.Tensor) -> torch.Tensor:
        rows = self._with_padding(self.lookup(ids), ids)
        if self.max_norm is not None:
            # The dense layer rescales its rows outside of autograd, and so does this.
            length = torch.linalg.vector_norm(rows.detach(), self.norm_type, dim=1, keepdim=True)
            scale = torch.where(length > self.max_norm, self.max_norm / (length + 1e-7), 1)
            rows = rows.detach() * scale + (rows - rows.detach())
        if self.scale_grad_by_freq and rows.requires_grad:
            ids = ids.contiguous()
            ordered = ids.sort().values
            uses = torch.searchsorted(ordered, ids, right=True) - torch.searchsorted(ordered, ids)
            rows = rows.detach() + (rows - rows.detach()) / uses[:, None]
        return rows

    def _with_padding(self, rows: torch.Tensor, ids: torch.Tensor) -> torch.Tensor:
        # Autocast leaves a dense embedding in its own precision.
        rows = rows.to(self._factors()[0].dtype)
        if self.padding_row is None:
            return rows
        return torch.where(ids.eq(self.padding_idx or 0)[:, None], self.padding_row, rows)

    def _weight(self) -> torch.Tensor:
        factors = self._factors()
        with uncast(factors[0]):
            table = self.rebuild(factors)
        return self._with_padding(table, torch.arange(len(table), device=table.device))

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        return {name: getattr(layer, name) for name in _SETTINGS}

    def _matrix(self, weight: torch.Tensor) -> torch.Tensor:
        if self.padding_idx is not None:
            # No fit should spend anything on a row that is stored apart.
            weight = weight.index_fill(0, torch.tensor(self.padding_idx, device=weight.device), 0)
        return weight.T[None]

    def _from_matrix(self, matrix: torch.Tensor) -> torch.Tensor:
        return matrix[0].T

    @property
    def _matrix_shape(self) -> tuple[int, int, int]:
        return 1, self.embedding_dim, self.num_embeddings

    def _take_rest(self, dense: Any) -> Any:
        if self.padding_idx is not None:
            self.padding_row = dense.weight[self.padding_idx].detach().clone()
        return super()._take_rest(dense)

    def extra_repr(self) -> str:
        shown = self._arguments(self) | self._options()
        if self.max_norm is None:
            del shown["norm_type"]
        return ", ".join(f"{k}={v}" for k, v in shown.items() if v is not None and v is not False)


class TensorizedEmbedding(Tensorized, FactorizedEmbedding):
    """An id is written in the digits `in_shape`, and a column in the digits `out_shape`."""

    _IS_TABLE = True
    _STEPS = 60

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        padding_idx: int | None = None,
        max_norm: float | None = None,
        norm_type: float = 2.0,
        scale_grad_by_freq: bool = False,
        sparse: bool = False,
        _weight: torch.Tensor | None = None,
        _freeze: bool = False,
        device: Any = None,
        dtype: Any = None,
        *,
        rank: Rank,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
        init_std: float | None = None,
    ) -> None:
        self._asked_shapes = in_shape, out_shape
        settings = (padding_idx, max_norm, norm_type, scale_grad_by_freq, sparse, _weight, _freeze)
        super().__init__(
            num_embeddings, embedding_dim, *settings, device, dtype, rank=rank, init_std=init_std
        )

    def _create(self, rank: Any, device: Any, dtype: Any) -> None:
        sizes = self.num_embeddings, self.embedding_dim
        self.in_shape, self.out_shape = choose_shapes(*sizes, *self._asked_shapes)
        super()._create(rank, device, dtype)

    def _tables(self, factors: Factors, digits: Factors) -> tuple[Factors, Factors]:
        """What `_combine` looks digits up in, made once for all chunks; and those digits."""
        return factors, digits

    def _combine(self, digits: Factors, tables: Sequence[torch.Tensor]) -> torch.Tensor:
        """The rows with their padding, up to a reshape."""
        raise NotImplementedError

    def _widest(self) -> int:
        """Entries, for each id, of the largest intermediate of `_combine`."""
        raise NotImplementedError

    def lookup(self, ids: torch.Tensor) -> torch.Tensor:
        if ids.dtype not in (torch.int32, torch.int64):
            raise RuntimeError(f"{type(self).__name__} takes int32 or int64 ids, got {ids.dtype}")
        # An id in the padding must fail as any other out of range does. It becomes one past all
        # rows, since ONNX would read a negative one from the end.
        is_valid = (ids >= 0) & (ids.long() < self.num_embeddings)
        rest, digits = torch.where(is_valid, ids.long(), math.prod(self.in_shape)), []
        for size in reversed(self.in_shape[1:]):
            rest, digit = rest // size, rest % size
            digits.append(digit)
        digits = [rest, *reversed(digits)]
        if _are_many(ids) and (rows := self._by_halves(digits)) is not None:
            return rows
        tables, digits = self._tables(kept_apart(self._factors(), ids), digits)
        step = rows_at_once(max(self._widest(), self.embedding_dim), tables[0], _CACHE_BYTES)
        return in_chunks(self._chunk, torch.stack(digits, 1), tables, step)

    def _chunk(self, digits: torch.Tensor, *tables: torch.Tensor) -> torch.Tensor:
        rows = self._combine(list(digits.unbind(1)), tables)
        rows = rows.reshape(digits.shape[0], math.prod(self.out_shape))
        return cropped(rows, None, self.embedding_dim)

    def _distinct(self, ids: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor] | None:
        if self.scale_grad_by_freq or not _are_many(ids):
            return None
        distinct, places = ids.unique(return_inverse=True)
        return (distinct, places) if len(distinct) < 0.8 * len(ids) else None

    def _by_halves(self, digits: Factors) -> torch.Tensor | None:
        factors = self._factors()
        if factors[0].dtype != torch.float32 or torch.is_autocast_enabled("cpu"):
            return None
        if int(digits[0].max()) >= self.in_shape[0]:
            return None  # An id is out of range, and the plain way raises the usual error.
        train = self.factorized()
        train = train if isinstance(train, Tensor) else train.flatten()
        chain = (1, *train.ranks_tt[1:-1].tolist(), 1)
        shapes = list(zip(chain, self.in_shape, self.out_shape, chain[1:], strict=False))
        trains = not is_plain_inference(*factors)
        if (cut := best_cut(shapes, len(digits[0]), self._widest(), trains)) is None:
            return None
        cores = [
            core[0].unflatten(1, (size, -1)).transpose(0, 1)
            for core, size in zip(as_tt(train._absorbed()), self.in_shape, strict=True)
        ]
        left, first = merged(cores[:cut], digits[:cut])
        right, second = merged(cores[cut:], digits[cut:])
        step = rows_at_once(left[0].numel() + right[0].numel() * trains, left, 2 * _CACHE_BYTES)
        rows = in_chunks(rows_of, torch.stack([first, second], 1), [left, right], step)
        return cropped(rows, None, self.embedding_dim).contiguous()


def _are_many(ids: torch.Tensor) -> bool:
    """Whether work on their values repays. On an accelerator, that would wait for the device."""
    return is_eager() and type(ids) is torch.Tensor and ids.is_cpu and ids.shape[0] >= _MANY_IDS
