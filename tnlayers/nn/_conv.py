"""Factorized replacements for `nn.Conv2d`. Each takes its arguments, then a keyword `rank`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.core import Tensor, _checks
from tnlayers.core._dense import mode_product
from tnlayers.core.fit._cp import cp_als, max_cp_rank
from tnlayers.core.fit._matrix import low_rank, restrict_columns
from tnlayers.core.fit._refine import cp_matrix, refine_cp
from tnlayers.core.fit._tucker import feasible_tucker_ranks, tucker
from tnlayers.core.fit._weights import Metric
from tnlayers.nn._base import Rank, as_given, equal_norms
from tnlayers.nn._conv_base import Conv, output_pixels
from tnlayers.nn._lowrank import LowRank
from tnlayers.nn._pixels import sandwich


class LowRankConv2d(LowRank, Conv):
    """A convolution down to `rank` channels, then a 1 × 1 one up to `out_channels`.

    >>> LowRankConv2d(64, 128, 3, padding=1, rank=16)(torch.ones(1, 64, 8, 8)).shape
    torch.Size([1, 128, 8, 8])
    """

    def _set_rank(self, rank: Any) -> dict[str, tuple[int, ...]]:
        self.rank = min(_checks.count(rank, "rank"), self._max_level())
        return {
            "in_factor": (self.groups * self.rank, self._group_shape[1], *self.kernel_size),
            "out_factor": (self.out_channels, self.rank),
        }

    def _convolve(self, x: torch.Tensor) -> torch.Tensor:
        def middle(images: torch.Tensor) -> torch.Tensor:
            return self._spatial(images, self.in_factor, self.groups)

        return sandwich(x, None, middle, self.out_factor, self.bias, self.groups)

    def factorized(self) -> Tensor:
        """The weight as a `Tensor` of its shape; with groups, a batch of one for each."""
        (_, inputs, taps), (height, width) = self._group_shape, self.kernel_size
        first = self.in_factor.reshape(self.groups, self.rank, inputs, taps)
        splits = [self._identity(taps, height, width), self._identity(width, width, 1)]
        return self._tensor([self._by_group(self.out_factor)[:, None], first, *splits])

    def _rebuild(self, factors: list[torch.Tensor]) -> torch.Tensor:
        return self._kernel(self._by_group(factors[1]) @ self._by_group(factors[0]))

    def _max_level(self) -> int:
        outputs, inputs, taps = self._group_shape
        return min(outputs, inputs * taps)

    def _macs(self, input_shape: Sequence[int]) -> int:
        return output_pixels(self, input_shape) * (self.in_factor.numel() + self.out_factor.numel())


class _ThreeStep(Conv):
    """A 1 × 1 step, a spatial step by `kernel`, and another 1 × 1 step."""

    in_factor: torch.Tensor
    kernel: torch.Tensor
    out_factor: torch.Tensor

    def _factors(self) -> list[torch.Tensor]:
        return [self.in_factor, self.kernel, self.out_factor]

    def _convolve(self, x: torch.Tensor) -> torch.Tensor:
        def middle(images: torch.Tensor) -> torch.Tensor:
            return self._spatial(images, self.kernel, len(self.in_factor) // self.kernel.shape[1])

        return sandwich(x, self.in_factor, middle, self.out_factor, self.bias, self.groups)

    def _macs(self, input_shape: Sequence[int]) -> int:
        before, after = math.prod(input_shape) // self.in_channels, output_pixels(self, input_shape)
        return before * self.in_factor.numel() + after * (
            self.kernel.numel() + self.out_factor.numel()
        )


class CPConv2d(_ThreeStep):
    """A convolution whose weight is a sum of `rank` terms (after Lebedev et al., 2015).

    `W[o, i, h, w] = Σ_r out_factor[o, r] · in_factor[r, i] · kernel[r, 0, h, w]`, which runs as a
    1 × 1 step, a depthwise step and a 1 × 1 step. The output keeps the input's memory format.

    >>> CPConv2d(64, 64, 3, padding=1, rank=48)(torch.ones(1, 64, 8, 8)).shape
    torch.Size([1, 64, 8, 8])
    """

    def _set_rank(self, rank: Any) -> dict[str, tuple[int, ...]]:
        self.rank = min(_checks.count(rank, "rank"), self._max_level())
        return {
            "in_factor": (self.groups * self.rank, self._group_shape[1]),
            "kernel": (self.groups * self.rank, 1, *self.kernel_size),
            "out_factor": (self.out_channels, self.rank),
        }

    def factorized(self) -> Tensor:
        """The weight as a `Tensor` of its shape; with groups, a batch of one for each."""
        width = self.kernel_size[1]
        kernel = self.kernel.reshape(self.groups, self.rank, *self.kernel_size)
        channels = [self._by_group(self.out_factor), self._by_group(self.in_factor).mT]
        return self._tensor([*channels, kernel, self._identity(width, width, 1)])

    def _rebuild(self, factors: list[torch.Tensor]) -> torch.Tensor:
        first, kernel, last = map(self._by_group, factors)
        return self._kernel(cp_matrix([last, first.mT, kernel.mT]))

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> list[torch.Tensor]:
        _, inputs, taps = self._group_shape
        data, weights = matrix.unflatten(2, (inputs, taps)), metric.mode_weights(inputs, taps)
        # Under a weighted norm ALS sees only an approximation of it, and is just a start.
        sweeps = math.ceil(100 * effort if metric.is_plain else 1 + 4 * effort)
        factors = cp_als(data, self.rank, sweeps, weights=weights)
        last, first, kernel = refine_cp(factors, matrix, metric, weights, int(100 * effort))
        return [first.mT, kernel.mT, last]

    def _max_level(self) -> int:
        return max_cp_rank(self._group_shape)


class TuckerConv2d(_ThreeStep):
    """A convolution whose weight is a Tucker product over its channels (Kim et al., 2016).

    It runs as a 1 × 1 step, a narrow convolution and a 1 × 1 step. `rank` is one count, or
    `(output rank, input rank)`, in the order of the weight's axes.

    >>> TuckerConv2d(64, 128, 3, rank=(32, 16)).kernel.shape
    torch.Size([32, 16, 3, 3])
    """

    def _set_rank(self, rank: Any) -> dict[str, tuple[int, ...]]:
        wanted = (*_checks.counts(rank, 2, "rank"), self._group_shape[2])
        self._ranks = outputs, inputs = feasible_tucker_ranks(self._group_shape, wanted)[:2]
        self.rank = as_given(rank, self._ranks)
        return {
            "in_factor": (self.groups * inputs, self._group_shape[1]),
            "kernel": (self.groups * outputs, inputs, *self.kernel_size),
            "out_factor": (self.out_channels, outputs),
        }

    def _terms(self) -> int:
        return math.prod(self._ranks)

    def factorized(self) -> Tensor:
        """The weight as a `Tensor` of its shape; with groups, a batch of one for each."""
        rank, (height, width) = self._ranks[0], self.kernel_size
        cores = [
            self._identity(1, rank, rank),
            self.kernel.reshape(self.groups, *self._ranks, height * width),
            self._identity(height * width, height, width),
            self._identity(width, width, 1),
        ]
        Us = [self._by_group(self.out_factor), self._by_group(self.in_factor).mT, None, None]
        return self._tensor(cores, Us)

    def _rebuild(self, factors: list[torch.Tensor]) -> torch.Tensor:
        core = factors[1].reshape(self.groups, *self._ranks, -1)
        core = mode_product(core, self._by_group(factors[0]).mT, 1)
        return self._kernel(self._by_group(factors[2]) @ core.flatten(2))

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> list[torch.Tensor]:
        _, inputs, taps = self._group_shape
        _, factors = tucker(
            matrix.unflatten(2, (inputs, taps)),
            {1: self._ranks[1], 0: self._ranks[0]},
            sweeps=int(3 * effort),
            weights=metric.mode_weights(inputs, taps),
        )
        # With the input factor fixed, the rest is a low-rank problem, solved under the exact norm.
        first = torch.linalg.qr(factors[1]).Q
        reduced, reduced_metric = restrict_columns(matrix, metric, first)
        last, kernel, _ = low_rank(reduced, self._ranks[0], reduced_metric)
        return equal_norms([first.mT, kernel.mT, last])

    def _max_level(self) -> int:
        return max(self._group_shape[:2])

    def _rank_at(self, level: int) -> Rank:
        return tuple(math.ceil(level * size / self._max_level()) for size in self._group_shape[:2])
