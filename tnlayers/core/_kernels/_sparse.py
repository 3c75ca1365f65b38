"""Tensors given by their non-zero entries, and their products with dense factors.

Entries go through a block at a time, so memory grows with their number and not with the shape.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from tnlayers.core._kernels import _checks

_BLOCK = 2**19  # values of the largest intermediate


class Entries(NamedTuple):
    indices: torch.Tensor  # (N, P), with no index twice
    values: torch.Tensor  # (P,)
    shape: tuple[int, ...]


def as_dense(array: torch.Tensor) -> torch.Tensor:
    """On an array that is dense already, torch's `to_dense` drops a forward-mode tangent."""
    return array.to_dense() if is_sparse(array) else array


def is_sparse(data: Any) -> bool:
    return isinstance(data, torch.Tensor) and data.layout is not torch.strided


def members_of(data: torch.Tensor, batch: bool) -> list[Entries]:
    """The checked entries of a sparse torch tensor, with duplicates summed; one for each member."""
    data = _checks.as_float_tensor(data if data.is_sparse else data.to_sparse_coo())
    if data.dense_dim():
        raise ValueError(
            f"every mode must be sparse, and the last {data.dense_dim()} of this tensor are dense; "
            "use data.to_dense().to_sparse(), or decompose the dense array"
        )
    if data.dim() <= batch or 0 in data.shape:
        raise ValueError(f"data needs at least one mode and none empty, got {tuple(data.shape)}")
    if data._nnz():
        # torch does not check this when it builds a sparse tensor.
        require_within(data._indices(), data.shape, "the sparse tensor")
    data = data.coalesce()
    indices, values, shape = data.indices(), data.values(), tuple(data.shape[batch:])
    _checks.require_finite(values, "data")
    counts = indices[0].bincount(minlength=data.shape[0]).tolist() if batch else [len(values)]
    parts = zip(indices[int(batch) :].split(counts, 1), values.split(counts), strict=True)
    # One explicit zero spares every algorithm the case of no entries.
    return [
        Entries(i, v, shape) if len(v) else Entries(i.new_zeros(len(i), 1), v.new_zeros(1), shape)
        for i, v in parts
    ]


def require_within(indices: torch.Tensor, shape: Sequence[int], what: str) -> None:
    extremes = zip(indices.amin(1).tolist(), indices.amax(1).tolist(), shape, strict=True)
    for n, (lowest, highest, size) in enumerate(extremes):
        if lowest < 0 or highest >= size:
            raise ValueError(
                f"{what} holds indices from {lowest} to {highest} for mode {n}, of size {size}: "
                "some are out of range"
            )


def blocks(count: int, width: int) -> Iterator[slice]:
    step = max(_BLOCK // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))


def labels(indices: torch.Tensor) -> tuple[torch.Tensor, int]:
    """A number for each distinct column of `indices` (k, P), and how many there are."""
    result, count = indices.new_zeros(indices.shape[1]), 1
    for row in indices:
        distinct, row = row.unique(return_inverse=True)
        # Renumbering after each mode keeps the keys within 64 bits, whatever the shape.
        distinct, result = (result * len(distinct) + row).unique(return_inverse=True)
        count = len(distinct)
    return result, count


def gather_sum(
    values: torch.Tensor,
    factors: Sequence[tuple[torch.Tensor, torch.Tensor]],
    target: torch.Tensor,
    size: int,
    outer: bool = False,
) -> torch.Tensor:
    """`result[target[p]] += values[p] · F1[index1[p]] ∘ F2[index2[p]] ∘ …`, of shape (size, width).

    The product of the rows is element-wise, or with `outer` their Kronecker product.
    """
    widths = [factor.shape[1] for factor, _ in factors]
    width = math.prod(widths) if outer else widths[0]
    _checks.require_room((size, width), values)
    result = values.new_zeros(size, width)
    for block in blocks(len(values), width):
        rows = values[block, None]
        for factor, index in factors:
            own = factor.index_select(0, index[block])
            rows = (rows[:, :, None] * own[:, None]).flatten(1) if outer else rows * own
        result.scatter_add_(0, target[block, None].expand(-1, width), rows)
    return result


def project(entries: Entries, factors: Mapping[int, torch.Tensor]) -> torch.Tensor:
    """The dense array left when these modes are contracted with the factors' conjugates (I, r)."""
    kept = [n for n in range(len(entries.shape)) if n not in factors]
    sizes = [entries.shape[n] for n in kept]
    _checks.require_room(sizes, entries.values)
    target = torch.zeros_like(entries.indices[0])
    for n in kept:
        target = target * entries.shape[n] + entries.indices[n]
    pairs = [(factor.conj(), entries.indices[n]) for n, factor in factors.items()]
    result = gather_sum(entries.values, pairs, target, math.prod(sizes), outer=True)
    order = [*kept, *factors]
    result = result.reshape(*sizes, *(factor.shape[1] for factor in factors.values()))
    return result.permute(*(order.index(n) for n in range(len(order))))
