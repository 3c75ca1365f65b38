"""Layers whose weight is a tensor ring (Wang et al., 2018)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.core import TensorRing
from tnlayers.core._fit import Metric, _ring, feasible_tt_ranks, refine
from tnlayers.core._kernels import _checks, merge_modes
from tnlayers.nn import _plans
from tnlayers.nn._base import FactorizedLayer, Factors, Layout, as_given, equal_norms
from tnlayers.nn._conv_base import output_pixels
from tnlayers.nn._conv_steps import StepwiseConv
from tnlayers.nn._linear_base import TensorizedLinear
from tnlayers.nn._machinery._graphs import kept_apart
from tnlayers.nn._machinery._ranks import Bonds, chain_bonds


class _Ring(FactorizedLayer):
    _ranks: tuple[int, ...]

    def _ring_sizes(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _chain(self, factors: Factors) -> Factors:
        """Views (groups, r, i, s) of the factors."""
        raise NotImplementedError

    def _stored(self, chain: Factors) -> Factors:
        """The inverse of `_chain`, up to a reshape."""
        return chain

    def _set_rank(self, rank: Any) -> None:
        sizes = self._ring_sizes()
        closing, *inner = _checks.counts(rank, len(sizes), "rank")
        # No bond needs more than the first mode has, or than a train through the closing one.
        closing = min(closing, sizes[0])
        ends = [closing * sizes[0], *sizes[1:-1], sizes[-1] * closing]
        self._ranks = (closing, *feasible_tt_ranks(ends, inner))
        self.rank = as_given(rank, self._ranks)

    def _core_shapes(self) -> list[tuple[int, int, int]]:
        following = (*self._ranks[1:], self._ranks[0])
        return list(zip(self._ranks, self._ring_sizes(), following, strict=True))

    def _terms(self) -> int:
        return math.prod(self._ranks)

    def max_rank(self) -> int:
        sizes = self._ring_sizes()
        ends = [sizes[0] ** 2, *sizes[1:-1], sizes[-1] * sizes[0]]
        return max(feasible_tt_ranks(ends, [math.prod(ends)] * (len(ends) - 1)))

    def _fitted(self, data: torch.Tensor, effort: float) -> Factors:
        cores = _ring.decompose(data, self._ranks, None, math.ceil(60 * effort), 1e-3)
        return self._stored(equal_norms(cores))

    def _bonds(self, factors: Factors) -> Bonds:
        return chain_bonds(self._chain(factors))

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        cores = _ring.rounded(self._chain(factors), to._ranks, 0.0)
        return self._stored(equal_norms(_ring.padded(cores, to._ranks)))


class TRLinear(_Ring, TensorizedLinear):
    """A linear layer whose weight is a ring of cores, one for each mode of its outputs and inputs.

    Each side's cores merge into a thin matrix, so it runs as a `LowRankLinear` of rank `rank²`.

    >>> TRLinear(4096, 4096, rank=8).factorized()
    TensorRing(shape=(16, 16, 16, 16, 16, 16), ranks=[8, 8, 8, 8, 8, 8, 8])

    Args:
        rank: one count, or the rank to the left of each core: those of `out_shape` first.
        in_shape, out_shape: the modes. A product above the number of features pads with zeros.
    """

    cores: nn.ParameterList

    def _ring_sizes(self) -> tuple[int, ...]:
        return *self.out_shape, *self.in_shape

    def _set_rank(self, rank: Any) -> None:
        super()._set_rank(rank)
        shapes = self._core_shapes()
        modes, inputs, outputs = len(self.in_shape), self.in_features, self.out_features
        merging = sum(
            side[0][0] * math.prod(size for _, size, _ in side[: k + 1]) * r * s
            for side in (shapes[:modes], shapes[modes:])
            for k, (r, _, s) in enumerate(side)
            if k
        )
        self._plans = _plans.for_thin(inputs, outputs, shapes[0][0] * shapes[modes][0], merging)

    def factor_shapes(self) -> Layout:
        return {"cores": self._core_shapes()}

    def _chain(self, factors: Factors) -> Factors:
        return [core[None] for core in factors]

    def _sides(self, factors: Factors) -> tuple[torch.Tensor, torch.Tensor]:
        """Matrices (outputs, r·s) and (inputs, r·s), without their padding."""
        chain, modes = self._chain(factors), len(self.in_shape)
        left = merge_modes(chain[:modes]).squeeze(0).transpose(0, 1).flatten(1)
        right = merge_modes(chain[modes:]).squeeze(0).permute(1, 2, 0).flatten(1)
        return left[: self.out_features], right[: self.in_features]

    def _multiply(self, x: torch.Tensor) -> torch.Tensor:
        left, right = self._sides(kept_apart(self._factors(), x))
        if _plans.cheapest(self._plans, x.shape[0]).rebuilds:
            return F.linear(x, left @ right.T, self.bias)
        return F.linear(x @ right, left, self.bias)

    def macs(self, input_shape: Sequence[int]) -> int:
        rows = math.prod(input_shape[:-1])
        plan = _plans.cheapest(self._plans, rows)
        return plan.fixed_macs + rows * plan.row_macs

    def factorized(self) -> TensorRing:
        """The weight as a `TensorRing` of shape `(*out_shape, *in_shape)`, with any padding."""
        return TensorRing(self._factors())

    def _product(self, factors: Factors) -> torch.Tensor:
        left, right = self._sides(factors)
        return left @ right.T

    def _decompose(self, matrix: torch.Tensor, effort: float) -> Factors:
        return self._fitted(matrix.mT.reshape(1, *self._ring_sizes()), effort)


class TRConv2d(_Ring, StepwiseConv):
    """A convolution whose weight is a ring over its outputs, its inputs and its kernel's taps.

    It runs as a 1 × 1 step to `rank²` channels, one small convolution on each `rank` of them, and
    a 1 × 1 step. `rank` is one count, or the rank to the left of each of the three cores.

    >>> TRConv2d(64, 128, 3, rank=4).factorized()
    TensorRing(shape=(128, 64, 3, 3), ranks=[4, 4, 4, 12, 4])
    """

    dense_type = nn.Conv2d
    _CAN_RESCALE = False

    in_factor: torch.Tensor
    kernel: torch.Tensor

    def _ring_sizes(self) -> tuple[int, ...]:
        return self._group_shape

    def factor_shapes(self) -> Layout:
        (a, _, b), (_, inputs, c), (_, taps, _) = self._core_shapes()
        return {
            "in_factor": (self.groups * b * c, inputs),
            "kernel": (self.groups * c, taps, a),
            "out_factor": (self.out_channels, b * a),
        }

    def _chain(self, factors: Factors) -> Factors:
        (first, kernel, last), (a, b, c) = factors, self._ranks
        return [
            last.reshape(self.groups, -1, b, a).permute(0, 3, 1, 2),
            first.reshape(self.groups, b, c, -1).mT,
            kernel.reshape(self.groups, c, -1, a),
        ]

    def _stored(self, chain: Factors) -> Factors:
        return [chain[1].mT, chain[2], chain[0].permute(0, 2, 3, 1)]

    def _steps(self, x: torch.Tensor | None = None) -> tuple[torch.Tensor | None, Factors]:
        a, b, c = self._ranks
        (kernel,) = [self.kernel] if x is None else kept_apart([self.kernel], x)
        kernel = kernel.reshape(self.groups, 1, c, -1, a).movedim(4, 2)
        return self.in_factor, [kernel.expand(-1, b, -1, -1, -1).reshape(-1, c, *self.kernel_size)]

    def macs(self, input_shape: Sequence[int]) -> int:
        before = math.prod(input_shape) // self.in_channels * self.in_factor.numel()
        after = self._ranks[1] * self.kernel.numel() + self.out_factor.numel()
        return before + output_pixels(self, input_shape) * after

    def factorized(self) -> TensorRing:
        """The weight as a `TensorRing` of its shape; with groups, a batch of one for each."""
        *channels, kernel = self._chain(self._factors())
        cores = [*channels, *self._tap_cores(kernel.flatten(2), self._ranks[0])]
        is_batch = self.groups > 1
        return TensorRing([core if is_batch else core[0] for core in cores], batch=is_batch)

    def rebuild(self, factors: Factors) -> torch.Tensor:
        return self._from_matrix(_ring.contract(self._chain(factors)))

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> Factors:
        start = self._fitted(matrix.unflatten(2, self._group_shape[1:]), effort)
        steps = 0 if metric.is_plain else int(100 * effort)
        return refine(start, self._approximation, matrix, metric, steps)
