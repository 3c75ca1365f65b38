"""Factorized replacements for `nn.Linear`. Each takes its arguments, then a keyword `rank`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.core import Tensor
from tnlayers.core._fit import feasible_tucker_ranks, smaller_core, tucker
from tnlayers.core._kernels import _checks, cp_sweep, exact_cores, merge_cores, sweep_matrices
from tnlayers.nn import _plans
from tnlayers.nn._base import Factors, Layout, Rank, as_given, equal_norms
from tnlayers.nn._linear_base import TensorizedLinear
from tnlayers.nn._lowrank import LowRank
from tnlayers.nn._machinery._chunks import in_chunks, is_eager, is_plain_inference, rows_at_once
from tnlayers.nn._machinery._graphs import kept_apart
from tnlayers.nn._machinery._kernel import linear
from tnlayers.nn._machinery._ranks import Bonds, tucker_bonds
from tnlayers.nn._pair import LinearPair
from tnlayers.nn._plans import Plan
from tnlayers.nn._tensorized import KroneckerFormat, TrainFormat

_CACHE_BYTES = 2**21


def _is_large(core: torch.Tensor, rows: int) -> bool:
    return core.numel() >= 2**16 and rows >= 4


class LowRankLinear(LowRank, LinearPair):
    """A linear layer whose weight is a product of two thin matrices: `W = out_factor @ in_factor`.

    It has `rank · (in_features + out_features)` weights, and as many MACs for each row.

    >>> LowRankLinear(768, 3072, rank=64)(torch.ones(2, 768)).shape
    torch.Size([2, 3072])
    """

    def factor_shapes(self) -> Layout:
        return {
            "in_factor": (self.rank, self.in_features),
            "out_factor": (self.out_features, self.rank),
        }

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return self._output(self._through(self.first, input))

    def factorized(self) -> Tensor:
        """The weight as a two-mode CP `Tensor` of shape (out_features, in_features)."""
        return Tensor([self.out_factor, self.in_factor.T])

    def rebuild(self, factors: Factors) -> torch.Tensor:
        return factors[1] @ factors[0]

    def macs(self, input_shape: Sequence[int]) -> int:
        return math.prod(input_shape[:-1]) * self.rank * (self.in_features + self.out_features)

    def _overhead(self, input_shape: Sequence[int]) -> int:
        return math.prod(input_shape[:-1]) * self.rank * _plans.WRITE


class PlannedLinear(TensorizedLinear):
    """A layer that picks, for each call, between contracting its factors and rebuilding."""

    _plans: tuple[Plan, ...]

    def _operands(self, plan: Plan, factors: Factors) -> Factors:
        """What `_sweep` needs, made once for all chunks."""
        raise NotImplementedError

    def _sweep(self, plan: Plan, operands: Sequence[Any], x: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError

    def _multiply(self, x: torch.Tensor) -> torch.Tensor:
        plan = _plans.cheapest(self._plans, x.shape[0], self.training and torch.is_grad_enabled())
        factors = kept_apart(self._factors(), x)
        if plan.rebuilds:
            return self._rebuilding(x, factors)
        operands = self._operands(plan, factors)

        def run(x: torch.Tensor, bias: torch.Tensor | None, *operands: Any) -> torch.Tensor:
            return self._finish(self._sweep(plan, operands, self._pad(x)), bias)

        if is_eager() and len(x) == 1:  # Here every call counts.
            return run(x, self.bias, *operands).contiguous()
        step = rows_at_once(plan.widest, x, _CACHE_BYTES)
        if is_eager() and torch.is_grad_enabled() and len(x) <= 2 * step:
            step *= 2  # So few chunks would not repay computing them twice.
        return in_chunks(run, x, [self.bias, *operands], step)

    def _rebuilding(self, x: torch.Tensor, factors: Factors) -> torch.Tensor:
        if not is_plain_inference(x, *self.parameters()):
            return F.linear(x, self.rebuild(factors), self.bias)
        if self.in_features * self.out_features * x.element_size() <= 2 * _CACHE_BYTES:
            return linear(x, self.rebuild(factors), self.bias)
        # A band of the weight at a time is used while it is in cache, and the whole never exists.
        first, rest = self._halves(factors)
        rest, y = rest.transpose(0, 1).contiguous(), x.new_empty(len(x), self.out_features)
        for start, slab in zip(range(0, self.out_features, len(rest)), first, strict=False):
            own = slice(start, start + len(rest))
            band = slab.expand(len(rest), -1, -1).bmm(rest).flatten(1)
            band = band[: self.out_features - start, : self.in_features]
            y[:, own] = linear(x, band, None if self.bias is None else self.bias[own])
        return y

    def macs(self, input_shape: Sequence[int]) -> int:
        rows = math.prod(input_shape[:-1])
        plan = _plans.cheapest(self._plans, rows)
        per_row = self.in_features * self.out_features if plan.rebuilds else plan.row_macs
        return plan.fixed_macs + rows * per_row

    def _overhead(self, input_shape: Sequence[int]) -> int:
        rows = math.prod(input_shape[:-1])
        plan = _plans.cheapest(self._plans, rows)
        return max(plan.fixed_cost + rows * plan.row_cost - self.macs(input_shape), 0)


class TTLinear(TrainFormat, PlannedLinear):
    """A linear layer whose weight is a tensor-train matrix (Novikov et al., 2015).

    The features are split into modes, and core `k`, of shape `(r, in_shape[k], out_shape[k], s)`,
    joins the `k`th of each. Every call takes the cheapest contraction for its number of rows.

    >>> layer = TTLinear(4096, 4096, rank=8)
    >>> layer.in_shape, layer.factorized().numcoef()
    ((16, 16, 16), 20480)

    Args:
        rank: one count, or one for each bond between neighbouring cores.
        in_shape, out_shape: the modes. A product above the number of features pads with zeros.
    """

    def _set_rank(self, rank: Any) -> None:
        super()._set_rank(rank)
        self._plans = _plans.for_train(self._shapes)

    def _operands(self, plan: Plan, cores: Factors) -> Factors:
        if len(plan.spans) == len(cores):
            return cores
        nodes = [node[None] for node in self._nodes(cores)]
        merged = (merge_cores(nodes[start:stop]).transpose(2, 3) for start, stop in plan.spans)
        return [core.flatten(3).flatten(0, 2) for core in merged]

    def _sweep(self, plan: Plan, operands: Sequence[Any], x: torch.Tensor) -> torch.Tensor:
        rows, outputs = x.shape[0], math.prod(plan.outputs)
        if len(operands) == 2 and is_plain_inference(x, *operands) and _is_large(operands[0], rows):
            return self._two_steps(operands[0], operands[1], plan.outputs[1], x)
        if torch.is_grad_enabled() and is_eager() and rows >= plan.turns_at:
            y = sweep_matrices(operands, plan.outputs, x.T.contiguous(), rows)
            return y.view(outputs, rows).T
        return sweep_matrices(operands, plan.outputs, x, 1).view(rows, outputs)

    @staticmethod
    def _two_steps(
        first: torch.Tensor, last: torch.Tensor, n: int, x: torch.Tensor
    ) -> torch.Tensor:
        """With the last core's `n` outputs ahead of the rows, the first core is one product."""
        (rows, _), m = x.shape, last.shape[1]
        # (n, rows·rest, m) × (n, m, r) → (n·rows, rest·r)
        state = x.reshape(1, -1, m).expand(n, -1, -1).bmm(last.view(-1, n, m).permute(1, 2, 0))
        state = linear(state.view(n * rows, first.shape[1]), first.detach())
        return state.view(n, rows, len(first)).permute(1, 2, 0).flatten(1)


