"""Choosing a layer's rank from a bound on its error or on its size; and raising it."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.core._fit import first_true
from tnlayers.core._kernels import _checks

# Each factor, with the axes along which a higher rank adds zeros. Along others it adds noise.
Bonds = Sequence[tuple[torch.Tensor, Sequence[int]]]


def size(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _by_place(pick: Callable[..., int], a: Any, b: Any) -> Any:
    """One of two ranks, place by place if either is a tuple."""
    length = max((len(r) for r in (a, b) if not _checks.is_count(r)), default=0)
    pairs = (_checks.counts(r, length or 1, "rank") for r in (a, b))
    return tuple(map(pick, *pairs)) if length else pick(a, b)


lower_of, higher_of = (functools.partial(_by_place, pick) for pick in (min, max))


def chain_bonds(cores: Sequence[torch.Tensor]) -> Bonds:
    """Of cores (…, r, i, s): what a new column gives, the next core's new row drops."""
    return [(core, [-3]) for core in cores]


def term_bonds(factors: Sequence[torch.Tensor]) -> Bonds:
    """Of factors (…, rank) whose columns are multiplied: the first is zero for a new term."""
    return [(factor, [] if k else [-1]) for k, factor in enumerate(factors)]


def tucker_bonds(core: torch.Tensor, bases: Any) -> Bonds:
    return [(core, range(core.dim())), *((basis, []) for basis in bases.values())]


def grown(old: Bonds, new: Bonds, noise: float) -> None:
    """Fill `new`, so that it has the product of `old`."""
    for (values, zero_axes), (larger, _) in zip(old, new, strict=True):
        scale = values.square().mean().sqrt()
        larger.copy_(torch.randn_like(larger) * scale)
        is_zeroed = torch.zeros_like(larger, dtype=torch.bool)
        for axis in zero_axes:
            added = larger.shape[axis] - values.shape[axis]
            is_zeroed.narrow(axis, values.shape[axis], added).fill_(True)
        larger.copy_(torch.where(is_zeroed, noise * larger, larger))
        larger[tuple(map(slice, values.shape))] = values


class RankSearch:
    """Layers without values, like `widest` but for their ranks, by a level from 1 to `most`."""

    def __init__(self, widest: Any, capped: bool) -> None:
        @functools.cache
        def template(level: int) -> Any:
            rank = widest._rank_at(level)
            return widest._at(lower_of(rank, widest._ranks_in_full()) if capped else rank)

        self.template = template
        self.most = widest._max_level()
        if capped:
            at_cap = first_true(lambda k: size(template(k)) >= size(widest), self.most)
            self.most = at_cap or self.most

    def last_within(self, params: float) -> int:
        """The highest level with at most this many parameters, or 0 if there is none."""
        over = first_true(lambda level: size(self.template(level)) > params, self.most)
        return self.most if over is None else over - 1

    def first_within(self, eps: float, noise: float, error: Callable[[int], float]) -> int:
        """The lowest level whose `error` meets `eps`; or the highest, with a warning."""
        error = functools.cache(error)
        level = first_true(lambda k: error(k) <= max(eps, noise), self.most)
        if level is None:
            warnings.warn(
                f"rank {self.template(self.most).rank}, the largest allowed, reaches a relative "
                f"error of {error(self.most):.3g}, above eps={eps:g}",
                stacklevel=4,
            )
        return level or self.most
