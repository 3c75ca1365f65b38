"""`t[key]`, which stays compressed."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import torch

from tnlayers.core._kernels import (
    _points,
    absorb,
    any_out_of_range,
    as_core,
    as_tt,
    careful_values,
    eye,
    is_cp,
    khatri_rao,
    out_of_range,
)
from tnlayers.core._operations._keys import FANCY, NEW, Key, as_index, parse
from tnlayers.core._operations._rearrange import unsqueeze, without_modes
from tnlayers.core._tensor import Tensor


def _selected(x: torch.Tensor, index: range | torch.Tensor, axis: int) -> torch.Tensor:
    if isinstance(index, range) and index.step == 1:
        return x.narrow(axis, index.start, len(index)) if index else x.narrow(axis, 0, 0)
    return x.index_select(axis, as_index(index, x.device))


def _gathered(t: Tensor, points: dict[int, torch.Tensor], leads: bool) -> Tensor:
    """`t` with the modes of `points` replaced by one that runs over them."""
    cores, factors = t._batched()
    modes = list(points)
    first, last = modes[0], modes[-1]
    together = last - first < len(modes) and (first == 0 or not leads)
    if together and len(modes) == 1:
        return t._along({first: lambda x: x.index_select(-2, points[first])})
    if len(modes) == t.dim():
        nodes, places = t._absorbed(), torch.stack(list(points.values()), 1)
        values = _points.values_at(nodes, places)
        if any_out_of_range(values):
            doubtful = out_of_range(values).any(0).nonzero()[:, 0]
            again = [careful_values(nodes, places[part]) for part in doubtful.split(4096)]
            values = values.index_copy(1, doubtful, torch.cat(again, 1).to(t.dtype))
        return t._like([values[:, None, :, None]])

    for n in modes:
        cores[n] = absorb(cores[n], factors[n])
    if not together and not all(map(is_cp, cores[: last + 1])):
        kept = [None] + [factor for n, factor in enumerate(factors) if n not in points]
        return t._like(_parted(as_tt(cores), points), kept)
    # Neighbours multiply point by point, and CP factors may change places freely.
    for n in modes:
        if not is_cp(cores[n]):
            cores[n] = as_core(cores[n], n == 0, n == t.dim() - 1)
    slices = [_points.slices_at(cores[n], index) for n, index in points.items()]
    others = [n for n in range(t.dim()) if n not in points]
    cores, factors = [cores[n] for n in others], [factors[n] for n in others]
    cores.insert(
        first if together else 0, _points.as_node(functools.reduce(_points.chained, slices))
    )
    factors.insert(first if together else 0, None)
    return t._like(cores, factors)


def _parted(cores: list[torch.Tensor], points: dict[int, torch.Tensor]) -> list[torch.Tensor]:
    """Cores for points that slices part. Their mode comes first, and the bonds carry it along."""
    runs = [list(run) for _, run in itertools.groupby(range(len(cores)), points.__contains__)]
    groups = {
        run[0]: functools.reduce(
            _points.chained, [_points.slices_at(cores[n], points[n]) for n in run]
        )
        for run in runs
        if run[0] in points
    }
    batch, count = next(iter(groups.values())).shape[:2]
    sizes = [group.shape[2] * group.shape[3] for group in groups.values()]
    if math.prod(sizes) < count or not count:
        # There are fewer combinations of matrix entries than points, so those are carried instead.
        weights = khatri_rao([group.flatten(2).mT for group in groups.values()])
        digits = torch.unravel_index(torch.arange(math.prod(sizes), device=weights.device), sizes)
        for (n, group), size, digit in zip(groups.items(), sizes, digits, strict=True):
            groups[n] = (
                eye(size, group)[digit].unflatten(1, group.shape[2:]).expand(batch, -1, -1, -1)
            )
    else:
        weights = eye(count, cores[0]).expand(batch, -1, -1)

    chain, waiting, last = [weights[:, :, None, :, None]], None, max(points)
    for n in range(last + 1):
        if n in groups and len(chain) == 1:
            waiting = groups[n]
        elif n in groups:
            chain[-1] = torch.einsum("bpris,bpst->bprit", chain[-1], groups[n])
        elif n not in points:
            node = cores[n].unsqueeze(1).expand(-1, weights.shape[1], -1, -1, -1)
            chain.append(
                node if waiting is None else torch.einsum("bpqr,bpris->bpqis", waiting, node)
            )
            waiting = None
    return [*_points.sum_over_points(chain), *cores[last + 1 :]]


def _read_members(t: Tensor, members: int | range | torch.Tensor | None) -> Tensor:
    if members is None:
        return t
    if isinstance(members, int):
        return Tensor._of(*t._map(lambda node: node.narrow(0, members, 1))._batched(), batch=False)
    return t._map(lambda node: _selected(node, members, 0))


def select(t: Tensor, key: Key) -> Any:
    """The result with one mode for the points and no new axes; numbers if no mode is left."""
    t = _read_members(t, key.members)
    ranges = {n: index for n, index in key.slices.items() if index != range(t._modes[n])}
    ranges |= {n: range(k, k + 1) for n, k in key.picks.items()}
    t = t._along(
        {n: functools.partial(_selected, index=index, axis=-2) for n, index in ranges.items()}
    )
    result = without_modes(t, list(key.picks))
    if not key.points:
        return result
    points = {n - sum(k < n for k in key.picks): index for n, index in key.points.items()}
    return _gathered(result, points, key.order[0] == FANCY)


def read(t: Tensor, expression: Any) -> Any:
    key = parse(t, expression)
    return shaped(select(t, key), key)


def shaped(result: Any, key: Key) -> Any:
    """What `select` gave, with the shape of the index arrays and the new axes."""
    if not isinstance(result, Tensor):
        if not key.layout:
            return result
        ones = [torch.ones_like(result).reshape(-1, 1, 1, 1) for _ in key.layout[1:]]
        return Tensor._of([result.reshape(-1, 1, 1, 1), *ones], None, result.dim() > 0)
    if len(key.point_shape) > 1:
        cores, factors = result._batched()
        n = key.order.index(FANCY)
        cores[n : n + 1] = _points.split_mode(absorb(cores[n], factors[n]), key.point_shape)
        factors[n : n + 1] = [None] * len(key.point_shape)
        result = result._like(cores, factors)
    return unsqueeze(result, key.places(NEW))
