"""Derivatives of a tensor that samples a function on an even grid.

They are central differences, one-sided at the ends, as in `numpy.gradient`. `bounds` gives the
first and the last coordinate: one pair, or one for each mode concerned. The default step is 1.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.core._kernels import _checks, as_tt
from tnlayers.core._operations import alike, broadcast, product, require_tensor, stretched, total
from tnlayers.core._tensor import Tensor
from tnlayers.core.analysis.automata import weight_mask


def _pairs(t: Tensor, modes: Sequence[int], bounds: Any) -> list[Any]:
    """The bounds of each of `modes`, or `None`."""
    if bounds is None:
        return [None] * len(modes)
    pairs = [None if pair is None else _checks.listed(pair) for pair in _checks.listed(bounds)]
    if len(pairs) == 2 and all(pair is not None and len(pair) == 1 for pair in pairs):
        pairs = [_checks.listed(bounds)] * len(modes)
    elif len(pairs) == t.dim() != len(modes):
        pairs = [pairs[n] for n in modes]
    if len(pairs) != len(modes) or any(
        p is not None and (len(p) != 2 or p[0] == p[1]) for p in pairs
    ):
        raise ValueError(
            f"bounds must be a pair of distinct ends, or {len(modes)} such pairs; got {bounds!r}"
        )
    return pairs


def _step(pair: Any, size: int, periodic: bool = False) -> float:
    if size < 2:
        raise ValueError(f"a derivative needs at least 2 entries along its mode, got {size}")
    return 1.0 if pair is None else float(pair[1] - pair[0]) / (size if periodic else size - 1)


def _difference(x: torch.Tensor, pair: Any, order: int, periodic: bool = False) -> torch.Tensor:
    step = _step(pair, x.shape[-2], periodic)
    for _ in range(order):
        x = (
            (x.roll(-1, -2) - x.roll(1, -2)) / (2 * step)
            if periodic
            else torch.gradient(x, dim=-2)[0] / step
        )
    return x


def partial(
    t: Tensor, dim: Any, order: int = 1, bounds: Any = None, periodic: Any = False
) -> Tensor:
    """The derivative of this order along each of the modes `dim`.

    On a `periodic` mode the grid wraps around, so its upper bound is one step past the last entry.
    """
    modes = _checks.modes(dim, require_tensor(t).dim())
    wraps = _checks.listed(periodic)
    wraps = wraps * len(modes) if len(wraps) == 1 else wraps
    if len(wraps) != len(modes):
        raise ValueError(f"periodic must be one flag or {len(modes)}, got {periodic!r}")
    order = _checks.count(order, "order")
    settings = zip(modes, _pairs(t, modes, bounds), wraps, strict=True)
    return t._along(
        {n: functools.partial(_difference, pair=p, order=order, periodic=w) for n, p, w in settings}
    )


def gradient(t: Tensor, dim: Any = "all", bounds: Any = None) -> Any:
    """The first derivatives along the modes `dim`: a list, or for one mode a `Tensor`."""
    modes = _checks.modes(dim, require_tensor(t).dim())
    parts = [
        partial(t, n, bounds=[pair])
        for n, pair in zip(modes, _pairs(t, modes, bounds), strict=True)
    ]
    return parts[0] if _checks.is_count(dim) else parts


def _field(ts: Sequence[Tensor], bounds: Any, what: str) -> tuple[list[Tensor], list[Any]]:
    field = broadcast(*ts)
    if len(field) != field[0].dim():
        raise ValueError(
            f"{what} needs a component for each of the {field[0].dim()} modes, got {len(field)}"
        )
    return field, _pairs(field[0], range(len(field)), bounds)


def divergence(ts: Sequence[Tensor], bounds: Any = None) -> Tensor:
    """Of the vector field with the components `ts`."""
    field, pairs = _field(ts, bounds, "a divergence")
    return total([partial(t, n, bounds=[pairs[n]]) for n, t in enumerate(field)])


def curl(ts: Sequence[Tensor], bounds: Any = None) -> list[Tensor]:
    """Of the three-dimensional vector field with the components `ts`."""
    if len(ts) != 3:
        raise ValueError(f"a curl needs 3 components, got {len(ts)}")
    field, pairs = _field(ts, bounds, "a curl")
    turns = ((1, 2), (2, 0), (0, 1))
    return [
        partial(field[j], i, bounds=[pairs[i]]) - partial(field[i], j, bounds=[pairs[j]])
        for i, j in turns
    ]


def laplacian(t: Tensor, bounds: Any = None) -> Tensor:
    """The sum of the second derivatives, at twice the ranks of `t` however many modes it has."""
    pairs, cores = _pairs(require_tensor(t), range(t.dim()), bounds), []
    for core, pair in zip(as_tt(t._absorbed()), pairs, strict=True):
        # The bond's first half has met no derivative yet, and its second half has met one.
        upper = torch.cat([core, _difference(core, pair, 2)], 3)
        cores.append(torch.cat([upper, torch.cat([torch.zeros_like(core), core], 3)], 1))
    cores[0] = cores[0][:, :1]
    cores[-1] = cores[-1][..., 1:]
    return t._like(cores)


def partialset(t: Tensor, order: Any = 1, mask: Tensor | None = None, bounds: Any = None) -> Tensor:
    """All mixed forward differences whose total order is `order`, or one of a list, in one tensor.

    Along each mode come the I entries, then the I − 1 first differences, and so on; blocks of other
    total orders are zero. `mask`, a formula, says along which modes a derivative may be taken.
    """
    orders = _checks.listed(order)
    allowed = weight_mask(
        require_tensor(t).dim(), orders, max(orders) + 1, device=t.device, dtype=t.dtype
    )
    if mask is not None:
        allowed = product(*alike([allowed, stretched(mask, allowed._modes).to(t.device, t.dtype)]))
    if max(orders) >= min(t._modes):
        raise ValueError(f"differences of order {max(orders)} do not fit in shape {tuple(t.shape)}")
    steps = range(max(orders) + 1)

    def differences(x: torch.Tensor, pair: Any) -> torch.Tensor:
        return torch.cat([x.diff(k, -2) / _step(pair, x.shape[-2]) ** k for k in steps], -2)

    def blocks(x: torch.Tensor, size: int) -> torch.Tensor:
        return x.repeat_interleave(torch.tensor([size - k for k in steps], device=x.device), -2)

    pairs = enumerate(_pairs(t, range(t.dim()), bounds))
    stacked = t._along({n: functools.partial(differences, pair=pair) for n, pair in pairs})
    kept = allowed._along(
        {n: functools.partial(blocks, size=size) for n, size in enumerate(t._modes)}
    )
    return product(*alike([stacked, kept]))
