"""Factorized replacements for `nn.Linear`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.core import Tensor, TTMatrix, _checks
from tnlayers.core._dense import pair_modes
from tnlayers.core._multiply import merge_cores
from tnlayers.core.fit._refine import refine
from tnlayers.core.fit._tt import feasible_tt_ranks, tt_svd
from tnlayers.core.fit._weights import Metric
from tnlayers.nn import _tt_plan
from tnlayers.nn._base import FactorizedLayer, Rank, as_given, equal_norms, parameter
from tnlayers.nn._lowrank import LowRank
from tnlayers.nn._shapes import choose_shapes, padded


class _Linear(FactorizedLayer):
    _DENSE = nn.Linear

    def __init__(
        self, in_features: int, out_features: int, bias: bool, device: Any, dtype: Any
    ) -> None:
        super().__init__()
        self.in_features = _checks.count(in_features, "in_features")
        self.out_features = _checks.count(out_features, "out_features")
        self.register_parameter(
            "bias", parameter(out_features, device=device, dtype=dtype) if bias else None
        )

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        return {
            "in_features": layer.in_features,
            "out_features": layer.out_features,
            "bias": layer.bias is not None,
        }

    def _matrix(self, weight: torch.Tensor) -> torch.Tensor:
        return weight[None]

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v}" for k, v in (self._arguments(self) | self._options()).items())


class LowRankLinear(LowRank, _Linear):
    """A linear layer whose weight is a product of two thin matrices: `W = out_factor @ in_factor`.

    It has `rank · (in_features + out_features)` weights, and as many MACs for each row.

    >>> LowRankLinear(768, 3072, rank=64)(torch.ones(2, 768)).shape
    torch.Size([2, 3072])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Any = None,
        dtype: Any = None,
        *,
        rank: int,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self.rank = min(_checks.count(rank, "rank"), self._max_level())
        self.in_factor = parameter(self.rank, in_features, device=device, dtype=dtype)
        self.out_factor = parameter(out_features, self.rank, device=device, dtype=dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        self._reset_affine(self.in_features, self.rank)

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return F.linear(F.linear(input, self.in_factor), self.out_factor, self.bias)

    def factorized(self) -> Tensor:
        """The weight as a two-mode CP `Tensor` of shape (out_features, in_features)."""
        return Tensor([self.out_factor, self.in_factor.T])

    def _rebuild(self, factors: list[torch.Tensor]) -> torch.Tensor:
        return factors[1] @ factors[0]

    def _max_level(self) -> int:
        return min(self.in_features, self.out_features)

    def _macs(self, input_shape: Sequence[int]) -> int:
        return math.prod(input_shape[:-1]) * self.rank * (self.in_features + self.out_features)


class TTLinear(_Linear):
    """A linear layer whose weight is a tensor-train matrix (Novikov et al., 2015).

    The features are split into modes, and core `k`, of shape `(r, in_shape[k], out_shape[k], s)`,
    joins the `k`th of each. Every call takes the cheapest contraction for its number of rows.

    >>> layer = TTLinear(4096, 4096, rank=8)
    >>> layer.in_shape, sum(core.numel() for core in layer.cores)
    ((16, 16, 16), 20480)

    Args:
        rank: one count, or one for each bond between neighbouring cores.
        in_shape, out_shape: the modes. A product above the number of features pads with zeros.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Any = None,
        dtype: Any = None,
        *,
        rank: Rank,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self.in_shape, self.out_shape = choose_shapes(
            in_features, out_features, in_shape, out_shape
        )
        modes = list(zip(self.in_shape, self.out_shape, strict=True))
        self._ranks = feasible_tt_ranks(
            [m * n for m, n in modes], _checks.counts(rank, len(modes) - 1, "rank")
        )
        self.rank = as_given(rank, self._ranks)
        chain = (1, *self._ranks, 1)
        shapes = tuple((chain[k], m, n, chain[k + 1]) for k, (m, n) in enumerate(modes))
        self.cores = nn.ParameterList(parameter(*s, device=device, dtype=dtype) for s in shapes)
        self._plans = _tt_plan.plans(shapes)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        self._reset_affine(self.in_features, math.prod(self._ranks))

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if input.dim() == 0 or input.shape[-1] != self.in_features:
            raise RuntimeError(
                f"TTLinear takes {self.in_features} features on the last axis, "
                f"got an input of shape {tuple(input.shape)}"
            )
        x = input.reshape(-1, self.in_features)
        plan = _tt_plan.cheapest(self._plans, x.shape[0])
        if plan.rebuilds:
            return F.linear(input, self.weight, self.bias)
        missing = math.prod(self.in_shape) - self.in_features
        y = _tt_plan.run(plan, self._factors(), F.pad(x, (0, missing)) if missing else x)
        y = y[:, : self.out_features]
        y = y.contiguous() if self.bias is None else y + self.bias.to(y.dtype)
        return y.view(*input.shape[:-1], self.out_features)

    def factorized(self) -> TTMatrix:
        """The `TTMatrix`. Its rows are inputs: it is `weight.T`, with any padding."""
        return TTMatrix(self._factors())

    def _options(self) -> dict[str, Any]:
        return {"rank": self.rank, "in_shape": self.in_shape, "out_shape": self.out_shape}

    def _factors(self) -> list[torch.Tensor]:
        return list(self.cores)

    def _rebuild(self, factors: list[torch.Tensor]) -> torch.Tensor:
        merged = merge_cores([core.transpose(1, 2)[None] for core in factors])
        return merged[0, 0, : self.out_features, : self.in_features, 0].contiguous()

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> list[torch.Tensor]:
        full = padded(matrix.mT, self.in_shape, self.out_shape)
        cores = equal_norms(tt_svd(pair_modes(full, self.in_shape, self.out_shape), self._ranks))
        # TT-SVD knows neither a weighted norm, nor that the padding may hold anything.
        needless = metric.is_plain and full.numel() == matrix.numel()
        steps = 0 if needless else int(200 * effort**2)
        return refine(cores, self._approximation, matrix, metric, steps)

    def _max_level(self) -> int:
        sizes = [m * n for m, n in zip(self.in_shape, self.out_shape, strict=True)]
        return max(feasible_tt_ranks(sizes, [math.prod(sizes)] * len(self._ranks)))

    def _macs(self, input_shape: Sequence[int]) -> int:
        rows = math.prod(input_shape[:-1])
        plan = _tt_plan.cheapest(self._plans, rows)
        per_row = self.in_features * self.out_features if plan.rebuilds else plan.row_macs
        return plan.fixed_macs + rows * per_row
