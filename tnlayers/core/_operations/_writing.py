"""`t[key] = value`: the old entries are cleared, and the new ones added, all compressed."""

from __future__ import annotations

import math
from typing import Any

import torch

from tnlayers.core._kernels import (
    _points,
    as_core,
    as_tt,
    boundary,
    can_branch,
    eye,
    is_cp,
    mirrored,
    tracks_gradient,
    untracked,
    weighted,
    without_dependent_bonds,
)
from tnlayers.core._operations._arithmetic import product, total
from tnlayers.core._operations._broadcast import (
    as_scalar,
    as_tensor,
    constant,
    expanded,
    require_finite_values,
)
from tnlayers.core._operations._keys import FANCY, NEW, Key, as_index, parse
from tnlayers.core._operations._measure import norm
from tnlayers.core._operations._reading import select
from tnlayers.core._operations._rearrange import without_modes
from tnlayers.core._tensor import Tensor

# Each write can double the ranks. Past this they are cut, whenever they have grown by a quarter.
_REDUCE_ABOVE = 48
_CANCELLATION = 64  # The old values are subtracted unless they are this much larger than the new.


def _flat_value(t: Tensor, key: Key, value: Any, members: int | None) -> Tensor:
    """`value` in the form that `select` gives, with a mode of size 1 if that has none."""
    shape = key.shape or [1]
    like = constant(t.cores[0].new_ones(members or 1), shape, members is not None)
    scalar = as_scalar(value, like) if getattr(value, "ndim", 0) == 0 or not key.shape else None
    if scalar is not None:
        value = constant(scalar, [1], len(scalar) > 1)
    # As in NumPy, an array lines up with the last axes, and reaches the batch only if it has all.
    value = as_tensor(
        value, like if members is None or getattr(value, "ndim", 0) > len(shape) else like[0]
    )
    if value.dtype.is_complex and not t.dtype.is_complex:
        raise ValueError(f"complex values cannot be written to a tensor of {t.dtype}")
    extra = range(value.dim() - len(shape))
    if all(value._modes[n] == 1 for n in extra):
        value = without_modes(value, extra)
    value = expanded(value.to(t.device), shape, members, t.dtype)
    nodes, fancy = value._absorbed(), key.places(FANCY)
    if len(fancy) > 1:
        nodes[fancy[0] : fancy[-1] + 1] = [_points.merge_modes(nodes[fancy[0] : fancy[-1] + 1])]
    new = [k for k, source in enumerate(key.layout) if source == NEW]
    return without_modes(value._like(nodes), new if key.order else new[1:])


def _last_only(indices: list[torch.Tensor]) -> torch.Tensor:
    """For each point, whether no later one repeats it: as in NumPy, the last write wins."""
    _, which = torch.stack(indices, 1).unique(dim=0, return_inverse=True)
    position = torch.arange(len(which), device=which.device)
    return torch.zeros_like(position).scatter_reduce(0, which, position, "amax")[which] == position


def _scattered(
    node: torch.Tensor, index: range | torch.Tensor, size: int, axis: int = -2
) -> torch.Tensor:
    shape = list(node.shape)
    shape[axis] = size
    return node.new_zeros(shape).index_add(axis, as_index(index, node.device), node)


def _place_points(key: Key, sizes: list[int], nodes: dict[int, torch.Tensor]) -> list[torch.Tensor]:
    """Cores for the modes of `key` that no integer picks, from the value's nodes by source."""
    order = key.order
    cores = dict(zip(order, as_tt([nodes[source] for source in order]), strict=True))
    waiting = cores.pop(FANCY).transpose(1, 2)  # (B, P, r, s)
    modes, last = sorted([*cores, *key.points]), max(key.points)
    before = order[: order.index(FANCY)]
    chain, bond = [], waiting
    for n in modes[len(before) : modes.index(last) + 1]:
        if n in key.points:
            one_hot = torch.nn.functional.one_hot(key.points[n], sizes[n]).to(waiting.dtype)
            chain.append(bond.unsqueeze(3) * one_hot[:, None, :, None])
        else:
            chain.append(torch.einsum("bpqr,bris->bpqis", bond, cores[n]))
        bond = eye(chain[-1].shape[-1], waiting).expand(*waiting.shape[:2], -1, -1)
    after = [cores[n] for n in modes if n > last]
    return [*(cores[n] for n in before), *_points.sum_over_points(chain), *after]


def _embedded(t: Tensor, key: Key, value: Tensor) -> list[torch.Tensor]:
    """Nodes that hold `value` where `key` points, and zero elsewhere."""
    sizes, order = t._modes, key.order
    given = value._absorbed()
    nodes = {
        source: weighted(node, _last_only(list(key.points.values())))
        if source == FANCY
        else _scattered(node, key.slices[source], sizes[source])
        for source, node in zip(order, given, strict=False)
    }
    chain = [nodes[source] for source in order]
    if len(key.points) == 1 and order.index(FANCY) == sum(n < min(key.points) for n in key.slices):
        ((n, places),) = key.points.items()
        chain[order.index(FANCY)] = _scattered(nodes[FANCY], places, sizes[n])
    elif key.points:
        chain = _place_points(key, sizes, nodes)
    for n, index in sorted(key.picks.items()):
        if chain:
            beside = chain[n] if n < len(chain) else mirrored(chain[-1:])[0]
            unit = boundary(beside) if is_cp(beside) else as_core(boundary(beside))
        else:
            unit = given[0]
        chain.insert(n, _scattered(unit, range(index, index + 1), sizes[n]))
    return chain


