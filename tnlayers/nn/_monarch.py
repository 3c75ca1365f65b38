"""`MonarchLinear`: two block-diagonal matrices with a transpose between them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.core import Tensor
from tnlayers.core._fit import Metric, balanced, low_rank
from tnlayers.core._kernels import has_tangent, untouched, working
from tnlayers.nn._base import Factors, Layout
from tnlayers.nn._linear_base import TensorizedLinear
from tnlayers.nn._lowrank import fewer_columns
from tnlayers.nn._machinery._chunks import in_chunks, is_cast, is_eager, rows_at_once
from tnlayers.nn._machinery._ranks import Bonds, term_bonds
from tnlayers.nn._machinery._shapes import Shape, cropped, padded
from tnlayers.nn._plans import WRITE

_FEW_ROWS = 24  # Up to here, copying the hidden values costs less than products with few columns.
_CACHE_BYTES = 2**21
_VECTOR = 16  # entries; a block whose sides are multiples of this runs fastest


def _matrix_rank(inputs: int, outputs: int, in_shape: Shape, out_shape: Shape) -> int:
    """Of a random weight at rank 1: the narrowest cut, where only the last blocks may be short."""

    def cuts(size: int, shape: Shape) -> list[tuple[int, int]]:
        """The features that are cut, and the blocks that are left."""
        count, width = shape
        return [(0, count), (size - (count - 1) * width, count - 1), (size, 0)]

    pairs = itertools.product(cuts(inputs, in_shape), cuts(outputs, out_shape))
    return min(a + b + m * n for (a, m), (b, n) in pairs)


@functools.cache
def block_shapes(inputs: int, outputs: int) -> tuple[Shape, Shape]:
    """Of the shapes that give full matrix rank at rank 1, those with about the fewest weights."""

    def splits(size: int) -> set[Shape]:
        counts = range(1, min(size, 4 * math.isqrt(max(inputs, outputs)) + 2) + 1)
        return {(-(-size // width), width) for width in (-(-size // k) for k in counts)}

    def cost(shapes: tuple[Shape, Shape]) -> tuple[float, tuple[Shape, Shape]]:
        (m, m_width), (n, n_width) = shapes
        pads = (m * m_width > inputs) + (n * n_width > outputs)
        ragged = bool(m_width % _VECTOR) + bool(n_width % _VECTOR)
        return m * n * (m_width + n_width) * 1.2**pads * 1.05**ragged, shapes

    least = min(inputs, outputs)
    pairs = itertools.product(splits(inputs), splits(outputs))
    return min((own for own in pairs if _matrix_rank(inputs, outputs, *own) == least), key=cost)


def _hidden(x: torch.Tensor, first: torch.Tensor, n: int) -> torch.Tensor:
    """(n, rows, m·r). With the rows last in memory, the second product reads it in place."""
    hidden = first.mT.bmm(x.unflatten(1, first.shape[:2]).permute(1, 2, 0))  # (m, r·n, rows)
    return hidden.view(-1, n, len(x)).permute(1, 2, 0)


def _product(x: torch.Tensor, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    # (rows, inputs) → (rows, n, outputs of a block)
    if not len(x):
        return x.new_zeros(0, len(second), 1) @ second[0, :1]
    return _hidden(x, first, len(second)).bmm(second).transpose(0, 1)


class _RowsInTurn(torch.autograd.Function):
    """`_product` on `step` rows at a time. The backward pass repeats only its first half."""

    @staticmethod
    def forward(
        ctx: Any, x: torch.Tensor, first: torch.Tensor, second: torch.Tensor, step: int
    ) -> torch.Tensor:
        ctx.save_for_backward(x, first, second)
        ctx.step, y = step, untouched(x.new_empty(len(x), len(second) * second.shape[2]))
        for rows, out in zip(x.split(step), y.split(step), strict=True):
            out.unflatten(1, (len(second), -1)).copy_(_product(rows, first, second))
        return y

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        x, first, second = ctx.saved_tensors
        pieces, totals = [], list[Any]([0, 0])
        for rows, pull in zip(x.split(ctx.step), grad.split(ctx.step), strict=True):
            # (n, rows, outputs of a block)
            pull = pull.reshape(len(rows), len(second), -1).transpose(0, 1)
            back = second.conj().bmm(pull.mT).transpose(0, 1).reshape(len(first), -1, len(rows))
            if ctx.needs_input_grad[0]:
                pieces.append(back.mT.bmm(first.mH).transpose(0, 1))
            if ctx.needs_input_grad[1]:
                blocks = rows.unflatten(1, first.shape[:2]).permute(1, 2, 0)
                totals[0] = working(blocks.conj().bmm(back.mT)).add_(totals[0])
            if ctx.needs_input_grad[2]:
                hidden = _hidden(rows, first, len(second))
                totals[1] = working(hidden.mH.bmm(pull)).add_(totals[1])
        found = torch.cat(pieces).reshape(x.shape) if pieces else None, *totals
        return *(own if torch.is_tensor(own) else None for own in found), None


class MonarchLinear(TensorizedLinear):
    """A Monarch matrix (Dao et al., 2022); above rank 1, a block tensor train (Qiu et al., 2024).

    The inputs and the outputs are cut into blocks, and each block of the weight has this `rank`.
    By default there are just enough blocks for the whole weight to have full rank. It takes as many
    MACs for each row as it has weights, all in two batched matrix products.

    >>> layer = MonarchLinear(768, 3072, rank=6)
    >>> layer.in_shape, layer.out_shape, layer.macs((1, 768))
    ((12, 64), (64, 48), 516096)

    Args:
        rank: that of each block.
        in_shape, out_shape: the number of blocks, and the features in each. A product above the
            number of features pads with zeros.
    """

    in_factor: torch.Tensor
    out_factor: torch.Tensor

    @classmethod
    def _choose_shapes(cls, inputs: int, outputs: int, *given: Any) -> tuple[Shape, Shape]:
        if any(own is not None and len(own) != 2 for own in given):
            raise ValueError(
                "a MonarchLinear's in_shape and out_shape are (blocks, features in each); got "
                f"{given[0]} and {given[1]}"
            )
        pairs = zip(given, block_shapes(inputs, outputs), strict=True)
        return super()._choose_shapes(inputs, outputs, *(own or usual for own, usual in pairs))

    def max_rank(self) -> int:
        return min(self.in_shape[1], self.out_shape[1])

    def _terms(self) -> int:
        return self.rank

    def factor_shapes(self) -> Layout:
        (m, m_width), (n, n_width) = self.in_shape, self.out_shape
        return {"in_factor": (m, m_width, self.rank * n), "out_factor": (n, m * self.rank, n_width)}

    def _multiply(self, x: torch.Tensor) -> torch.Tensor:
        first, second = self._factors()
        x = self._pad(x)
        if not is_eager() or x.shape[0] <= _FEW_ROWS:
            (m, width), rows = self.in_shape, x.shape[0]
            hidden = x.reshape(rows, m, width).transpose(0, 1).bmm(first)  # (m, rows, r·n)
            hidden = hidden.view(m, rows, self.rank, len(second)).permute(3, 1, 0, 2)
            y = hidden.flatten(2).contiguous().bmm(second).transpose(0, 1)
        else:
            step = rows_at_once(first.shape[0] * first.shape[2], x, _CACHE_BYTES)
            is_usual = x.dtype is first.dtype and not any(map(has_tangent, (x, first, second)))
            if len(x) <= 2 * step:
                y = _product(x, first, second)
            elif is_usual and not is_cast(x):
                y = cropped(_RowsInTurn.apply(x, first, second, step), None, self.out_features)
                # A second array of the output's size would cost more than the sum itself.
                return y.contiguous() if self.bias is None else y.contiguous().add_(self.bias)
            else:
                y = in_chunks(_product, x, [first, second], step)
        return self._finish(y.flatten(1), self.bias).contiguous()

    def macs(self, input_shape: Sequence[int]) -> int:
        return math.prod(input_shape[:-1]) * (self.in_factor.numel() + self.out_factor.numel())

    def _overhead(self, input_shape: Sequence[int]) -> int:
        hidden = self.rank * self.in_shape[0] * self.out_shape[0]
        return math.prod(input_shape[:-1]) * (hidden + self.out_features) * WRITE

    def _sides(self, factors: Factors) -> Factors:
        """Views (n, m, features, r) of the blocks' two factors: the outputs' and the inputs'."""
        (m, m_width), (n, n_width) = self.in_shape, self.out_shape
        return [
            factors[1].reshape(n, m, -1, n_width).mT,
            factors[0].reshape(m, m_width, -1, n).permute(3, 0, 1, 2),
        ]

    def _stored(self, left: torch.Tensor, right: torch.Tensor) -> Factors:
        """The inverse of `_sides`, up to a reshape, from factors (n·m, features, r)."""
        left, right = balanced([left, right])
        return [right.unflatten(0, (self.out_shape[0], -1)).permute(1, 2, 3, 0), left.mT]

    def _blocks(self, matrix: torch.Tensor) -> torch.Tensor:
        """A padded matrix (1, inputs, outputs) as (n·m, outputs of a block, inputs of a block)."""
        return matrix.reshape(*self.in_shape, *self.out_shape).permute(2, 0, 3, 1).flatten(0, 1)

    def _product(self, factors: Factors) -> torch.Tensor:
        left, right = self._sides(factors)
        return (left @ right.mT).transpose(1, 2).reshape(math.prod(self.out_shape), -1)

    def _decompose(self, matrix: torch.Tensor, effort: float) -> Factors:
        return self._stored(*low_rank(self._blocks(matrix), self.rank, Metric())[:2])

    def _errors_by_rank(self, matrix: torch.Tensor) -> torch.Tensor:
        blocks = self._blocks(padded(matrix.mT, self.in_shape, self.out_shape))
        return low_rank(blocks, self.rank, Metric())[2]

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        sides = [side.flatten(0, 1) for side in self._sides(factors)]
        return to._stored(*fewer_columns(sides, to.rank))

    def _bonds(self, factors: Factors) -> Bonds:
        return term_bonds(self._sides(factors))

    def factorized(self) -> Tensor:
        """The weight's blocks, row by row and with any padding, as a batch of CP `Tensor`s.

        Gradients reach the parameters through it, but it does not follow later changes to them.
        """
        sides = [side.flatten(0, 1) for side in self._sides(self._factors())]
        return Tensor._of(sides, None, batch=True)
