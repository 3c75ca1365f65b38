"""The least and the greatest entry of a tensor, or of a function on a grid.

A small grid is searched in full. A large one is searched by cross sweeps on a map of the values
that peaks at the best one so far (after Sozykin et al., 2022), and then one mode at a time. That
is a heuristic: it always returns a true entry, and usually the best.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch

from tnlayers.core._cross._cross import identity
from tnlayers.core._cross._index_sets import IndexSets
from tnlayers.core._cross._sampler import Sampler, Side
from tnlayers.core._cross._validation import random_points
from tnlayers.core._fit import feasible_tt_ranks, require_backend
from tnlayers.core._kernels import (
    _checks,
    largest_entries,
    tiny,
    untracked,
)
from tnlayers.core._operations import add
from tnlayers.core._tensor import Tensor

_EXHAUSTIVE = 2**16
_PATIENCE = 2


class _Best:
    """The lowest of `sign` times the function that each member has seen, and where."""

    def __init__(self, sampler: Sampler, sign: int, points: torch.Tensor) -> None:
        self.sign = sign
        values = sampler.at(points)
        if values.is_complex():
            raise ValueError(
                "complex values have no order; pass function= that maps them to real ones"
            )
        self.value, place = (sign * values).min(1)
        self.point = points[place]

    def offer(self, values: torch.Tensor, near: Side, far: Side, reverse: bool) -> torch.Tensor:
        """Take note of fibres (B, r·i, s), and return them with the sign applied."""
        values = self.sign * values
        lowest, place = values.flatten(1).min(1)
        size = values.shape[1] // near.indices.shape[1]
        row, members = place // values.shape[2], torch.arange(len(values), device=values.device)
        parts = (
            near.indices[members, row // size],
            (row % size)[:, None],
            far.indices[members, place % values.shape[2]].flip(1),
        )
        point, better = torch.cat(parts, 1), lowest < self.value
        self.point = torch.where(better[:, None], point.flip(1) if reverse else point, self.point)
        self.value = torch.minimum(lowest, self.value)
        return values


def _descend(sampler: Sampler, best: _Best, starts: torch.Tensor) -> None:
    """From each of `starts` (B, K, N), move along one mode at a time while that helps."""
    far_sampler, points = sampler.flipped(), starts.clone()
    modes, count = points.shape[2], points.shape[1]
    own = torch.arange(count, device=points.device)

    def step(source: Sampler, side: Side, n: int, index: torch.Tensor) -> Side:
        return source.extended(side, n, own * source.sizes[n] * (n > 0) + index)

    for _ in range(10):
        before, far = points.clone(), [far_sampler.start()]
        for n in range(modes - 1):
            far.append(step(far_sampler, far[-1], n, points[..., -1 - n]))
        near = sampler.start()
        for n, size in enumerate(sampler.sizes):
            values = best.offer(sampler.fibres(near, n, far[-1 - n]), near, far[-1 - n], False)
            lines = (
                values.unflatten(1, (-1, size))
                .expand(-1, count, -1, count)
                .diagonal(dim1=1, dim2=3)
            )
            points[..., n] = lines.argmin(1)
            near = step(sampler, near, n, points[..., n])
        if torch.equal(points, before):
            break


@untracked()
def _search(
    sampler: Sampler, sign: int, rmax: int, max_iter: int, backend: str, seed: int
) -> torch.Tensor:
    generator, sizes = torch.Generator().manual_seed(seed), sampler.sizes
    library = require_backend(backend)
    is_small = math.prod(sizes) <= _EXHAUSTIVE
    best = _Best(
        sampler, sign, random_points(sampler, _EXHAUSTIVE if is_small else 1000, generator)
    )
    if is_small:
        return best.point

    def peaked(values: torch.Tensor, near: Side, far: Side) -> torch.Tensor:
        gap = best.offer(values, near, far, skeleton.near.reverse) - best.value[:, None, None]
        # The peak is as wide as the best few values differ, which others may dwarf.
        entries = gap.flatten(1)
        lowest = entries.topk(min(2 * rmax, entries.shape[1]), largest=False).values
        width = torch.maximum(lowest[:, -1] - lowest[:, 0], 1e-6 * entries.mean(1))[:, None, None]
        gap = gap - lowest[:, :1, None]
        return torch.atan2(width.clamp_min(tiny(gap)), gap)

    # Sweeps settle within a few, so once they stop gaining they begin again from other sets.
    ranks, idle = feasible_tt_ranks(sizes, [rmax] * (len(sizes) - 1)), _PATIENCE
    for _ in range(2 * max_iter):
        if idle == _PATIENCE:
            skeleton, idle = IndexSets(sampler, generator, library), 0
            skeleton.grow(ranks, best.point[:, None])
        before = best.value
        skeleton.sweep(peaked)
        skeleton.turn()
        idle = 0 if bool((best.value < before).any()) else idle + 1
    starts = [best.point[:, None]]
    if sampler.function is identity and len(sampler.chains) == 1:
        # The entry of largest magnitude is one extreme. Shifted by the opposite one, it is this.
        t = Tensor._of(sampler.chains[0], None, True)
        starts.append(largest_entries(t._absorbed(), rmax))
        opposite = _Best(sampler, -sign, random_points(sampler, 1, generator))
        _descend(sampler, opposite, starts[-1])
        shift = (sign * opposite.value).reshape(-1, *[1] * len(sizes))
        starts.append(largest_entries(add(t, shift)._absorbed(), rmax))
    _descend(sampler, best, torch.cat(starts, 1))
    return best.point


def _extremum(name: str, sign: int, as_index: bool) -> Callable[..., Any]:
    def search(
        tensors: Any = None,
        function: Callable[..., Any] = identity,
        rmax: int = 10,
        max_iter: int = 10,
        verbose: bool = False,
        *,
        domain: Any = None,
        function_arg: str = "vectors",
        device: _checks.Device = None,
        backend: str = "torch",
        seed: int = 0,
        **kwargs: Any,
    ) -> Any:
        _checks.search_keywords(kwargs, name)
        sampler = Sampler(function, domain, tensors, function_arg, device)
        limits = _checks.count(rmax, "rmax"), _checks.count(max_iter, "max_iter")
        points = _search(sampler, sign, *limits, backend, seed)
        if as_index:
            return points if sampler.batch else tuple(points[0].tolist())
        values = torch.cat([sampler.only([k]).at(point[None])[0] for k, point in enumerate(points)])
        return values if sampler.batch else values[0]

    what = f"the {'least' if sign > 0 else 'greatest'} entry"
    result = (
        f"The index of {what}: a tuple, or (B, N) for a batch."
        if as_index
        else f"The value of {what}."
    )
    search.__name__ = search.__qualname__ = name
    search.__doc__ = (
        f"{result} The arguments are those of `cross`; a higher `rmax` searches harder. "
        "Those that steer ranks and validation there have no effect here."
    )
    return search


minimum = _extremum("minimum", 1, as_index=False)
maximum = _extremum("maximum", -1, as_index=False)
argmin = _extremum("argmin", 1, as_index=True)
argmax = _extremum("argmax", -1, as_index=True)
