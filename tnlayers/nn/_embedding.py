"""Factorized replacements for `nn.Embedding`. Each takes its arguments, then a keyword `rank`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.core import Tensor
from tnlayers.core._fit import feasible_tucker_ranks, smaller_core, tucker
from tnlayers.core._kernels import _checks, exact_cores, mode_product, pair_modes, unpair_modes
from tnlayers.nn._base import Factors, Layout, as_given, equal_norms
from tnlayers.nn._embedding_base import FactorizedEmbedding, TensorizedEmbedding
from tnlayers.nn._lowrank import LowRank
from tnlayers.nn._machinery._chunks import is_eager
from tnlayers.nn._machinery._ranks import Bonds, tucker_bonds
from tnlayers.nn._tensorized import KroneckerFormat, TrainFormat


class LowRankTable(LowRank, FactorizedEmbedding):
    _TAKES_SPARSE = True

    def factor_shapes(self) -> Layout:
        # These are the shapes of a `LowRankLinear` head's two factors, so the two can be tied.
        return {
            "in_factor": (self.num_embeddings, self.rank),
            "out_factor": (self.rank, self.embedding_dim),
        }

    def lookup(self, ids: torch.Tensor) -> torch.Tensor:
        return self._widened(F.embedding(ids, self.in_factor, sparse=self.sparse))

    def _widened(self, short: torch.Tensor) -> torch.Tensor:
        if not self.sparse:
            return short @ self.out_factor
        # `SparseAdam` takes no dense gradient, so this factor is looked up too.
        every = torch.arange(self.rank, device=short.device)
        return short @ F.embedding(every, self.out_factor, sparse=True)

    def factorized(self) -> Tensor:
        """The table as a two-mode CP `Tensor`, without the row of `padding_idx` put in."""
        return Tensor([self.in_factor, self.out_factor.T])

    def rebuild(self, factors: Factors) -> torch.Tensor:
        return factors[0] @ factors[1]

    def _sides(self, factors: Factors) -> Factors:
        return [factors[1].T[None], factors[0][None]]

    def _stored(self, left: torch.Tensor, right: torch.Tensor) -> Factors:
        return [right, left.mT]

    def macs(self, input_shape: Sequence[int]) -> int:
        return math.prod(input_shape) * self.out_factor.numel()


class LowRankEmbedding(LowRankTable):
    """A table of short vectors and one matrix that widens them: `W = in_factor @ out_factor`.

    With `sparse=True`, both factors get sparse gradients.

    >>> LowRankEmbedding(50257, 768, rank=64)(torch.tensor([[3, 1, 4]])).shape
    torch.Size([1, 3, 768])
    """


class TrainTable(TrainFormat, TensorizedEmbedding):
    def _combine(self, digits: Factors, tables: Sequence[torch.Tensor]) -> torch.Tensor:
        count, columns = digits[0].shape[0], self.out_shape[0]
        state = F.embedding(digits[0], tables[0])
        for digit, table, (r, _, n, s) in zip(
            digits[1:], tables[1:], self._shapes[1:], strict=True
        ):
            # (ids, columns, r) × (ids, r, n·s) → (ids, columns·n, s)
            slices = F.embedding(digit, table).view(count, r, n * s)
            state, columns = state.view(count, columns, r).bmm(slices), columns * n
        return state

    def _widest(self) -> int:
        states = (math.prod(self.out_shape[: k + 1]) * s for k, s in enumerate(self._ranks))
        return max(*states, *(r * n * s for r, _, n, s in self._shapes))

    def macs(self, input_shape: Sequence[int]) -> int:
        steps = enumerate(self._shapes[1:], 2)
        per_id = sum(math.prod(self.out_shape[:k]) * r * s for k, (r, _, _, s) in steps)
        return math.prod(input_shape) * per_id


class TTEmbedding(TrainTable):
    """A table stored as a tensor-train matrix (Hrinchuk et al., 2020).

    An id is written in the digits `in_shape`, and a column in the digits `out_shape`:
    `W[(i1, …), (j1, …)] = G1[:, i1, j1, :] ⋯ Gd[:, id, jd, :]`.

    >>> layer = TTEmbedding(100_000_000, 64, rank=16)
    >>> layer(torch.tensor([99_999_999])).shape, layer.factorized().numcoef() < 250_000
    (torch.Size([1, 64]), True)

    Args:
        rank: one count, or one for each bond between neighbouring cores.
        in_shape, out_shape: the modes of the ids and of the columns; either may overshoot.
    """


class CPEmbedding(KroneckerFormat, TensorizedEmbedding):
    """A table stored as a sum of `rank` Kronecker products, over the digits of `TTEmbedding`.

    `W[(i1, …), (j1, …)] = Σ_r F1[i1, j1, r] ⋯ Fd[id, jd, r]`

    >>> CPEmbedding(50257, 768, rank=32)(torch.tensor([3, 1, 4])).shape
    torch.Size([3, 768])
    """

    def _combine(self, digits: Factors, tables: Sequence[torch.Tensor]) -> torch.Tensor:
        state, *others, last = (
            F.embedding(digit, table.flatten(1)).unflatten(1, table.shape[1:])
            for digit, table in zip(digits, tables, strict=True)
        )
        for slices in others:
            state = (state[:, :, None] * slices[:, None]).flatten(1, 2)
        return state.bmm(last.mT)

    def _widest(self) -> int:
        return self.rank * max(math.prod(self.out_shape[:-1]), self.out_shape[-1])

    def macs(self, input_shape: Sequence[int]) -> int:
        return math.prod(input_shape) * math.prod(self.out_shape) * self.rank


class TuckerEmbedding(TensorizedEmbedding):
    """A table stored as a Tucker tensor, over the digits of `TTEmbedding`.

    Factor `k`, of shape `(in_shape[k], out_shape[k], r_k)`, holds the `k`th digit of the id and of
    the column: `W[(i1, …), (j1, …)] = Σ core[r1, …] · F1[i1, j1, r1] ⋯ Fd[id, jd, rd]`.

    >>> layer = TuckerEmbedding(50257, 768, rank=16)
    >>> layer(torch.tensor([3, 1, 4])).shape, layer.core.shape
    (torch.Size([3, 768]), torch.Size([16, 256]))

    Args:
        rank: one count, or one for each mode.
        in_shape, out_shape: the modes of the ids and of the columns; either may overshoot.
    """

    core: torch.Tensor
    factors: nn.ParameterList

    def _set_rank(self, rank: Any) -> None:
        wanted = _checks.counts(rank, len(self._sizes), "rank")
        self._ranks = feasible_tucker_ranks(self._sizes, wanted)
        self.rank = as_given(rank, self._ranks)

    def factor_shapes(self) -> Layout:
        first, *others = self._ranks
        return {
            "core": (first, math.prod(others)),
            "factors": list(zip(self.in_shape, self.out_shape, self._ranks, strict=True)),
        }

    def _terms(self) -> int:
        return math.prod(self._ranks)

    def max_rank(self) -> int:
        return max(self._sizes)

    def _tables(self, factors: Factors, digits: Factors) -> tuple[Factors, Factors]:
        # The first digit has few values, so the core is contracted once for each of them.
        core, first, *others = factors
        if is_eager() and len(digits[0]) < len(first):  # The ids are fewer still.
            first = F.embedding(digits[0], first.flatten(1)).unflatten(1, first.shape[1:])
            digits = [torch.arange(len(first), device=first.device), *digits[1:]]
        starts = (first @ core).unflatten(2, (self._ranks[1], -1)).transpose(1, 2)
        return [starts.flatten(1), *(factor.flatten(1) for factor in others)], digits

    def _combine(self, digits: Factors, tables: Sequence[torch.Tensor]) -> torch.Tensor:
        count, columns, remaining = digits[0].shape[0], self.out_shape[0], self.core.shape[1]
        state = F.embedding(digits[0], tables[0])
        for k in range(1, len(tables)):
            width, rank = self.out_shape[k], self._ranks[k]
            slices = F.embedding(digits[k], tables[k]).view(count, width, rank)
            remaining //= rank
            # (ids, r, columns·remaining)ᵀ × (ids, r, width) → (ids, columns, remaining, width)
            state = state.reshape(count, rank, columns * remaining).mT.bmm(slices.mT)
            following = self._ranks[k + 1] if k + 1 < len(tables) else 1
            state = state.view(count, columns, following, remaining // following, width)
            state, columns = state.permute(0, 2, 1, 4, 3), columns * width
        return state

    def _states(self) -> list[int]:
        """Entries, for each id, after each digit."""
        modes = range(1, len(self._ranks) + 1)
        return [math.prod(self.out_shape[:k]) * math.prod(self._ranks[k:]) for k in modes]

    def _widest(self) -> int:
        return max(self._states())

    def macs(self, input_shape: Sequence[int]) -> int:
        per_id = sum(n * r for n, r in zip(self._states()[1:], self._ranks[1:], strict=True))
        count = math.prod(input_shape)
        return min(count, self.in_shape[0]) * self.out_shape[0] * self.core.numel() + count * per_id

    def _parts(self, factors: Factors) -> tuple[torch.Tensor, dict[int, torch.Tensor]]:
        bases = {n: factor.flatten(0, 1)[None] for n, factor in enumerate(factors[1:])}
        return factors[0].reshape(1, *self._ranks), bases

    def factorized(self) -> Tensor:
        """The Tucker `Tensor`, whose mode `k` has size `in_shape[k] · out_shape[k]`."""
        core, bases = self._parts(self._factors())
        return Tensor._of(exact_cores(core), list(bases.values()), batch=False)

    def _product(self, factors: Factors) -> torch.Tensor:
        data, bases = self._parts(factors)
        for n, basis in bases.items():
            data = mode_product(data, basis, n)
        return unpair_modes(data, self.in_shape, self.out_shape)[0]

    def _decompose(self, matrix: torch.Tensor, effort: float) -> Factors:
        data = pair_modes(matrix, self.in_shape, self.out_shape)
        core, factors = tucker(data, dict(enumerate(self._ranks)), sweeps=int(3 * effort))
        return [core, *factors.values()]

    def _bonds(self, factors: Factors) -> Bonds:
        return tucker_bonds(*self._parts(factors))

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        core, bases = smaller_core(*self._parts(factors), to._ranks)
        return equal_norms([core, *bases.values()])