def _small_entry(t: Tensor) -> torch.Tensor:
    """The size that a tenth of its nonzero entries stay below, by a sample; infinite with none."""
    generator = torch.Generator().manual_seed(0)
    draws = [torch.randint(size, (64,), generator=generator, device="cpu") for size in t._modes]
    sizes = _points.values_at(t._absorbed(), torch.stack(draws, 1).to(t.device)).abs().flatten()
    sizes = sizes[sizes > 0].sort().values
    return sizes[len(sizes) // 10] if len(sizes) else sizes.new_tensor(math.inf)


def _would_drown(t: Tensor, old: Tensor, new: Tensor) -> bool:
    """Whether `new` would lose its digits in `old + (new − old)`.

    A zero has no digits of its own, so what is left of `old` must be small beside other entries.
    """
    if not can_branch(old.cores[0]):
        return False
    with untracked():
        before, after = ((own.torch() if own.dim() == 1 else norm(own)).abs() for own in (old, new))
        if not bool(after.all()):
            entries = 1 if old.dim() == 1 else math.exp(min(math.log(math.prod(old._modes)), 700))
            after = torch.where(after > 0, after, 16 * entries**0.5 * _small_entry(t))
    return bool((before > _CANCELLATION * after).any())


def _outside(t: Tensor, limits: dict[int, Any], key: Key, rows: torch.Tensor) -> Tensor:
    """0 where `key` points and 1 elsewhere, with no term that cancels another.

    It is an automaton. State 0 says that the index has left the region; each of the others stands
    for the points that begin as the index does.
    """
    like = t.cores[0]
    state = torch.ones(
        max(map(len, key.points.values()), default=1), dtype=torch.long, device=t.device
    )
    cores, states = [], 2
    for n, size in enumerate(t._modes):
        index = as_index(limits.get(n, range(size)), t.device)
        if n in key.points:
            following = 1 + (state * size + index).unique(return_inverse=True)[1]
            moves = state, index, following
        else:
            following = state
            moves = state[:, None], index[None], following[:, None]
        core = like.new_zeros(states, size, int(following.max()) + 1)
        core[moves] = 1
        core[..., 0] = 1 - core.sum(2)
        cores.append(core.expand(len(like) if t.batch else 1, -1, -1, -1))
        state, states = following, core.shape[2]
    is_written = like.new_zeros(len(cores[0]), 1, 1, 1).index_fill(0, rows, 1)
    cores[0] = cores[0][:, 1:] * is_written + cores[0][:, :1] * (1 - is_written)
    cores[-1] = cores[-1][..., :1]
    return t._like(cores)


def _rank_level(t: Tensor) -> int:
    return max(math.ceil(math.log(int(t.ranks_tt.max()) / _REDUCE_ABOVE, 1.25)), 0)


def written(t: Tensor, expression: Any, value: Any) -> Tensor:
    key = parse(t, expression)
    batch = len(t.cores[0]) if t.batch else 1
    chosen = key.members if key.members is not None else 0
    rows = as_index(range(chosen, chosen + 1) if isinstance(chosen, int) else chosen, t.device)
    if not len(rows) or 0 in key.shape:
        return t
    new = _flat_value(t, key, value, None if isinstance(chosen, int) else len(rows))

    def placed(part: Tensor) -> Tensor:
        nodes = _embedded(t, key, part)
        if chosen != range(batch) and t.batch:
            once = _last_only([rows])
            nodes = [_scattered(node[once], rows[once], batch, 0) for node in nodes]
        return t._like(nodes)

    limits: dict[int, Any] = {n: range(k, k + 1) for n, k in key.picks.items()} | key.points
    limits |= {n: index for n, index in key.slices.items() if len(index) < t._modes[n]}
    if not limits and len(rows) == batch and not isinstance(chosen, torch.Tensor):
        return placed(new).clone()
    if t.dim() > 1:
        require_finite_values(new, "written to")
    if len(limits) <= 1:
        # Entries of one mode are cleared in its own node, which leaves the ranks as they are.
        n, index = next(iter(limits.items()), (0, range(t._modes[0])))
        keep = t.cores[0].new_ones(batch, t._modes[n])
        keep[rows[:, None], as_index(index, t.device)] = 0
        terms = [t._along({n: lambda node: weighted(node, keep)}), placed(new)]
    else:
        old = select(t, key)
        old = old if isinstance(old, Tensor) else constant(old.reshape(-1), [1], new.batch)
        if _would_drown(t, old, new):
            terms = [product(t, _outside(t, limits, key, rows)), placed(new)]
        else:
            change = total([new, -old])
            # With one mode or none left, the difference is a plain vector of rank 1.
            change = change._like(as_tt(change._absorbed())) if change.dim() == 1 else change
            terms = [t, placed(change)]
    result = total(terms)
    is_cp_only = all(map(is_cp, result._batched()[0]))
    if _rank_level(result) <= _rank_level(t) or is_cp_only or tracks_gradient(*result.cores):
        return result
    cores, factors = result._batched()
    if not all(bool(core.isfinite().all()) for core in cores):
        return result
    return result._like(without_dependent_bonds(cores), factors)
