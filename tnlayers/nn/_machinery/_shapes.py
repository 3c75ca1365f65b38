"""Splitting a layer's sizes into the modes of a tensorized weight."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence

import torch

from tnlayers.core._kernels import _checks

Shape = tuple[int, ...]

# Padding by 1% is as bad as a largest mode that is 22% further from the smallest.
_PADDING_COST = 20.0


def _covers(size: int, modes: int, least: int) -> Iterator[Shape]:
    """Rising shapes, not far from even, whose product just covers `size`."""
    if modes == 1:
        yield (size,)
        return
    even = size ** (1 / modes)
    spread = min(even / 2, 24) if modes < 5 else 1
    for first in range(max(least, int(even - spread), 1), math.ceil(even) + 1):
        for rest in _covers(-(-size // first), modes - 1, first):
            yield (first, *rest)


@functools.cache
def split_size(size: int, modes: int) -> Shape:
    """An even shape for `size`, padded only where no even one is exact."""

    def cost(shape: Shape) -> float:
        padding = math.prod(shape) / size - 1
        return math.log(max(shape) / min(shape)) + (_PADDING_COST * padding + 0.7) * (padding > 0)

    fallback = (math.ceil(size ** (1 / modes)) + 1,) * modes
    return tuple(sorted(min(_covers(size, modes, 1), key=cost, default=fallback)))


def choose_shapes(
    inputs: int, outputs: int, in_shape: Sequence[int] | None, out_shape: Sequence[int] | None
) -> tuple[Shape, Shape]:
    given = in_shape if in_shape is not None else out_shape
    largest = max(inputs, outputs)
    modes = len(given) if given is not None else 2 + (largest > 128) + (largest > 2**21)
    shapes = []
    for name, shape, size in (("in_shape", in_shape, inputs), ("out_shape", out_shape, outputs)):
        if shape is None:
            shapes.append(split_size(size, max(modes, 1)))
            continue
        if len(shape) != modes or modes < 2:
            raise ValueError(
                f"in_shape and out_shape need the same number of modes, and at least 2; "
                f"got {in_shape} and {out_shape}"
            )
        shapes.append(_checks.counts(list(shape), modes, name))
        if math.prod(shape) < size:
            raise ValueError(
                f"{name}={tuple(shape)} holds {math.prod(shape)} entries, but the layer has "
                f"{size}; {split_size(size, modes)} would work"
            )
    return shapes[0], shapes[1]


def padded(matrix: torch.Tensor, rows: Shape, columns: Shape) -> torch.Tensor:
    """`matrix` with zeros added, to fill these shapes."""
    extra = (0, math.prod(columns) - matrix.shape[-1], 0, math.prod(rows) - matrix.shape[-2])
    return torch.nn.functional.pad(matrix, extra)


def cropped(matrix: torch.Tensor, rows: int | None, columns: int) -> torch.Tensor:
    """The inverse of `padded`. Even a slice that cuts nothing would copy its gradient."""
    matrix = matrix if rows is None or matrix.shape[0] == rows else matrix[:rows]
    return matrix if matrix.shape[1] == columns else matrix[:, :columns]
