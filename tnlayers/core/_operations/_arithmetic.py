"""Sums and element-wise products, which keep whatever format their operands share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.core._fit import rounded_product
from tnlayers.core._kernels import (
    _checks,
    absorb,
    any_out_of_range,
    as_core,
    is_cp,
    is_plain,
    spread_exponent,
    untouched,
    without_scales,
)
from tnlayers.core._operations._broadcast import as_scalar, broadcast, is_network, require_tensor
from tnlayers.core._tensor import Tensor

_CACHE_ENTRIES = 2**19
_LONG_ROW = 16


def side_by_side(nodes: Sequence[torch.Tensor], diagonal: Sequence[int]) -> torch.Tensor:
    """The nodes one after another along all the `diagonal` axes, in one allocation."""
    if len(diagonal) == 1:
        return torch.cat(list(nodes), diagonal[0])
    if not diagonal:
        return torch.stack(list(nodes)).sum(0)
    shape = list(nodes[0].shape)
    for node in nodes[1:]:
        for axis in diagonal:
            shape[axis] += node.shape[axis]
    step = _CACHE_ENTRIES // max(math.prod(shape[1:]), 1)
    if len(shape) == 4 and 0 < step < shape[0] and nodes[0].is_cpu and is_plain(*nodes):
        # A few members at a time are zeroed and filled, while they are still in cache.
        result = untouched(nodes[0].new_empty(shape))
        for out, *own in zip(*(array.split(step) for array in (result, *nodes)), strict=True):
            _place(out.zero_(), own, diagonal)
        return result
    return _place(nodes[0].new_zeros(shape), nodes, diagonal)


def _place(
    out: torch.Tensor, nodes: Sequence[torch.Tensor], diagonal: Sequence[int]
) -> torch.Tensor:
    strides, offset = out.stride(), out.storage_offset()
    for node in nodes:
        own = node.shape
        out.as_strided(own, strides, offset).copy_(node)
        for axis in diagonal:
            offset += own[axis] * strides[axis]
    return out


def total(ts: Sequence[Tensor]) -> Tensor:
    """The sum of tensors of one shape, batch and dtype. Their ranks add."""
    # A sum is little more than a copy, so it takes the nodes as they are, batched or not.
    batch, last = ts[0].batch, ts[0].dim() - 1
    result = Tensor._of([], None, batch)
    for n in range(last + 1):
        nodes = [t.cores[n] for t in ts]
        factors = [factor for t in ts if (factor := t.Us[n]) is not None]
        # Tucker factors stay as long as, side by side, they are narrower than the mode.
        stays = len(factors) == len(ts) and sum(f.shape[-1] for f in factors) < factors[0].shape[-2]
        if factors and not stays:
            nodes = [t._node(n) for t in ts]
        diagonal, axes = [-1], {node.dim() - batch for node in nodes}
        if axes != {2}:
            diagonal = [-3] * (n > 0) + [-1] * (n < last)
            is_open = any(node.shape[-1] > 1 for node in nodes) if n == last else False
            if len(axes) > 1 or is_open or (n == 0 and any(x.shape[-3] > 1 for x in nodes)):
                nodes = [as_core(x if batch else x[None], n == 0, n == last) for x in nodes]
                nodes = [result._unbatched(node) for node in nodes]
        result.cores.append(side_by_side(nodes, diagonal + [-2] * stays))
        result.Us.append(torch.cat(factors, -1) if stays else None)
    return result


def _train_sum(a: Any, b: Any) -> Tensor | None:
    """`total` for two plain tensor trains that match, the common case, with no time lost."""
    if type(a) is not Tensor or type(b) is not Tensor or a.batch or b.batch:
        return None
    if not 1 < len(a.cores) == len(b.cores) or any(U is not None for U in a.Us + b.Us):
        return None
    shapes = [(x.shape, y.shape) for x, y in zip(a.cores, b.cores, strict=True)]
    if a.dtype != b.dtype or not all(len(p) == len(q) == 3 and p[1] == q[1] for p, q in shapes):
        return None
    if {shapes[0][0][0], shapes[0][1][0], shapes[-1][0][2], shapes[-1][1][2]} != {1}:
        return None
    cores = [torch.cat((a.cores[0], b.cores[0]), 2)]
    for x, y, (p, q) in zip(a.cores[1:-1], b.cores[1:-1], shapes[1:-1], strict=True):
        core = x.new_zeros((p[0] + q[0], p[1], p[2] + q[2]))
        strides = core.stride()
        core.as_strided(p, strides, 0).copy_(x)
        core.as_strided(q, strides, p[0] * strides[0] + p[2]).copy_(y)
        cores.append(core)
    result = Tensor._of([], None, False)
    result.cores, result.Us = [*cores, torch.cat((a.cores[-1], b.cores[-1]))], [None] * len(shapes)
    return result


def _kron(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    # (..., r) × (..., s) → (..., r·s)
    return (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2)


def node_product(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """The node of an element-wise product, whose ranks are the products of theirs."""
    if is_cp(a) and is_cp(b):
        return _kron(a, b)
    a, b = as_core(a), as_core(b)
    _checks.require_room((len(a), a.shape[1] * b.shape[1], a.shape[2], a.shape[3] * b.shape[3]), a)
    if b.shape[3] >= _LONG_ROW:
        a, b = a[:, :, None, :, :, None], b[:, None, :, :, None, :]
    else:
        # Spelling out the right bond first leaves one product over long contiguous rows.
        a, b = a.repeat_interleave(b.shape[3], 3), b.repeat(1, 1, 1, a.shape[3])
        a, b = a[:, :, None, :, :, None], b[:, None, :, :, :, None]
    shape = [max(m, n) if m and n else 0 for m, n in zip(a.shape, b.shape, strict=True)]
    out = untouched(a.new_empty(shape)) if is_plain(a, b) else None
    return torch.mul(a, b, out=out).flatten(4).flatten(1, 2)


def product(a: Tensor, b: Tensor) -> Tensor:
    """The exact product of tensors of one shape, batch and dtype."""
    cores: list[torch.Tensor] = []
    Us: list[torch.Tensor | None] = []
    for n, (x, U, y, V) in enumerate(zip(*a._batched(), *b._batched(), strict=True)):
        if U is not None and V is not None and U.shape[-1] * V.shape[-1] < U.shape[-2]:
            x, y = x.repeat_interleave(V.shape[-1], -2), y.tile(U.shape[-1], 1)
            Us.append(_kron(U, V))
        else:
            x, y = absorb(x, U), absorb(y, V)
            Us.append(None)
        if is_cp(x) != is_cp(y):
            ends = n == 0, n == a.dim() - 1
            x, y = (as_core(node, *ends) if is_cp(node) else node for node in (x, y))
        cores.append(node_product(x, y))
    return a._like(cores, Us)


def scaled(t: Tensor, scalar: torch.Tensor) -> Tensor:
    """`t` times one number, or one for each member."""
    dtype = torch.result_type(t.cores[0], 1j if scalar.is_complex() else 1.0)
    cores, Us = t._map(lambda node: node.to(dtype, copy=True))._batched()
    scalar = scalar.reshape(-1, *[1] * (cores[0].dim() - 1))
    first = (cores[0] * scalar).to(dtype)
    sizes = first.detach().abs().flatten(1).amax(1) if first.numel() else first.new_ones(1).real
    if any_out_of_range(sizes.masked_fill(scalar.flatten() == 0, 1)):
        # One core cannot hold the scale, so all share it.
        (scalar, *cores), exponent = without_scales(
            [scalar.expand(len(first), *scalar.shape[1:]), *cores]
        )
        cores[0] = (cores[0] * scalar).to(dtype)
        return t._like(spread_exponent(cores, exponent), Us)
    return t._like([first, *cores[1:]], Us)


def add(t1: Any, t2: Any) -> Tensor:
    """`t1 + t2`, with broadcasting. It is exact, and the ranks add."""
    if is_network(t1) or is_network(t2):
        return t1 + t2 if is_network(t1) else t2 + t1
    result = _train_sum(t1, t2)
    return total(broadcast(t1, t2)) if result is None else result


def subtract(t1: Any, t2: Any) -> Tensor:
    if is_network(t1) or is_network(t2):
        return add(t1, -t2)
    a, b = broadcast(t1, t2)
    return total([a, -b])


def mul(t1: Any, t2: Any, rmax: Any = None, eps: float | None = None) -> Tensor:
    """The element-wise product, with broadcasting.

    Alone it is `t1 * t2`: exact, with the product of their ranks. With `rmax` or `eps` it is
    rounded, from a random sketch, and the cores of those large ranks are never formed.

    >>> from tnlayers.core import rand
    >>> t = rand(8, 8, 8, 8, ranks_tt=5)
    >>> mul(t, t, rmax=6).ranks_tt.tolist()
    [1, 6, 6, 6, 1]

    Args:
        rmax: the largest TT rank, or one for each bond. It wins over `eps`.
        eps: bound on the relative Frobenius error.
    """
    if is_network(t1) or is_network(t2):
        exact = t1 * t2 if is_network(t1) else t2 * t1
        return exact if rmax is None and eps is None else exact.round(eps, rmax)
    if rmax is not None or _checks.tolerance(eps, "eps") is not None:
        a, b = broadcast(t1, t2)
        limits = _checks.optional_counts(rmax, a.dim() - 1, "rmax")
        return a._like(rounded_product(a._absorbed(), b._absorbed(), limits, eps))
    t, other = (t1, t2) if isinstance(t1, Tensor) else (require_tensor(t2, "one operand"), t1)
    scalar = as_scalar(other, t, wide=True)
    return product(*broadcast(t1, t2)) if scalar is None else scaled(t, scalar)
