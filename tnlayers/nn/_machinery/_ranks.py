"""Choosing a layer's rank from a bound on its error or on its size."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

from torch import nn

from tnlayers.core._fit import first_true
from tnlayers.core._kernels import _checks


def size(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def lower_of(rank: Any, cap: Any) -> Any:
    """The smaller of two ranks, place by place if either is a tuple."""
    length = max((len(r) for r in (rank, cap) if not _checks.is_count(r)), default=0)
    pairs = (_checks.counts(r, length or 1, "rank") for r in (rank, cap))
    return tuple(map(min, *pairs)) if length else min(rank, cap)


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
