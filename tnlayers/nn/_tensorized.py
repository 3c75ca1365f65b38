"""Formats of a matrix whose rows and columns are split into modes, for linear layers and tables.

Parameters have at most three axes, in the order that the forward pass reads them. With four or
five, `Module.to(memory_format=...)` would take them for convolution kernels.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import nn

from tnlayers.core import CPMatrix, TTMatrix
from tnlayers.core._fit import (
    Metric,
    cp_als,
    feasible_tt_ranks,
    fewer_terms,
    max_cp_rank,
    refine,
    tt_svd,
)
from tnlayers.core._kernels import _checks, merge_cores, pair_modes, round_to_ranks
from tnlayers.nn._base import FactorizedLayer, Factors, Layout, as_given, equal_norms
from tnlayers.nn._machinery._ranks import Bonds, term_bonds
from tnlayers.nn._machinery._shapes import Shape, cropped, padded


class Tensorized(FactorizedLayer):
    # A table is (inputs, outputs), where a linear layer's weight is (outputs, inputs).
    _IS_TABLE: ClassVar[bool] = False
    _STEPS: ClassVar[int] = 200  # of descent, in a thorough fit

    in_shape: Shape
    out_shape: Shape

    @property
    def _sizes(self) -> list[int]:
        """The sizes of the modes that pair each input digit with an output digit."""
        return [m * n for m, n in zip(self.in_shape, self.out_shape, strict=True)]

    def _options(self) -> dict[str, Any]:
        return {"rank": self.rank, "in_shape": self.in_shape, "out_shape": self.out_shape}

    def _product(self, factors: Factors) -> torch.Tensor:
        """The weight with its padding."""
        first, rest = self._halves(factors)
        # One product for each row of `rest` leaves whole rows of the weight to be put in order.
        rows = first.flatten(0, 1).expand(rest.shape[1], -1, -1).bmm(rest.transpose(0, 1))
        return rows.view(rest.shape[1], len(first), -1).transpose(0, 1).flatten(0, 1)

    def _halves(self, factors: Factors) -> tuple[torch.Tensor, torch.Tensor]:
        """The weight as a sum of Kronecker products: (rows, columns, r), (r, rows, columns)."""
        raise NotImplementedError

    def _decompose(self, matrix: torch.Tensor, effort: float) -> Factors:
        """The factors for a padded matrix (1, inputs, outputs), under the plain norm."""
        raise NotImplementedError

    def rebuild(self, factors: Factors) -> torch.Tensor:
        _, outputs, inputs = self._matrix_shape
        rows, columns = (inputs, outputs) if self._IS_TABLE else (outputs, inputs)
        if inputs * outputs > 2**28 and not torch.compiler.is_compiling():
            _checks.require_room((rows, columns), factors[0])
        return cropped(self._product(factors), rows, columns).contiguous()

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> Factors:
        full = padded(matrix.mT, self.in_shape, self.out_shape)
        start = equal_norms(self._decompose(full, effort))
        # A decomposition knows neither a weighted norm, nor that the padding may hold anything.
        is_final = metric.is_plain and full.numel() == matrix.numel()
        is_final = is_final and getattr(self, "padding_idx", None) is None
        steps = 0 if is_final else int(self._STEPS * effort**2)
        return refine(start, self._approximation, matrix, metric, steps)


class TrainFormat(Tensorized):
    """Core `k`, `(r, m, n, s)`, is stored as `(r·n, m·s)`, or in a table as `(m, r·n·s)`."""

    cores: nn.ParameterList

    def _set_rank(self, rank: Any) -> None:
        wanted = _checks.counts(rank, len(self._sizes) - 1, "rank")
        self._ranks = feasible_tt_ranks(self._sizes, wanted)
        self.rank = as_given(rank, self._ranks)
        chain = (1, *self._ranks, 1)
        self._shapes = tuple(zip(chain, self.in_shape, self.out_shape, chain[1:], strict=False))

    def factor_shapes(self) -> Layout:
        if self._IS_TABLE:
            return {"cores": [(m, r * n * s) for r, m, n, s in self._shapes]}
        return {"cores": [(r * n, m * s) for r, m, n, s in self._shapes]}

    def _terms(self) -> int:
        return math.prod(self._ranks)

    def max_rank(self) -> int:
        return max(feasible_tt_ranks(self._sizes, [math.prod(self._sizes)] * len(self._ranks)))

    def _nodes(self, factors: Factors) -> Factors:
        return self._views(factors, self._shapes, self._IS_TABLE)

    @staticmethod
    def _views(factors: Factors, shapes: Sequence[Shape], is_table: bool) -> Factors:
        """Views (r, m, n, s) of the factors."""
        pairs = zip(factors, shapes, strict=False)
        if is_table:
            return [f.reshape(m, r, n, s).transpose(0, 1) for f, (r, m, n, s) in pairs]
        return [f.reshape(r, n, m, s).transpose(1, 2) for f, (r, m, n, s) in pairs]

    def _chain(self, factors: Factors) -> Factors:
        """The factors as the cores (1, r, m·n, s) of a plain tensor train."""
        return [node.flatten(1, 2)[None] for node in self._nodes(factors)]

    def _stored(self, chain: Factors) -> Factors:
        """The inverse of `_chain`, up to a reshape."""
        axes = (0, 1) if self._IS_TABLE else (1, 2)
        return [c.reshape(s).transpose(*axes) for c, s in zip(chain, self._shapes, strict=True)]

    def factorized(self) -> TTMatrix:
        """The `TTMatrix`, whose rows are inputs, with any padding."""
        return TTMatrix(self._nodes(self._factors()))

    def _halves(self, factors: Factors) -> tuple[torch.Tensor, torch.Tensor]:
        nodes = [node if self._IS_TABLE else node.transpose(1, 2) for node in self._nodes(factors)]
        rest = merge_cores([node[None] for node in nodes[1:]])
        return nodes[0].squeeze(0), rest.squeeze(4).squeeze(0)

    def _decompose(self, matrix: torch.Tensor, effort: float) -> Factors:
        return self._stored(tt_svd(pair_modes(matrix, self.in_shape, self.out_shape), self._ranks))

    def _bonds(self, factors: Factors) -> Bonds:
        return [(node, [0]) for node in self._nodes(factors)]

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        return equal_norms(to._stored(round_to_ranks(self._chain(factors), to._ranks)))


class KroneckerFormat(Tensorized):
    """Factor `k`, `(m, n, rank)`, is stored so in a table, and else with its axes reversed."""

    factors: nn.ParameterList

    def factor_shapes(self) -> Layout:
        shapes = [(m, n, self.rank) for m, n in zip(self.in_shape, self.out_shape, strict=True)]
        return {"factors": [shape if self._IS_TABLE else shape[::-1] for shape in shapes]}

    def _terms(self) -> int:
        return self.rank

    def max_rank(self) -> int:
        return max_cp_rank(self._sizes)

    def _nodes(self, factors: Factors) -> Factors:
        """Views (m, n, rank) of the factors, or the other way round."""
        return [f if self._IS_TABLE else f.permute(2, 1, 0) for f in factors]

    def _stored(self, terms: Factors) -> Factors:
        pairs = zip(terms, self.in_shape, self.out_shape, strict=True)
        return self._nodes([f.reshape(m, n, -1) for f, m, n in pairs])

    def factorized(self) -> CPMatrix:
        """The `CPMatrix`, whose rows are inputs, with any padding."""
        return CPMatrix(self._nodes(self._factors()))

    def _halves(self, factors: Factors) -> tuple[torch.Tensor, torch.Tensor]:
        first, *others = (f if self._IS_TABLE else f.permute(1, 2, 0) for f in factors)
        rest = others[0]
        for factor in others[1:]:
            rest = (rest[:, None, :, None] * factor[None, :, None]).flatten(2, 3).flatten(0, 1)
        return first, rest.permute(2, 0, 1)

    def _decompose(self, matrix: torch.Tensor, effort: float) -> Factors:
        data = pair_modes(matrix, self.in_shape, self.out_shape)
        return self._stored(cp_als(data, self.rank, math.ceil(100 * effort)))

    def _bonds(self, factors: Factors) -> Bonds:
        return term_bonds(self._nodes(factors))

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        terms = [node.flatten(0, 1)[None] for node in self._nodes(factors)]
        return self._stored(fewer_terms(terms, to.rank))
