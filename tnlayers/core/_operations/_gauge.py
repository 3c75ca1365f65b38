"""Orthogonalisation: other nodes for the same tensor. All of it works in place."""

from __future__ import annotations

import math
import warnings

import torch

from tnlayers.core._kernels import (
    _checks,
    absorb,
    any_out_of_range,
    as_core,
    boundary,
    from_left,
    mirrored,
    split,
    spread_exponent,
    times_power,
    widened,
    without_scales,
    working,
)
from tnlayers.core._tensor import Tensor


def _split(matrix: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    basis, rest = split(working(matrix))
    return basis.to(matrix.dtype).contiguous(), rest.to(matrix.dtype)


def orthogonalize_factor(t: Tensor, mu: int) -> None:
    mu = _checks.mode(mu, t.dim(), "mu")
    factor = t.Us[mu]
    if factor is not None:
        basis, rest = _split(factor if t.batch else factor[None])
        core = absorb(t.cores[mu] if t.batch else t.cores[mu][None], rest)
        t.cores[mu], t.Us[mu] = t._unbatched(core), t._unbatched(basis)


def push_right(nodes: list[torch.Tensor], n: int) -> torch.Tensor:
    """Make TT core `n` left-orthogonal, and return the matrix that the next node absorbs."""
    basis, rest = _split(nodes[n].flatten(1, 2))
    nodes[n] = basis.unflatten(1, nodes[n].shape[1:3])
    nodes[n + 1] = from_left(rest, nodes[n + 1])
    return rest


def push(t: Tensor, mu: int, step: int) -> torch.Tensor:
    """Move what is not orthogonal in core `mu` to its neighbour, `step` (1 or -1) further on."""
    mu = _checks.mode(mu, t.dim(), "mu")
    if not 0 <= mu + step < t.dim():
        side = "right" if step > 0 else "left"
        raise ValueError(f"core {mu} has no neighbour on its {side} to take up the rest")
    orthogonalize_factor(t, mu)
    places = sorted((mu, mu + step))
    pair = [t.cores[n] if t.batch else t.cores[n][None] for n in places]
    pair = [as_core(node, n == 0, n == t.dim() - 1) for n, node in zip(places, pair, strict=True)]
    pair = pair if step > 0 else mirrored(pair)
    rest = push_right(pair, 0)
    for n, node in zip(places, pair if step > 0 else mirrored(pair), strict=True):
        t.cores[n] = t._unbatched(node.contiguous())
    return t._unbatched(rest if step > 0 else rest.mT)


def _sweep_to(t: Tensor, mu: int, exponents: list[torch.Tensor] | None) -> list[torch.Tensor]:
    """With `exponents`, the scale that a core takes up goes there, as a power of two."""
    rests = [t._unbatched(boundary(t._batched()[0][0])[..., :1])] * 2
    orthogonalize_factor(t, mu)
    for n, step in [(n, 1) for n in range(mu)] + [(n, -1) for n in range(t.dim() - 1, mu, -1)]:
        rests[step < 0] = push(t, n, step)
        if exponents is not None:
            (core,), exponent = without_scales([t._batched()[0][n + step]])
            t.cores[n + step] = t._unbatched(core)
            exponents.append(exponent)
    return rests


def orthogonalize(t: Tensor, mu: int) -> tuple[torch.Tensor, torch.Tensor]:
    mu, dtype = _checks.mode(mu, t.dim(), "mu"), t.dtype
    result = t._map(lambda node: node)
    left, right = _sweep_to(result, mu, None)
    centre = result._batched()[0][mu]
    if centre.numel() and any_out_of_range(centre.detach().abs().flatten(1).amax(1)):
        # The centre has to hold the whole norm.
        result = t._map(widened)
        cores, exponent = without_scales(result._batched()[0])
        result.cores, exponents = [t._unbatched(core) for core in cores], [exponent]
        left, right = _sweep_to(result, mu, exponents)
        result = _with_scale(result, mu, torch.stack(exponents).sum(0), dtype)
        left, right = left.to(result.dtype), right.to(result.dtype)
    t._become(result)
    return left, right


def _with_scale(t: Tensor, mu: int, exponent: torch.Tensor, dtype: torch.dtype) -> Tensor:
    """An orthogonalised `t` times 2 to the `exponent`, in `dtype` if core `mu` can then hold it."""
    cores, factors = t._batched()
    exponent = exponent * cores[mu].flatten(1).any(1)
    largest = int(exponent.abs().max())
    for kind in (dtype, t.dtype):
        if largest < -math.log2(torch.finfo(kind).tiny) - 2:
            cores[mu] = times_power(cores[mu], exponent)
            if kind != dtype:
                warnings.warn(
                    f"the norm is out of the range of {dtype}, so the tensor is now in {kind}",
                    stacklevel=4,
                )
            return t._like(cores, factors).to(kind)
    warnings.warn(
        f"no core can hold a norm near 2**{largest}, so each is orthogonal only up to a factor",
        stacklevel=4,
    )
    return t._like(spread_exponent(cores, exponent), factors).to(dtype)
