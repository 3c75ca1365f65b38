"""Bases of functions sampled on a grid, for use as Tucker factors."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from tnlayers.core._kernels import _checks, _lapack

# Each gives the polynomial of degree k + 1 from x and those of degrees k and k − 1.
_RECURRENCES: dict[str, Callable[..., torch.Tensor]] = {
    "legendre": lambda k, x, p, q: ((2 * k + 1) * x * p - k * q) / (k + 1),
    "chebyshev": lambda k, x, p, q: (2 if k else 1) * x * p - q,
    "hermite": lambda k, x, p, q: 2 * x * p - 2 * k * q,
}


def polynomials(name: str, x: torch.Tensor, count: int) -> torch.Tensor:
    """The first `count` of a family at `x`, along a new last axis."""
    values = [torch.zeros_like(x), torch.ones_like(x)]
    for k in range(count - 1):
        values.append(_RECURRENCES[name](k, x, values[-1], values[-2]))
    return torch.stack(values[1:], -1)


def generate_basis(
    name: str,
    shape: Sequence[int],
    orthonormal: bool = False,
    *,
    device: _checks.Device = None,
    dtype: torch.dtype | None = None,
) -> torch.Tensor:
    """A matrix of `shape` (points, functions), whose columns are the first functions of a basis.

    `name` is "dct", "identity", or "legendre", "chebyshev" or "hermite" on an even grid over
    [−1, 1]. With `orthonormal`, the columns are made orthonormal on that grid, in order.
    """
    points, count = _checks.counts(shape, 2, "shape")
    options: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
    if name in _RECURRENCES:
        basis = polynomials(name, torch.linspace(-1, 1, points, **options), count)
    elif name == "dct":
        angles = (torch.arange(points, **options) + 0.5).outer(torch.arange(count, **options))
        basis = torch.cos(math.pi / points * angles) * math.sqrt(2 / points)
        basis[:, 0] /= math.sqrt(2)
    elif name == "identity":
        basis = torch.eye(points, count, **options)
    else:
        raise ValueError(f"name must be one of {['dct', 'identity', *_RECURRENCES]}, got {name!r}")
    if orthonormal:
        if count > points:
            raise ValueError(f"{count} columns cannot be orthonormal on {points} points")
        basis, triangle = _lapack.qr(basis)
        basis = basis * triangle.diagonal().sign()
    return basis.to(torch.empty(0, device=device, dtype=dtype))