class CPLinear(KroneckerFormat, PlannedLinear):
    """A linear layer whose weight is a sum of `rank` Kronecker products of small matrices.

    The features are split into modes as in `TTLinear`, and factor `k` maps the `k`th of each.

    >>> CPLinear(4096, 4096, rank=8).factorized().numcoef()
    6144
    """

    def _set_rank(self, rank: Any) -> None:
        super()._set_rank(rank)
        self._plans = _plans.for_terms(self.in_shape, self.out_shape, self.rank)

    def _operands(self, plan: Plan, factors: Factors) -> Factors:
        return [node[None] for node in self._nodes(factors)]

    def _sweep(self, plan: Plan, operands: Sequence[Any], x: torch.Tensor) -> torch.Tensor:
        return cp_sweep(operands, x[None]).squeeze(0)


class TuckerLinear(TensorizedLinear):
    """A linear layer whose weight is a Tucker tensor: `W = (V1 ⊗ V2 ⊗ …) core (U1 ⊗ U2 ⊗ …)ᵀ`.

    Each mode of the input is narrowed by its factor, a small dense `core` maps the result, and
    each mode of the output is widened again.

    >>> TuckerLinear(4096, 4096, rank=8).core.shape
    torch.Size([512, 512])

    Args:
        rank: one count; one for each mode, shared by input and output; or one for each mode of
            `out_shape` and then of `in_shape`.
        in_shape, out_shape: the modes. A product above the number of features pads with zeros.
    """

    core: torch.Tensor
    factors: nn.ParameterList

    def _set_rank(self, rank: Any) -> None:
        modes, sizes = len(self.in_shape), (*self.out_shape, *self.in_shape)
        is_shared = isinstance(rank, list | tuple) and len(rank) == modes
        wanted = _checks.counts((*rank, *rank) if is_shared else rank, 2 * modes, "rank")
        self._ranks = feasible_tucker_ranks(sizes, wanted)
        self.rank = as_given(rank, self._ranks)

    def factor_shapes(self) -> Layout:
        modes, sizes = len(self.in_shape), (*self.out_shape, *self.in_shape)
        return {
            "core": (math.prod(self._ranks[:modes]), math.prod(self._ranks[modes:])),
            "factors": list(zip(sizes, self._ranks, strict=True)),
        }

    def _terms(self) -> int:
        return math.prod(self._ranks)

    def max_rank(self) -> int:
        return max(*self.in_shape, *self.out_shape)

    def _max_level(self) -> int:
        return len(self._ranks) * self.max_rank()

    def _rank_at(self, level: int) -> Rank:
        # One mode at a time, since a step in all of them multiplies the core's size.
        count = len(self._ranks)
        return tuple(
            (level - 1 + turn) // count + 1 for turn in (*range(0, count, 2), *range(1, count, 2))
        )

    def _multiply(self, x: torch.Tensor) -> torch.Tensor:
        step = rows_at_once(max(self.in_features, self.out_features), x, 2 * _CACHE_BYTES)
        return in_chunks(self._chunk, x, [self.bias, *self._factors()], step)

    def _chunk(
        self, x: torch.Tensor, bias: torch.Tensor | None, core: torch.Tensor, *factors: torch.Tensor
    ) -> torch.Tensor:
        # Each product takes an axis off one end of the state and puts its result on the other.
        modes, state = len(self.in_shape), self._pad(x)
        for factor in reversed(factors[modes:]):
            state = factor.T @ state.reshape(-1, factor.shape[0]).T  # … → (ranks…, rows)
        state = core @ state.reshape(core.shape[1], x.shape[0])
        for factor in factors[:modes]:
            state = F.linear(state.reshape(factor.shape[1], -1).T, factor)  # … → (rows, outputs…)
        return self._finish(state.reshape(x.shape[0], math.prod(self.out_shape)), bias)

    def macs(self, input_shape: Sequence[int]) -> int:
        modes, total = len(self.in_shape), self.core.numel()
        entries = math.prod(self.in_shape)
        for size, rank in zip(self.in_shape[::-1], self._ranks[::-1], strict=False):
            total, entries = total + entries * rank, entries // size * rank
        entries = len(self.core)
        for size, rank in zip(self.out_shape, self._ranks[:modes], strict=True):
            total, entries = total + entries * size, entries // rank * size
        return math.prod(input_shape[:-1]) * total

    def factorized(self) -> Tensor:
        """The weight as a Tucker `Tensor` of shape `(*out_shape, *in_shape)`, with any padding."""
        cores = exact_cores(self.core.reshape(1, *self._ranks))
        return Tensor([core[0] for core in cores], list(self.factors))

    def _product(self, factors: Factors) -> torch.Tensor:
        state = factors[0]
        for factor in factors[1:]:
            state = F.linear(state.reshape(factor.shape[1], -1).T, factor)
        return state.reshape(math.prod(self.out_shape), -1)

    def _decompose(self, matrix: torch.Tensor, effort: float) -> Factors:
        data = matrix.mT.reshape(1, *self.out_shape, *self.in_shape)
        core, factors = tucker(data, dict(enumerate(self._ranks)), sweeps=int(3 * effort))
        return [core, *factors.values()]

    def _bonds(self, factors: Factors) -> Bonds:
        return tucker_bonds(factors[0].reshape(self._ranks), dict(enumerate(factors[1:])))

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        bases = {n: factor[None] for n, factor in enumerate(factors[1:])}
        core, bases = smaller_core(factors[0].reshape(1, *self._ranks), bases, to._ranks)
        return equal_norms([core, *bases.values()])
