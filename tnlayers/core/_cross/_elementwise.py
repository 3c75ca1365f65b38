"""Functions applied to every entry, by cross-approximation. Keywords go to `cross`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch

from tnlayers.core._cross._cross import cross
from tnlayers.core._kernels import _checks, default_eps, widened
from tnlayers.core._operations import (
    as_scalar,
    broadcast,
    cumsum,
    mul,
    ones_like,
    require_tensor,
    scaled,
)
from tnlayers.core._tensor import Tensor

_EXACT_RANK = 64


def _applied(
    function: Callable[..., torch.Tensor], operands: tuple[Any, ...], options: dict[str, Any]
) -> Tensor:
    ts = broadcast(*operands)
    result = cross(function, tensors=ts, **options)
    return result.to(ts[0].dtype if result.dtype.is_complex else ts[0].dtype.to_real())


def _unary(name: str) -> Callable[..., Tensor]:
    def apply(t: Tensor, **kwargs: Any) -> Tensor:
        return _applied(getattr(torch, name), (require_tensor(t),), kwargs)

    apply.__name__ = apply.__qualname__ = name
    apply.__doc__ = f"`torch.{name}` of every entry, by `cross`, which takes the keywords."
    return apply


abs, acos, asin, cos, cosh = map(_unary, ("abs", "acos", "asin", "cos", "cosh"))
erf, erfinv, exp, log, log10, log2 = map(_unary, ("erf", "erfinv", "exp", "log", "log10", "log2"))
reciprocal, rsqrt, sigmoid, sin = map(_unary, ("reciprocal", "rsqrt", "sigmoid", "sin"))
sinh, sqrt, tan, tanh = map(_unary, ("sinh", "sqrt", "tan", "tanh"))


def atan2(t1: Any, t2: Any, **kwargs: Any) -> Tensor:
    """`torch.atan2` of every pair of entries, with broadcasting."""
    return _applied(torch.atan2, (t1, t2), kwargs)


def div(t1: Any, t2: Any, **kwargs: Any) -> Tensor:
    """`t1 / t2`, with broadcasting. It is exact if `t2` is a number."""
    scalar = as_scalar(t2, t1, wide=True) if isinstance(t1, Tensor) else None
    if scalar is None:
        return _applied(torch.div, (t1, t2), kwargs)
    if not bool(scalar.all()):
        raise ZeroDivisionError("a Tensor was divided by zero, and cannot hold infinite entries")
    if bool(scalar.isinf().any()):
        warnings.warn("a Tensor was divided by infinity, perhaps an overflow", stacklevel=3)
    return scaled(t1, 1 / widened(scalar))


def pow(t1: Any, t2: Any, **kwargs: Any) -> Tensor:
    """`t1 ** t2`, with broadcasting. A small whole power is a product, exact up to rounding."""
    if not isinstance(t1, Tensor) or not isinstance(t2, int | float):
        return _applied(torch.pow, (t1, t2), kwargs)
    if t2 not in range(9) or kwargs:
        return _applied(lambda x: x**t2, (t1,), kwargs)
    result = t1.clone() if t2 else ones_like(t1)
    for _ in range(int(t2) - 1):
        is_small = int((result.ranks_tt * t1.ranks_tt).max()) <= _EXACT_RANK
        result = mul(result, t1, eps=None if is_small else default_eps(t1.dtype))
    return result


def cumprod(t: Tensor, dim: Any = None, **kwargs: Any) -> Tensor:
    """The running product along the modes `dim`, by default all of them.

    It is the exponential of a running sum of logarithms, so no entry may be zero.
    """
    modes = _checks.modes(dim, require_tensor(t).dim())
    if t.dtype.is_complex:
        return exp(cumsum(log(t, **kwargs), modes), **kwargs)
    sizes = cumsum(_applied(lambda x: x.abs().log(), (t,), kwargs), modes)
    negatives = cumsum(_applied(lambda x: (x < 0) * 1.0, (t,), kwargs), modes)
    return _applied(lambda s, n: s.exp() * (1 - 2 * (n.round() % 2)), (sizes, negatives), kwargs)
