"""A rounded element-wise product that never forms the cores of squared rank.

The product's range is sketched bond by bond with a random TT ("randomize, then orthogonalize",
Al Daas et al., 2023), contracting the two operands' cores one after the other.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch

from tnlayers.core._fit._tt import feasible_tt_ranks
from tnlayers.core._kernels import (
    Nodes,
    _lapack,
    as_tt,
    default_eps,
    gather_members,
    gaussian,
    in_groups,
    mirrored,
    norm,
    rescaled,
    round_chain,
    split,
    spread,
    working,
)

_PROBES = 8
# The share of eps left to the sketch. Its error is estimated, so it is given a wide margin.
_SKETCH_SHARE = 0.05


def _through(state: torch.Tensor, a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    # (B, k, r·r') × the product of cores (B, r, i, s) and (B, r', i, s') → (B, k, i, s·s')
    state = state.unflatten(2, (a.shape[1], b.shape[1]))
    half = torch.einsum("bkpq,bpis->bikqs", state, a)
    return torch.einsum("bikqs,bqit->bkist", half, b).flatten(3)


def _sketch(a: Nodes, b: Nodes, noise: Nodes, members: slice) -> list[torch.Tensor]:
    """The product's cores within the sketch, and last an estimate of what each bond misses."""
    a, b = [core[members] for core in a], [core[members] for core in b]
    one = a[0].new_ones(len(a[0]), 1, 1)
    sketches = [one]  # each (B, width, r·r'): the chain to the right of a bond, on random vectors
    for x, y, mix in zip(mirrored(a), mirrored(b), noise, strict=False):
        rows = _through(sketches[-1], x, y).flatten(1, 2)
        sketches.append(rescaled(mix @ rows)[0])

    carry, cores, logs, missed = one, [], [], []
    for x, y, sketch in zip(a, b, reversed(sketches[1:]), strict=False):
        core = _through(carry, x, y)
        matrix = core.flatten(1, 2)
        sampled = matrix @ sketch.mT
        basis, triangle = split(sampled)
        if basis.requires_grad:
            triangle = _lapack.qr(sampled.detach(), mode="r").R
        # The last columns are fresh probes of what the ones before them fail to span.
        probes = triangle.detach()[..., -_PROBES:]
        missed.append((norm(probes[:, -_PROBES:]) / norm(probes)).nan_to_num(0))
        cores.append(basis.unflatten(1, core.shape[1:3]))
        carry, log_scale = rescaled(basis.mH @ matrix)
        logs.append(log_scale)
    cores = spread([*cores, _through(carry, a[-1], b[-1])], torch.stack(logs).sum(0))
    return [*cores, torch.stack(missed, 1)]


def rounded_product(
    a: Nodes, b: Nodes, limits: Sequence[int | None], eps: float | None
) -> list[torch.Tensor]:
    """TT cores of `a ∘ b` within `eps`, or at most the ranks `limits`."""
    dtype = a[0].dtype
    a, b = (as_tt([working(node) for node in chain]) for chain in (a, b))
    if len(a) == 1:
        return [(a[0] * b[0]).to(dtype)]
    sizes = [core.shape[2] for core in a]
    exact = feasible_tt_ranks(
        sizes, [x.shape[3] * y.shape[3] for x, y in zip(a[:-1], b, strict=False)]
    )
    caps = [
        r if limit is None else min(r, 2 * limit + _PROBES)
        for r, limit in zip(exact, limits, strict=True)
    ]
    allowed = max(_SKETCH_SHARE * (eps or 0) / math.sqrt(len(caps)), default_eps(dtype) / 8)
    width = max(caps) if eps is None else 4 * _PROBES
    members, parts = list(range(len(a[0]))), []
    while members:
        widths = feasible_tt_ranks(sizes, [min(width, cap) for cap in caps])
        generator, chain = torch.Generator().manual_seed(0), (*widths, 1)
        shapes = [(chain[n - 1], chain[n] * sizes[n]) for n in range(len(sizes) - 1, 0, -1)]
        sketch = functools.partial(
            _sketch, a, b, [gaussian(own, a[0], generator) for own in shapes]
        )
        entries = max(widths) * max(x[0, 0].numel() * y.shape[3] for x, y in zip(a, b, strict=True))
        *cores, missed = in_groups(sketch, a[0], 2 * entries)
        growing = [w < most for w, most in zip(widths, feasible_tt_ranks(sizes, caps), strict=True)]
        done = (missed[:, growing] <= allowed).all(1)
        flags = done.tolist()
        if any(flags):
            # The sketch's error is orthogonal to that of this rounding.
            rest = None if eps is None else eps * math.sqrt(1 - (6 * _SKETCH_SHARE) ** 2)
            rounded = round_chain([core[done] for core in cores], limits, rest)
            parts.append(([m for m, flag in zip(members, flags, strict=True) if flag], rounded))
        members = [m for m, flag in zip(members, flags, strict=True) if not flag]
        a, b, width = [core[~done] for core in a], [core[~done] for core in b], 2 * width
    return [core.to(dtype) for core in gather_members(parts)]
