"""The same entries in other modes."""

from __future__ import annotations

import math
from typing import Any

import torch

from tnlayers.core._kernels import _checks, _points, as_tt, eye, tracks_gradient
from tnlayers.core._operations._broadcast import require_tensor
from tnlayers.core._operations._rounding import round_tt
from tnlayers.core._tensor import Tensor


def _sizes(shape: Any, entries: int) -> list[int]:
    sizes = _checks.listed(shape)
    known = math.prod(_checks.count(size, "each size") for size in sizes if size != -1)
    sizes = [max(entries // known, 1) if size == -1 else size for size in sizes]
    if not sizes or _checks.listed(shape).count(-1) > 1 or math.prod(sizes) != entries:
        raise ValueError(f"{entries} entries cannot take the shape {tuple(_checks.listed(shape))}")
    return sizes


def _parted(core: torch.Tensor, size: int) -> tuple[torch.Tensor, torch.Tensor]:
    """A core for the leading `size` of its mode, and one for the rest. One is an identity."""
    batch, r, whole, s = core.shape
    rows, columns = r * size, whole // size * s
    identity = eye(min(rows, columns), core).expand(batch, -1, -1)
    matrix = core.reshape(batch, rows, columns)
    left, right = (identity, matrix) if rows < columns else (matrix, identity)
    return left.unflatten(1, (r, size)), right.unflatten(2, (-1, s))


def reshape(t: Tensor, shape: Any, eps: float | None = None) -> Tensor:
    """The entries, in row-major order, as a TT of another shape. One size may be -1.

    With modes of size 2 it is a quantized train, in which smooth functions have low ranks.

    >>> wave = Tensor(torch.linspace(0, 9, 2**12, dtype=torch.float64).sin())
    >>> int(reshape(wave, [2] * 12, eps=1e-10).ranks_tt.max())
    2

    Args:
        shape: the new modes, without the batch axis.
        eps: bound on the relative error. By default, just above rounding noise; and where
            gradients are tracked, nothing is rounded.
    """
    sizes = _sizes(shape, math.prod(require_tensor(t)._modes))
    nodes = as_tt(t._absorbed())
    (core, *waiting), cores, has_split = nodes, [], False
    for n, size in enumerate(sizes):
        is_last = n == len(sizes) - 1
        while waiting and (is_last or core.shape[2] % size):
            _checks.require_room((*core.shape[:3], *waiting[0].shape[2:]), core)
            core = _points.merge_modes([core, waiting.pop(0)])
        if is_last:
            cores.append(core)
        elif core.shape[2] == size and waiting:
            cores.append(core)
            core = waiting.pop(0)
        else:
            (first, core), has_split = _parted(core, size), True
            cores.append(first)
    result = t._like(cores)
    is_exact = eps is None and (not has_split or tracks_gradient(*nodes))
    return result.clone() if is_exact else round_tt(result, eps)
