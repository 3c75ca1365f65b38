"""The functions of `torch` on a `Tensor`. Each gives what it would give for the dense array.

So their `dim` counts the batch axis, and a reduction over everything takes in all members.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch

from tnlayers.core import _cross, _operations, analysis
from tnlayers.core._kernels import _checks
from tnlayers.core._tensor import Tensor

_ELEMENTWISE = (
    "abs acos asin atan2 cos cosh div erf erfinv exp log log10 log2 pow reciprocal rsqrt sigmoid "
    "sin sinh sqrt tan tanh"
)


def _modes(t: Tensor, dim: Any, axes: int | None = None) -> list[int]:
    found = [axis - t.batch for axis in _checks.modes(dim, axes or len(t.shape))]
    if -1 in found:
        raise TypeError("this function cannot act on the batch axis of a Tensor; use t.torch()")
    return found


def _whole(t: Tensor) -> Tensor:
    """The batch axis as a first mode, which every bond carries along."""
    if not t.batch:
        return t
    members = [_operations.unsqueeze(t[k], 0) for k in range(t.shape[0])]
    return _operations.cat(members, dim=0)


def _reduction(function: Callable[..., Any], over_members: Callable[..., Any]) -> Any:
    def reduced(t: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
        if dim is None and not keepdim:
            return over_members(function(t))
        if t.batch and 0 in _checks.modes(dim, len(t.shape)):
            return function(_whole(t), dim, keepdim=keepdim)
        return function(t, _modes(t, dim), keepdim=keepdim)

    return reduced


def _var(t: Tensor, unbiased: bool = True, *, correction: float | None = None) -> torch.Tensor:
    if not isinstance(unbiased, bool):
        raise TypeError("torch.var and torch.std take a Tensor as a whole, without dim")
    means, lost = analysis.mean(t), unbiased if correction is None else correction
    within = analysis.var(t).mean() + (means - means.mean()).abs().square().mean()
    return within * (t.numel() / (t.numel() - lost))


def _norm(t: Tensor) -> torch.Tensor:
    norms = _operations.norm(t)
    return torch.linalg.vector_norm(norms) if t.batch else norms


def _add(a: Any, b: Any, *, alpha: complex = 1) -> Tensor:
    return _operations.add(a, b if alpha == 1 else b * alpha)


def _reshape(t: Tensor, shape: Any) -> Tensor:
    shape = _checks.listed(shape)
    if t.batch and shape[0] == t.shape[0] and len(shape) > 1:
        return _operations.reshape(t, shape[1:])
    return _operations.reshape(_whole(t), shape)


def _flatten(t: Tensor, start_dim: int = 0, end_dim: int = -1) -> Tensor:
    start, end = (_checks.mode(own, len(t.shape)) for own in (start_dim, end_dim))
    return _reshape(t, [*t.shape[:start], math.prod(t.shape[start : end + 1]), *t.shape[end + 1 :]])


def _permute(t: Tensor, dims: Any) -> Tensor:
    order = _checks.modes(dims, len(t.shape), "dims")
    if t.batch and order[0]:
        return _operations.permute(_whole(t), order)
    return _operations.permute(t, _modes(t, order[t.batch :]))


def _transpose(t: Tensor, dim0: int, dim1: int) -> Tensor:
    order = list(range(len(t.shape)))
    order[dim0], order[dim1] = order[dim1], order[dim0]
    return _permute(t, order)


def _cat(tensors: Any, dim: int = 0) -> Tensor:
    return _operations.cat(tensors, dim=_modes(tensors[0], dim)[0])


def _squeeze(t: Tensor, dim: Any = None) -> Any:
    t = t[0] if t.batch and t.shape[0] == 1 and dim is None else t
    modes = range(t.dim()) if dim is None else _modes(t, dim)
    return _operations.squeeze(t, [n for n in modes if t._modes[n] == 1])


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    torch.sum: _reduction(analysis.sum, torch.sum),
    torch.mean: _reduction(analysis.mean, torch.mean),
    torch.var: _var,
    torch.std: lambda t, *args, **kwargs: _var(t, *args, **kwargs).sqrt(),
    torch.max: lambda t: _cross.maximum(t).max(),
    torch.min: lambda t: _cross.minimum(t).min(),
    torch.linalg.norm: _norm,
    torch.linalg.vector_norm: _norm,
    torch.dist: lambda a, b: _norm(_operations.subtract(a, b)),
    torch.numel: Tensor.numel,
    torch.add: _add,
    torch.sub: lambda a, b, *, alpha=1: _add(a, b, alpha=-alpha),
    torch.mul: lambda a, b: _operations.mul(a, b),
    torch.neg: Tensor.__neg__,
    torch.square: lambda t: t**2,
    torch.cumsum: lambda t, dim: _operations.cumsum(t, _modes(t, dim)),
    torch.cumprod: lambda t, dim: _cross.cumprod(t, _modes(t, dim)),
    torch.flip: lambda t, dims: _operations.flip(t, _modes(t, dims)),
    torch.reshape: _reshape,
    torch.flatten: _flatten,
    torch.permute: _permute,
    torch.transpose: _transpose,
    torch.cat: _cat,
    torch.squeeze: _squeeze,
    torch.unsqueeze: lambda t, dim: _operations.unsqueeze(t, _modes(t, dim, len(t.shape) + 1)),
    torch.clone: Tensor.clone,
    torch.detach: Tensor.detach,
    torch.zeros_like: _operations.zeros_like,
    torch.ones_like: _operations.ones_like,
    torch.full_like: _operations.full_like,
} | {getattr(torch, name): getattr(_cross, name) for name in _ELEMENTWISE.split()}


def torch_function(cls: type, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
    name, kwargs = getattr(func, "__name__", func), dict(kwargs or {})
    if func is torch.norm:  # It passes all of its defaults on.
        kwargs = {k: v for k, v in kwargs.items() if v not in (None, False, "fro", 2)}
        func = torch.linalg.norm
    if func not in FUNCTIONS:
        # An operator of a torch tensor answers this error by asking the `Tensor`'s own operator.
        raise TypeError(
            f"torch's {name} does not take a tnlayers.core.Tensor; t.torch() gives the dense array"
        )
    try:
        inspect.signature(FUNCTIONS[func]).bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(f"torch's {name}, on a tnlayers.core.Tensor: {error}") from None
    return FUNCTIONS[func](*args, **kwargs)
