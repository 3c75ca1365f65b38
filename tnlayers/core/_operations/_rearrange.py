"""Joining, splitting and reordering modes. `dim` counts modes, and never the batch axis."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F

from tnlayers.core._kernels import (
    _checks,
    _network,
    any_out_of_range,
    careful_values,
    default_eps,
    leading_subspace,
    narrowed,
    norm,
    rescaled,
    spread,
    spread_exponent,
    widened,
    without_scales,
    working,
)
from tnlayers.core._operations._arithmetic import product, total
from tnlayers.core._operations._broadcast import alike, require_finite_values, require_tensor
from tnlayers.core._operations._gauge import push_right
from tnlayers.core._tensor import Tensor


def _padded(before: int, after: int) -> Any:
    return functools.partial(F.pad, pad=(0, 0, before, after))


def cat(*ts: Any, dim: int = 0) -> Tensor:
    """Join tensors along a mode: `cat([a, b], dim=1)` or `cat(a, b, dim=1)`. Their ranks add."""
    if len(ts) == 2 and _checks.is_count(ts[1]):
        dim, ts = ts[1], ts[:1]
    given = ts[0] if len(ts) == 1 and not isinstance(ts[0], Tensor) else ts
    parts = [require_tensor(t, "each part") for t in given]
    if not parts:
        raise ValueError("cat needs at least one tensor")
    n = _checks.mode(dim, parts[0].dim())
    if len({(t.dim(), *t._modes[:n], *t._modes[n + 1 :]) for t in parts}) > 1:
        raise ValueError(
            f"shapes {[tuple(t.shape) for t in parts]} must agree in all modes but {n}"
        )
    sizes = [t._modes[n] for t in parts]
    return total(
        [
            t._along({n: _padded(sum(sizes[:k]), sum(sizes[k + 1 :]))})
            for k, t in enumerate(alike(parts))
        ]
    )


def without_modes(t: Tensor, modes: Sequence[int]) -> Any:
    """`t` with these modes of size 1 merged into their neighbours; numbers if none is left."""
    cores, factors = t._batched()
    if len(modes) == len(cores):
        nodes = t._absorbed()
        values = _network.contract(nodes).flatten()
        if any_out_of_range(values):
            origin = torch.zeros(1, len(nodes), dtype=torch.long, device=t.device)
            values = narrowed(careful_values(nodes, origin)[:, 0], t.dtype)
        return t._unbatched(values)
    result = _merged(t, modes, None)
    if len(modes) and any(map(_is_out_of_range, result.cores)):
        exponents: list[torch.Tensor] = []
        cores, factors = _merged(t._map(widened), modes, exponents)._batched()
        cores, exponent = without_scales(cores)
        return t._like(spread_exponent(cores, exponent + sum(exponents)), factors).to(t.dtype)
    return result


def _is_out_of_range(node: torch.Tensor) -> bool:
    return bool(node.numel()) and any_out_of_range(node.detach().abs().max())


def _merged(t: Tensor, modes: Sequence[int], exponents: list[torch.Tensor] | None) -> Tensor:
    """With `exponents`, the scale of each merged node goes there, as a power of two."""
    cores, factors = t._batched()
    for n in sorted(modes, reverse=True):
        unit = _network.absorb(cores.pop(n), factors.pop(n))
        if n < len(cores):
            unit = _network.as_core(unit, first=True) if n == 0 and unit.dim() == 4 else unit
            cores[n] = _network.absorb_neighbour(cores[n], unit, on_left=True)
        else:
            unit = _network.as_core(unit, last=True) if unit.dim() == 4 else unit
            cores[-1] = _network.absorb_neighbour(cores[-1], unit, on_left=False)
        if exponents is not None:
            place = min(n, len(cores) - 1)
            (cores[place],), exponent = without_scales([cores[place]])
            exponents.append(exponent)
    return t._like(cores, factors)


def squeeze(t: Tensor, dim: Any = None) -> Any:
    """Remove modes of size 1: those in `dim`, or all. With none left, the result is a number."""
    modes = _checks.modes(dim, require_tensor(t).dim())
    units = [n for n in modes if t._modes[n] == 1]
    if dim is not None and units != modes:
        raise ValueError(
            f"only modes of size 1 can be squeezed; dim={dim} of shape {tuple(t.shape)}"
        )
    return without_modes(t, units)


def unsqueeze(t: Tensor, dim: Any) -> Tensor:
    """Add modes of size 1, at the positions `dim` of the result."""
    cores, factors = require_tensor(t)._batched()
    for n in sorted(_checks.modes(dim, t.dim() + len(_checks.listed(dim)))):
        beside = cores[n] if n < len(cores) else _network.mirrored(cores[-1:])[0]
        unit = _network.boundary(beside)
        cores.insert(n, unit if _network.is_cp(beside) else _network.as_core(unit))
        factors.insert(n, None)
    return t._like(cores, factors)


def transpose(t: Tensor) -> Tensor:
    """The modes in reverse order."""
    cores, factors = require_tensor(t)._batched()
    return t._like(_network.mirrored(cores), factors[::-1])


def permute(t: Tensor, dims: Sequence[int], eps: float | None = None) -> Tensor:
    """The modes in the order `dims`. TT ranks may grow; `eps` bounds the relative error."""
    order = _checks.modes(dims, require_tensor(t).dim(), "dims")
    if len(order) != t.dim():
        raise ValueError(f"dims must name each of the {t.dim()} modes once, got {dims}")
    _checks.tolerance(eps, "eps")
    cores, factors = t._batched()
    if order == sorted(order) or all(map(_network.is_cp, cores)):
        return t._like([cores[n] for n in order], [factors[n] for n in order])
    if order == sorted(order, reverse=True):
        return transpose(t)
    prepared = t._map(working)
    for n in range(t.dim()):
        prepared.factor_orthogonalize(n)
    cores, factors = prepared._batched()
    cores = _sorted_by_swaps(cores, [order.index(n) for n in range(t.dim())], eps)
    return t._like(cores, [factors[n] for n in order]).to(t.dtype)


def _sorted_by_swaps(
    nodes: list[torch.Tensor], places: list[int], eps: float | None
) -> list[torch.Tensor]:
    """Bubble each core to its place, with the centre of orthogonality at every swap."""
    swaps = sum(a > b for k, a in enumerate(places) for b in places[k + 1 :])
    share = default_eps(nodes[0].dtype) / 2 if eps is None else eps / swaps
    cores, logs = _network.as_tt(nodes), []

    def settle(chain: list[torch.Tensor], n: int) -> None:
        chain[n], log_scale = rescaled(chain[n])
        logs.append(log_scale)

    centre = len(cores) - 1
    while places != sorted(places):
        # Back to the start, then one pass to the right.
        cores = _network.mirrored(cores)
        for n in range(len(cores) - 1 - centre, len(cores) - 1):
            push_right(cores, n)
            settle(cores, n + 1)
        cores = _network.mirrored(cores)
        for n in range(len(cores) - 1):
            if places[n] > places[n + 1]:
                _checks.require_room((*cores[n].shape[:3], *cores[n + 1].shape[2:]), cores[n])
                pair = torch.einsum("bris,bsjt->brjit", cores[n], cores[n + 1])
                matrix = pair.flatten(3).flatten(1, 2)
                basis = leading_subspace(matrix, None, share * norm(matrix))
                cores[n] = basis.unflatten(1, pair.shape[1:3])
                cores[n + 1] = (basis.mH @ matrix).unflatten(2, pair.shape[3:])
                places[n], places[n + 1] = places[n + 1], places[n]
            else:
                push_right(cores, n)
            settle(cores, n + 1)
    return spread(cores, torch.stack(logs).sum(0))


def shift_mode(t: Tensor, n: int, shift: int, eps: float | None = None) -> Tensor:
    """Move mode `n` by `shift` places, in place. Returns `t`."""
    order = list(range(require_tensor(t).dim()))
    n = _checks.mode(n, t.dim(), "n")
    if not 0 <= n + shift < t.dim():
        raise ValueError(
            f"mode {n} of {t.dim()} can shift by {-n} to {t.dim() - 1 - n}, got {shift}"
        )
    order.insert(n + shift, order.pop(n))
    t._become(permute(t, order, eps))
    return t


def flip(t: Tensor, dim: Any) -> Tensor:
    """Reverse the order of the entries along the modes `dim`."""
    return require_tensor(t)._along(
        dict.fromkeys(_checks.modes(dim, t.dim()), lambda x: x.flip(-2))
    )


def unbind(t: Tensor, dim: int = 0) -> list[Any]:
    """The slices along one mode."""
    n = _checks.mode(dim, require_tensor(t).dim())
    return [t[(*[slice(None)] * (t.batch + n), k)] for k in range(t._modes[n])]


def pad(t: Tensor, shape: Any, dim: Any = None, fill_value: complex = 0) -> Tensor:
    """Grow the modes `dim` at their ends to the sizes `shape`, filled with `fill_value`."""
    sizes = _checks.listed(shape)
    modes = _checks.modes(
        range(len(sizes)) if dim is None and len(sizes) > 1 else dim, require_tensor(t).dim()
    )
    growth = {}
    for n, size in zip(modes, _checks.counts(shape, len(modes), "shape"), strict=True):
        if size < t._modes[n]:
            raise ValueError(f"mode {n} has size {t._modes[n]}, so it cannot be padded to {size}")
        growth[n] = _padded(0, size - t._modes[n])
    result = t._along(growth)
    if fill_value == 0 or result._modes == t._modes:
        return result
    border = _border(t, result._modes) * fill_value
    require_finite_values(border, "the fill of")
    return total(alike([result, border]))


def _border(t: Tensor, sizes: Sequence[int]) -> Tensor:
    """Of these sizes: 0 where `t` has entries, and 1 beyond, with no term that cancels another."""
    like, grown = t.cores[0], [n for n, size in enumerate(sizes) if size > t._modes[n]]
    is_cp, nodes = all(map(_network.is_cp, t._batched()[0])), []
    for n, size in enumerate(sizes):
        inside = (torch.arange(size, device=t.device) < t._modes[n]).to(like.dtype)
        ones = torch.ones_like(inside)
        if is_cp:  # A term for each mode, in which the index is the first to lie beyond.
            terms = [inside if n < k else ones - inside if n == k else ones for k in grown]
            nodes.append(torch.stack(terms, 1)[None])
        else:  # The bond says whether an index has lain beyond.
            rows = torch.stack([inside, ones - inside], 1), torch.stack([0 * ones, ones], 1)
            core = torch.stack(rows)[None]
            nodes.append(core[:, : 2 if n else 1, :, int(n == len(sizes) - 1) :])
    return Tensor._of(nodes, None, batch=False)


def repeat(t: Tensor, counts: Sequence[Any]) -> Tensor:
    counts = _checks.listed(counts[0]) if len(counts) == 1 else counts
    if len(counts) < t.dim():
        raise ValueError(f"repeat needs a count for each of the {t.dim()} modes, got {len(counts)}")
    t = unsqueeze(t, range(t.dim(), len(counts)))
    tiles = enumerate(_checks.counts(list(counts), len(counts), "each count"))
    return t._along({n: functools.partial(torch.tile, dims=(count, 1)) for n, count in tiles})


def stretched(mask: Tensor, sizes: Sequence[int]) -> Tensor:
    """`mask` at these mode sizes, where its last entry along a mode stands for all beyond it."""
    if require_tensor(mask, "mask").dim() != len(sizes):
        raise ValueError(f"the mask has {mask.dim()} modes, and the tensor {len(sizes)}")

    def stretch(x: torch.Tensor, size: int) -> torch.Tensor:
        return x.index_select(-2, torch.arange(size, device=x.device).clamp_max(x.shape[-2] - 1))

    return mask._along({n: functools.partial(stretch, size=size) for n, size in enumerate(sizes)})


def mask(t: Tensor, mask: Tensor) -> Tensor:
    """`t` times `mask`. A shorter mode of the mask repeats its last entry.

    So a Boolean formula, with two entries a mode, tells index 0 from all the others.
    """
    like = stretched(mask, require_tensor(t)._modes).to(t.device)
    return product(*alike([t, like if like.dtype.is_complex else like.to(t.dtype)]))
