"""A low-rank term on a quantized layer: its weight `Q` stays, and `B A` is fitted to `W − Q`.

At rank 0 the layer has no term, and still has a loss.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.compress._adapter import bytes_of, low_rank_path, plus_term
from tnlayers.compress._analysis import Layer
from tnlayers.compress._calling import call_dense
from tnlayers.compress._edits import Edit
from tnlayers.compress._methods._protocol import Choice, Cost, Curve, Fit, StandIns
from tnlayers.compress._quantized import Rounded
from tnlayers.core._fit import Metric, low_rank
from tnlayers.core._kernels import product

CORRECT = "correct"


class _QuantizedLinear(torch.autograd.Function):
    """The backward pass dequantizes again, so that one weight at a time is held."""

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, weight: Callable[[], torch.Tensor], bias: Any) -> Any:
        ctx.weight = weight
        return F.linear(x, weight().to(x), bias).detach()  # The model could not write to a view.

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[Any, ...]:
        return product(gradient, ctx.weight().to(gradient)), None, None


@dataclass(frozen=True)
class _Base:
    """Computes what the quantized layer does."""

    dense: Any
    rounded: Rounded

    def __deepcopy__(self, memo: Any) -> _Base:
        return self

    def __call__(self, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        bias = getattr(self.dense, "bias", None)
        bias = None if bias is None else bias.to(x)
        if isinstance(self.dense, nn.Linear):
            return _QuantizedLinear.apply(x, self.rounded.weight, bias)
        layer, like = copy.copy(self.dense), x if x.is_floating_point() else self.dense.weight
        layer._parameters = {"weight": self.rounded.weight().to(like), "bias": bias}
        return call_dense(layer, x, *args, **kwargs)


class Corrected(nn.Module):
    """A stand-in for a quantized layer. Its only parameters are those of its term."""

    def __init__(
        self,
        layer: Layer,
        rounded: Rounded,
        path: nn.Sequential | None = None,
        rounds_inputs: bool = False,  # as its runtime does; to a fit that is only noise
    ) -> None:
        super().__init__()
        self.base, self.path, self._rounds_inputs = _Base(layer.dense, rounded), path, rounds_inputs

    def forward(self, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        given = self.base.rounded.rounded_input(x) if self._rounds_inputs else x
        y = self.base(given, *args, **kwargs)
        return y if self.path is None else plus_term(y, self.path, x)


@dataclass(frozen=True)
class WithTerm:
    layer: Layer = field(repr=False)
    rounded: Rounded = field(repr=False)
    rank: int
    source: str  # tells one quantized model's cached results from another's

    def _quantized(self, like: torch.Tensor) -> torch.Tensor:
        weight = self.rounded.weight().to(like)
        return (weight.T if self.layer.rows.is_lookup else weight.flatten(1))[None]

    def best_terms(self, target: torch.Tensor, metric: Metric) -> tuple[torch.Tensor, ...]:
        return low_rank(target - self._quantized(target), self.rank, metric)

    def fit(self, target: torch.Tensor, metric: Metric, effort: float) -> Fit:
        if not self.rank:
            return [target[..., :0], target.mT[..., :0]]
        return list(self.best_terms(target, metric)[:2])

    def from_estimate(self, kept: Fit, target: torch.Tensor, metric: Callable[[], Metric]) -> Fit:
        return [own[..., : self.rank] for own in kept]

    def approximation(self, fit: Fit) -> torch.Tensor:
        left, right = fit
        return self._quantized(left).baddbmm(left, right.mT)

    def stand_ins(self, fit: Fit, bias_shift: Any, input_sizes: Any) -> StandIns:
        path = low_rank_path(self.layer.dense, fit[0][0], fit[1][0]) if self.rank else None
        return {self.layer: Corrected(self.layer, self.rounded, path)}

    def blanks(self) -> StandIns:
        sizes = self.layer.rows.width, self.layer.rows.features
        return self.stand_ins([torch.ones(1, size, self.rank) for size in sizes], None, None)

    def gain_parameter(self, stand_in: nn.Module) -> torch.Tensor | None:
        return None

    def edits(self, stand_ins: StandIns) -> list[Edit]:
        return []  # An adapter holds the term, and the dense model stays as it is.


def term_choices(
    layer: Layer, rounded: Rounded, ranks: Iterable[int], source: str, time_of: Callable[[int], int]
) -> list[Choice]:
    """The first is rank 0."""
    entries = layer.rows.features + layer.rows.width

    def choice(rank: int) -> Choice:
        size = bytes_of(layer.label, rank * entries)
        cost = Cost(rank * entries, time_of(rank), bytes=size) if rank else Cost()
        return Choice(cost, WithTerm(layer, rounded, rank, source), CORRECT, f"term{source}", rank)

    return [choice(rank) for rank in (0, *ranks)]


def estimate_terms(
    choices: list[Choice], target: torch.Tensor, metric: Metric, effort: float, share: float
) -> list[Curve]:
    """One SVD gives every rank."""
    top = choices[-1]
    assert isinstance(top.form, WithTerm)
    left, right, errors = top.form.best_terms(target, metric)
    losses = {choice.name: float(errors[choice.level]) for choice in choices}
    return [Curve(losses, {top.name: [left.clone(), right.clone()]}, is_exact=True)]
