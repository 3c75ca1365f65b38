"""Inner products, norms and distances. On a batch, each gives one value for each member."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import torch

from tnlayers.core import _checks, _network, _sweeps
from tnlayers.core._arithmetic import subtract
from tnlayers.core._broadcast import alike, as_tensor, broadcast, require_tensor
from tnlayers.core._linalg import rescaled, scaled_by, widened, working
from tnlayers.core._tensor import Tensor

Scaled = tuple[torch.Tensor, torch.Tensor]  # values (B,), and the logarithms of their scales


def _log_norm(x: Tensor | torch.Tensor) -> Scaled:
    """`x` is a `Tensor`, or a dense array with a batch axis."""
    if isinstance(x, Tensor):
        return _sweeps.scaled_norm(x._absorbed())
    unit, log_scale = rescaled(working(x).flatten(1))
    return torch.linalg.vector_norm(unit, dim=1), log_scale


def _quotient(top: Scaled, bottom: Scaled) -> torch.Tensor:
    return scaled_by(top[0] / bottom[0], top[1] - bottom[1])


def _pair(a: Any, b: Any) -> tuple[Any, Any, bool, torch.dtype]:
    """Two `Tensor`s, or two dense batches if either is dense; then `batch`, and their dtype."""
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        if a._modes != b._modes:
            raise ValueError(f"shapes {tuple(a.shape)} and {tuple(b.shape)} differ")
        a, b = alike([a, b])
        return a, b, a.batch, a.dtype
    like = next((x for x in (a, b) if isinstance(x, Tensor)), None)
    shapes = [tuple(getattr(x, "shape", ())) for x in (a, b)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"shapes {shapes[0]} and {shapes[1]} differ")
    # An array of this size is in memory already.
    a, b = (
        x.torch() if isinstance(x, Tensor) else _checks.as_float_tensor(x, like and like.device)
        for x in (a, b)
    )
    dtype, batch = torch.promote_types(a.dtype, b.dtype), like is not None and like.batch
    a, b = (torch.atleast_1d(x.to(dtype)) for x in (a, b))
    return (a, b, True, dtype) if batch else (a[None], b[None], False, dtype)


def _result(values: torch.Tensor, batch: bool, dtype: torch.dtype) -> torch.Tensor:
    values = values.to(dtype if values.is_complex() else dtype.to_real())
    return values if batch else values[0]


def norm(t: Tensor) -> torch.Tensor:
    """The Frobenius norm."""
    return _result(scaled_by(*_log_norm(require_tensor(t))), t.batch, t.dtype)


def normsq(t: Tensor) -> torch.Tensor:
    """The squared Frobenius norm."""
    return dot(require_tensor(t), t).real.clamp_min(0)


def dot(t1: Any, t2: Any, k: int | None = None) -> Any:
    """Contract the first `k` modes of both tensors, by default as many as the shorter has.

    `t1` is conjugated, as in `torch.vdot`. If no mode is left, the result is a number. If both have
    modes left, those of `t1` come first, in reverse order.
    """
    compressed = [x for x in (t1, t2) if isinstance(x, Tensor)]
    if len(compressed) < 2 and k is None and (not compressed or tuple(t1.shape) == tuple(t2.shape)):
        x, y, batch, dtype = _pair(t1, t2)
        return _result(torch.linalg.vecdot(x.flatten(1), y.flatten(1)), batch, dtype)
    like = compressed[0] if compressed else Tensor(t1)
    a, b = alike([as_tensor(t1, like), as_tensor(t2, like)])
    most = min(a.dim(), b.dim())
    k = most if k is None else _checks.count(k, "k")
    if k > most or a._modes[:k] != b._modes[:k]:
        raise ValueError(
            f"the first {k} modes of shapes {tuple(a.shape)} and {tuple(b.shape)} differ"
        )
    left, right = [node.conj().resolve_conj() for node in a._absorbed()], b._absorbed()
    state, log_scale = _sweeps.joint_state([left[:k], right[:k]])
    if k == a.dim() == b.dim():
        return _result(scaled_by(state.sum((1, 2)), log_scale), a.batch, a.dtype)
    if k == b.dim():
        left, right, state = right, left, state.mT
    rest = [_network.from_left(state.to(a.dtype), right[k]), *right[k + 1 :]]
    if k == len(left):
        rest[0] = rest[0].sum(1, keepdim=True)
    return a._like(_sweeps.spread([*_network.mirrored(left[k:]), *rest], log_scale))


def _difference(a: Any, b: Any) -> Scaled:
    return _log_norm(subtract(a, b) if isinstance(a, Tensor) else a - b)


def _log_entries(x: Tensor | torch.Tensor) -> float:
    return math.log(math.prod(x._modes if isinstance(x, Tensor) else x.shape[1:]))


def dist(t1: Any, t2: Any) -> torch.Tensor:
    """The Frobenius distance between two tensors, dense or compressed."""
    a, b, batch, dtype = _pair(t1, t2)
    return _result(scaled_by(*_difference(a, b)), batch, dtype)


def relative_error(gt: Any, approx: Any) -> torch.Tensor:
    """`‖gt − approx‖ / ‖gt‖`, and 0 if they are equal; either may be dense."""
    a, b, batch, dtype = _pair(gt, approx)
    gap, (size, log_size) = _difference(a, b), _log_norm(a)
    return _result(_quotient(gap, (torch.where(gap[0] == 0, 1, size), log_size)), batch, dtype)


def rmse(gt: Any, approx: Any) -> torch.Tensor:
    """The root of the mean squared difference; either tensor may be dense."""
    a, b, batch, dtype = _pair(gt, approx)
    gap, log_scale = _difference(a, b)
    return _result(scaled_by(gap, log_scale - _log_entries(a) / 2), batch, dtype)


def r_squared(gt: Any, approx: Any) -> torch.Tensor:
    """The share of the variance of `gt` that `approx` explains; either may be dense."""
    a, b, batch, dtype = _pair(gt, approx)
    if isinstance(a, Tensor):
        centred = a - a.mean().reshape(a.shape[: a.batch] + (1,) * a.dim() * a.batch)
    else:
        centred = a.flatten(1) - a.flatten(1).mean(1, keepdim=True)
    return _result(1 - _quotient(_difference(a, b), _log_norm(centred)).square(), batch, dtype)


@torch.no_grad()
def equal(t: Tensor, other: Any) -> Any:
    if not isinstance(other, Tensor | torch.Tensor | np.ndarray | np.generic | numbers.Number):
        return False
    try:
        a, b = broadcast(t, other)
    except ValueError:
        return False
    # The comparison is made in double precision, and allows for the operands' own rounding.
    coarsest = max(torch.finfo(x.dtype).eps for x in (t, other) if isinstance(x, Tensor))
    a, b = a._map(widened), b._map(widened)
    gap = _difference(a, b)
    tolerance = min(8 * (a.dim() + 8) * coarsest, 0.05)
    same = (gap[0] == 0) | (_quotient(gap, _log_norm(a)) <= tolerance)
    for zero, rest in ((a, b), (b, a)):
        # Beside exact zeros, rounding can only be judged against the size of the terms that cancel.
        terms = _log_norm(rest._like([node.abs() for node in rest._absorbed()]))
        same |= (_log_norm(zero)[0] == 0) & (_quotient(gap, terms) <= tolerance / 8)
    return same if a.batch else bool(same[0])
