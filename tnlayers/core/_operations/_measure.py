"""Inner products, norms and distances. On a batch, each gives one value for each member."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import torch

from tnlayers.core._kernels import (
    _checks,
    _network,
    _points,
    _sparse,
    _sweeps,
    is_plain,
    narrowed,
    rescaled,
    times_exp,
    untracked,
    widened,
    working,
)
from tnlayers.core._operations._arithmetic import subtract
from tnlayers.core._operations._broadcast import (
    alike,
    as_tensor,
    broadcast,
    is_network,
    require_tensor,
)
from tnlayers.core._tensor import Tensor

Scaled = tuple[torch.Tensor, torch.Tensor]  # values (B,), and the logarithms of their scales

_MOST_CANCELLED = 4


def _is_compressed(x: Any) -> bool:
    return isinstance(x, Tensor) or is_network(x)


def _log_norm(x: Any) -> Scaled:
    """`x` is compressed, or a dense or sparse array with a batch axis."""
    if isinstance(x, Tensor):
        return _sweeps.scaled_norm(x._absorbed())
    if is_network(x):
        return x._log_norm()
    if _sparse.is_sparse(x):
        parts = [_log_norm(entries.values[None]) for entries in _sparse.members_of(x, batch=True)]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
    unit, log_scale = rescaled(working(x).flatten(1))
    return torch.linalg.vector_norm(unit, dim=1), log_scale


def _quotient(top: Scaled, bottom: Scaled) -> torch.Tensor:
    return times_exp(top[0] / bottom[0], top[1] - bottom[1])


def _pair(a: Any, b: Any) -> tuple[Any, Any, bool, torch.dtype]:
    """The operands in one format, then `batch` and their dtype. Arrays gain a batch axis.

    Beside a dense array, the other is made dense. A sparse array stays beside a compressed tensor.
    """
    like = next((x for x in (a, b) if _is_compressed(x)), None)
    shapes = [tuple(getattr(x, "shape", ())) for x in (a, b)]
    if _is_compressed(a) and _is_compressed(b):
        if a._modes != b._modes:
            raise ValueError(f"shapes {shapes[0]} and {shapes[1]} differ")
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            a, b = alike([a, b])
            return a, b, a.batch, a.dtype
        network = a if is_network(a) else b
        a, b = network._converted(a), network._converted(b)
        return a, b, a.batch or b.batch, torch.promote_types(a.dtype, b.dtype)
    batch = like is not None and like.batch
    if like is not None and (_sparse.is_sparse(a) or _sparse.is_sparse(b)):
        sparse = _checks.as_float_tensor(b if like is a else a, like.device)
        if sparse.shape not in (like.shape, like.shape[batch:]):
            raise ValueError(f"shapes {shapes[0]} and {shapes[1]} differ")
        sparse = sparse if sparse.is_sparse else sparse.to_sparse_coo()
        if sparse._nnz() and not sparse.dense_dim():
            _sparse.require_within(sparse._indices(), sparse.shape, "the sparse tensor")
        sparse = sparse.unsqueeze(0) if sparse.dim() == like.dim() else sparse
        dtype = torch.promote_types(like.dtype, sparse.dtype)
        return (a, sparse, batch, dtype) if like is a else (sparse, b, batch, dtype)
    if shapes[0] != shapes[1]:
        raise ValueError(f"shapes {shapes[0]} and {shapes[1]} differ")
    # An array of this size is in memory already.
    home = None if like is None else like.device
    a, b = (x.torch() if _is_compressed(x) else _checks.as_float_tensor(x, home) for x in (a, b))
    dtype = torch.promote_types(a.dtype, b.dtype)
    for x in (a, b):
        _checks.require_room(x.shape, x)
    a, b = (torch.atleast_1d(_sparse.as_dense(x.to(dtype))) for x in (a, b))
    return (a, b, True, dtype) if batch else (a[None], b[None], False, dtype)


def _on_support(t: Any, sparse: torch.Tensor) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """The entries (B, P) of `t` where `sparse` has some, and those; for each member of `sparse`."""
    found = []
    for k, entries in enumerate(_sparse.members_of(sparse, batch=True)):
        own = (t if len(sparse) == 1 else t[k : k + 1])._map(working)
        points = entries.indices.T
        if is_network(own):
            values = torch.cat([own._values_at(part) for part in points.split(2**14)], 1)
        else:
            values = _points.values_at(own._absorbed(), points)
        found.append((values, entries.values))
    return found


def _result(values: torch.Tensor, batch: bool, dtype: torch.dtype) -> torch.Tensor:
    values = narrowed(values, dtype if values.is_complex() else dtype.to_real())
    return values if batch else values[0]


def _train_norm(t: Any) -> torch.Tensor | None:
    """For plain TT cores, by Gram matrices, which take a third of the time of QR.

    It gives `None` where terms cancel or leave the dtype's range, since digits would then be lost.
    """
    if type(t) is not Tensor or t.dtype not in (torch.float32, torch.float64):
        return None
    cores, lead, mm = t.cores, t.cores[0].shape[: t.batch], torch.bmm if t.batch else torch.mm
    is_train = all(U is None for U in t.Us) and all(core.dim() == 3 + t.batch for core in cores)
    if not (is_train and cores[0].is_cpu and is_plain(*cores) and cores[-1].shape[-1] == 1):
        return None
    gram = cores[0].new_ones(*lead, cores[0].shape[-3], cores[0].shape[-3])
    sums, terms = [gram.diagonal(0, -2, -1).unsqueeze(-2)], []
    for core in cores:
        r, size, s = core.shape[-3:]
        columns = core.reshape(*lead, r * size, s)
        terms.append(mm(sums[-1], (core * core).sum(-2)))
        gram = mm(columns.mT, mm(gram, columns.reshape(*lead, r, size * s)).view_as(columns))
        sums.append(gram.diagonal(0, -2, -1).unsqueeze(-2))
    found, limits = torch.cat(sums[1:], -1), torch.finfo(gram.dtype)
    least = (torch.cat(terms, -1) / _MOST_CANCELLED).clamp_min(limits.tiny / limits.eps**2)
    is_sound = bool(((found > least) & (found < limits.max)).all())
    return gram[..., 0, 0].sqrt() if is_sound else None


def norm(t: Tensor) -> torch.Tensor:
    """The Frobenius norm. One that the dtype of `t` cannot hold is given in double precision."""
    t = t if is_network(t) else require_tensor(t)
    if (quick := _train_norm(t)) is not None:
        return quick
    return _result(times_exp(*_log_norm(t)), t.batch, t.dtype)


def normsq(t: Tensor) -> torch.Tensor:
    """The squared Frobenius norm."""
    return dot(t if is_network(t) else require_tensor(t), t).real.clamp_min(0)


def dot(t1: Any, t2: Any, k: int | None = None) -> Any:
    """Contract the first `k` modes of both tensors, by default as many as the shorter has.

    `t1` is conjugated, as in `torch.vdot`. If no mode is left, the result is a number. If both have
    modes left, those of `t1` come first, in reverse order. A sparse torch tensor, a ring or a tree
    is contracted over all modes.
    """
    compressed = [x for x in (t1, t2) if isinstance(x, Tensor)]
    if any(is_network(x) or _sparse.is_sparse(x) for x in (t1, t2)):
        if k is not None:
            raise ValueError("k applies to Tensors and dense arrays; convert the other operand")
        return _whole_dot(t1, t2)
    if len(compressed) < 2 and k is None and (not compressed or tuple(t1.shape) == tuple(t2.shape)):
        return _whole_dot(t1, t2)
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
        return _result(times_exp(state.sum((1, 2)), log_scale), a.batch, a.dtype)
    if k == b.dim():
        left, right, state = right, left, state.mT
    rest = [_network.from_left(state.to(a.dtype), right[k]), *right[k + 1 :]]
    if k == len(left):
        rest[0] = rest[0].sum(1, keepdim=True)
    return a._like(_sweeps.spread([*_network.mirrored(left[k:]), *rest], log_scale))


def _whole_dot(t1: Any, t2: Any) -> torch.Tensor:
    a, b, batch, dtype = _pair(t1, t2)
    if is_network(a) and is_network(b):
        return a.dot(b)
    if _sparse.is_sparse(a):
        return _whole_dot(t2, t1).conj().resolve_conj()
    if _sparse.is_sparse(b):
        sums = [(own.conj() * values).sum(1) for own, values in _on_support(a, b)]
        return _result(torch.cat(sums), batch, dtype)
    return _result(torch.linalg.vecdot(a.flatten(1), b.flatten(1)), batch, dtype)


def _difference(a: Any, b: Any) -> Scaled:
    a, b = (b, a) if _sparse.is_sparse(a) else (a, b)
    if not _sparse.is_sparse(b):
        return _log_norm(subtract(a, b) if _is_compressed(a) else a - b)
    # Off the support there is only a difference of squares, which resolves 1e-8 of the norm.
    a = a._map(lambda node: widened(working(node)))
    squares = times_exp(*_log_norm(a)).square() + torch.cat(
        [
            ((own - values).abs().square() - own.abs().square()).sum(1)
            for own, values in _on_support(a, b)
        ]
    )
    return squares.clamp_min(0).sqrt(), torch.zeros_like(squares)


def _log_entries(x: Any) -> float:
    return math.log(math.prod(x._modes if _is_compressed(x) else x.shape[1:]))


def dist(t1: Any, t2: Any) -> torch.Tensor:
    """The Frobenius distance between two tensors, dense or compressed."""
    a, b, batch, dtype = _pair(t1, t2)
    return _result(times_exp(*_difference(a, b)), batch, dtype)


def relative_error(gt: Any, approx: Any) -> torch.Tensor:
    """`‖gt − approx‖ / ‖gt‖`, and 0 if they are equal; either may be dense."""
    a, b, batch, dtype = _pair(gt, approx)
    gap, (size, log_size) = _difference(a, b), _log_norm(a)
    return _result(_quotient(gap, (torch.where(gap[0] == 0, 1, size), log_size)), batch, dtype)


def rmse(gt: Any, approx: Any) -> torch.Tensor:
    """The root of the mean squared difference; either tensor may be dense."""
    a, b, batch, dtype = _pair(gt, approx)
    gap, log_scale = _difference(a, b)
    return _result(times_exp(gap, log_scale - _log_entries(a) / 2), batch, dtype)


def r_squared(gt: Any, approx: Any) -> torch.Tensor:
    """The share of the variance of `gt` that `approx` explains; either may be dense."""
    a, b, batch, dtype = _pair(gt, approx)
    if is_network(a) or _sparse.is_sparse(a):
        raise TypeError("r_squared takes a Tensor or a dense array as gt")
    if isinstance(a, Tensor):
        centred = a - a.mean().reshape(a.shape[: a.batch] + (1,) * a.dim() * a.batch)
    else:
        centred = a.flatten(1) - a.flatten(1).mean(1, keepdim=True)
    return _result(1 - _quotient(_difference(a, b), _log_norm(centred)).square(), batch, dtype)


@untracked()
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
