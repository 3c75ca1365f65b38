"""The formats of a convolution's weight, each written once for any number of axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.core import Tensor
from tnlayers.core._fit import (
    Metric,
    ModeWeight,
    cp_als,
    cp_matrix,
    feasible_tt_ranks,
    feasible_tucker_ranks,
    fewer_terms,
    low_rank,
    max_cp_rank,
    refine,
    refine_cp,
    restrict_columns,
    smaller_core,
    tt_svd,
    tucker,
)
from tnlayers.core._kernels import _checks, _lapack, contract, mode_product, round_to_ranks
from tnlayers.nn._base import Factors, Layout, Rank, as_given, equal_norms
from tnlayers.nn._conv_base import output_pixels
from tnlayers.nn._conv_steps import StepwiseConv
from tnlayers.nn._lowrank import LowRank
from tnlayers.nn._machinery._ranks import Bonds, chain_bonds, term_bonds, tucker_bonds


class LowRankConv(LowRank, StepwiseConv):
    def factor_shapes(self) -> Layout:
        return {
            "in_factor": (self.groups * self.rank, self._group_shape[1], *self.kernel_size),
            "out_factor": (self.out_channels, self.rank),
        }

    def _steps(self, x: torch.Tensor | None = None) -> tuple[torch.Tensor | None, Factors]:
        return None, [self.in_factor]

    def factorized(self) -> Tensor:
        """The weight as a `Tensor` of its shape; with groups, a batch of one for each."""
        _, inputs, taps = self._group_shape
        first = self.in_factor.reshape(self.groups, self.rank, inputs, taps)
        splits = self._tap_cores(self._identity(taps, taps))
        return self._tensor([self._by_group(self.out_factor)[:, None], first, *splits])

    def rebuild(self, factors: Factors) -> torch.Tensor:
        return self._from_matrix(self._by_group(factors[1]) @ self._by_group(factors[0]))


class CPConv(StepwiseConv):
    _THOROUGH_ERROR = 0.65

    in_factor: torch.Tensor
    kernel: torch.Tensor

    def factor_shapes(self) -> Layout:
        return {
            "in_factor": (self.groups * self.rank, self._group_shape[1]),
            "kernel": (self.groups * self.rank, 1, *self.kernel_size),
            "out_factor": (self.out_channels, self.rank),
        }

    def _terms(self) -> int:
        return self.rank

    def max_rank(self) -> int:
        return max_cp_rank(self._group_shape)

    def _nodes(self, factors: Factors) -> Factors:
        """CP factors for the outputs, the inputs and the taps."""
        first, kernel, last = map(self._by_group, factors)
        return [last, first.mT, kernel.mT]

    def _stored(self, nodes: Factors) -> Factors:
        return [nodes[1].mT, nodes[2].mT, nodes[0]]

    def factorized(self) -> Tensor:
        """The weight as a `Tensor` of its shape; with groups, a batch of one for each."""
        last, first, kernel = self._nodes(self._factors())
        return self._tensor([last, first, *self._tap_cores(kernel.mT)])

    def rebuild(self, factors: Factors) -> torch.Tensor:
        return self._from_matrix(cp_matrix(self._nodes(factors)))

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> Factors:
        _, inputs, taps = self._group_shape
        data, weights = matrix.unflatten(2, (inputs, taps)), metric.mode_weights(inputs, taps)
        if metric.is_plain:
            factors = cp_als(data, self.rank, math.ceil(100 * effort))
            return self._stored(refine_cp(factors, matrix, metric, weights, int(100 * effort)))
        # The error falls for hundreds of steps. A tiny weight needs few; a huge one cannot pay.
        size = matrix[0].numel()
        effort *= max(min(size / 4096, (2.4e6 / size) ** 0.8, 8), 1)
        # ALS sees only an approximation of the norm, but its sweeps are the cheaper.
        factors = cp_als(data, self.rank, int(110 * effort), weights=weights, relaxation=1.94)
        return self._stored(refine_cp(factors, matrix, metric, weights, int(75 * effort)))

    def _bonds(self, factors: Factors) -> Bonds:
        return term_bonds(self._nodes(factors))

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        return self._stored(fewer_terms(self._nodes(factors), to.rank))


class TuckerConv(StepwiseConv):
    in_factor: torch.Tensor
    kernel: torch.Tensor

    def _set_rank(self, rank: Any) -> None:
        wanted = (*_checks.counts(rank, 2, "rank"), self._group_shape[2])
        self._ranks = feasible_tucker_ranks(self._group_shape, wanted)[:2]
        self.rank = as_given(rank, self._ranks)

    def factor_shapes(self) -> Layout:
        outputs, inputs = self._ranks
        return {
            "in_factor": (self.groups * inputs, self._group_shape[1]),
            "kernel": (self.groups * outputs, inputs, *self.kernel_size),
            "out_factor": (self.out_channels, outputs),
        }

    def _terms(self) -> int:
        return math.prod(self._ranks)

    def max_rank(self) -> int:
        return max(self._group_shape[:2])

    def _rank_at(self, level: int) -> Rank:
        return tuple(math.ceil(level * size / self.max_rank()) for size in self._group_shape[:2])

    def _parts(self, factors: Factors) -> tuple[torch.Tensor, dict[int, torch.Tensor]]:
        """The core (groups, r, s, taps), and the factors of the outputs and the inputs."""
        bases = {0: self._by_group(factors[2]), 1: self._by_group(factors[0]).mT}
        return factors[1].reshape(self.groups, *self._ranks, -1), bases

    def factorized(self) -> Tensor:
        """The weight as a `Tensor` of its shape; with groups, a batch of one for each."""
        core, bases = self._parts(self._factors())
        rank, taps = self._ranks[0], core.shape[3]
        cores = [self._identity(1, rank, rank), core, *self._tap_cores(self._identity(taps, taps))]
        return self._tensor(cores, list(bases.values()))

    def rebuild(self, factors: Factors) -> torch.Tensor:
        core, bases = self._parts(factors)
        return self._from_matrix(bases[0] @ mode_product(core, bases[1], 1).flatten(2))

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> Factors:
        _, inputs, taps = self._group_shape
        _, factors = tucker(
            matrix.unflatten(2, (inputs, taps)),
            {1: self._ranks[1], 0: self._ranks[0]},
            sweeps=int(3 * effort),
            weights=metric.mode_weights(inputs, taps),
        )
        # With the input factor fixed, the rest is a low-rank problem, solved under the exact norm.
        first = _lapack.qr(factors[1]).Q
        reduced, reduced_metric = restrict_columns(matrix, metric, first)
        last, kernel, _ = low_rank(reduced, self._ranks[0], reduced_metric)
        return equal_norms([first.mT, kernel.mT, last])

    def _bonds(self, factors: Factors) -> Bonds:
        return tucker_bonds(*self._parts(factors))

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        core, bases = smaller_core(*self._parts(factors), to._ranks)
        return equal_norms([bases[1].mT, core, bases[0]])


class TTConv(StepwiseConv):
    """The train runs from the input channels, over each axis of the kernel, to the outputs."""

    in_factor: torch.Tensor
    kernels: nn.ParameterList

    @property
    def _sizes(self) -> tuple[int, ...]:
        outputs, inputs, _ = self._group_shape
        return inputs, *self.kernel_size, outputs

    def _set_rank(self, rank: Any) -> None:
        axes = range(len(self.kernel_size))
        ranks = feasible_tt_ranks(self._sizes, _checks.counts(rank, len(axes) + 1, "rank"))
        self._ranks, self.rank = ranks, as_given(rank, ranks)

    def factor_shapes(self) -> Layout:
        axes, ranks = range(len(self.kernel_size)), self._ranks
        extents = [[size if k == a else 1 for k, size in enumerate(self.kernel_size)] for a in axes]
        return {
            "in_factor": (self.groups * ranks[0], self._sizes[0]),
            "kernels": [(self.groups * ranks[a + 1], ranks[a], *extents[a]) for a in axes],
            "out_factor": (self.out_channels, ranks[-1]),
        }

    def _terms(self) -> int:
        return math.prod(self._ranks)

    def max_rank(self) -> int:
        return max(feasible_tt_ranks(self._sizes, [math.prod(self._sizes)] * len(self._ranks)))

    def _middle(self, images: torch.Tensor, *kernels: torch.Tensor) -> torch.Tensor:
        images = self._padded(images)
        for axis, kernel in enumerate(kernels):
            images = self._spatial(images, kernel, only=axis)
        return images

    def macs(self, input_shape: Sequence[int]) -> int:
        total = math.prod(input_shape) // self.in_channels * self.in_factor.numel()
        for axis, kernel in enumerate(self.kernels):
            total += output_pixels(self, input_shape, axis + 1) * kernel.numel()
        return total + output_pixels(self, input_shape) * self.out_factor.numel()

    def _chain(self, factors: Factors) -> Factors:
        """Views (groups, r, i, s) of the factors."""
        first, *kernels, last = factors
        pairs = zip(kernels, self._ranks, self._ranks[1:], strict=False)
        middle = [k.reshape(self.groups, s, r, -1).movedim(1, 3) for k, r, s in pairs]
        return [self._by_group(first).mT[:, None], *middle, self._by_group(last).mT[..., None]]

    def _stored(self, chain: Factors) -> Factors:
        *others, last = equal_norms(chain)
        return [*(core.movedim(3, 1) for core in others), last.transpose(1, 2)]

    def factorized(self) -> Tensor:
        """`weight.movedim(0, -1)` as a TT `Tensor`; with groups, a batch of one for each."""
        return self._tensor(self._chain(self._factors()))

    def rebuild(self, factors: Factors) -> torch.Tensor:
        return self._from_matrix(contract(self._chain(factors)).movedim(-1, 1)).contiguous()

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> Factors:
        outputs, inputs, _ = metric.mode_weights(*self._group_shape[1:])
        weights = [inputs, *[ModeWeight()] * len(self.kernel_size), outputs]
        data = matrix.mT.reshape(self.groups, *self._sizes)
        start = self._stored(tt_svd(data, self._ranks, weights=weights))
        steps = 0 if metric.is_plain else int(100 * effort)
        return refine(start, self._approximation, matrix, metric, steps)

    def _bonds(self, factors: Factors) -> Bonds:
        return chain_bonds(self._chain(factors))

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        return self._stored(round_to_ranks(self._chain(factors), to._ranks))
