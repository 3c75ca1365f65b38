"""Linear maps along modes, and convolution. `dim` counts modes, and never the batch axis."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.core._kernels import _checks, _sweeps, absorb, bonds, working
from tnlayers.core._operations._arithmetic import mul, product
from tnlayers.core._operations._broadcast import alike, broadcast, require_tensor
from tnlayers.core._operations._rounding import round_tt
from tnlayers.core._tensor import Tensor

_EXACT_ENTRIES = 2**24


def ttm(t: Tensor, U: Any, dim: Any = None, transpose: bool = False) -> Tensor:
    """Multiply modes by matrices: mode `dim[k]`, of size I, by `U[k]`, of shape (J, I).

    A vector counts as one row, and leaves a mode of size 1. For a batch, a stack (B, J, I) gives
    each member its own matrix. `dim` defaults to the first modes, and `transpose` takes (I, J).
    """
    given = list(U) if isinstance(U, list | tuple) else [U]
    modes = _checks.modes(range(len(given)) if dim is None else dim, require_tensor(t).dim())
    if len(modes) != len(given):
        raise ValueError(f"got {len(given)} matrices for the {len(modes)} modes {modes}")
    matrices = [_checks.as_float_tensor(matrix, t.device) for matrix in given]
    dtype = torch.result_type(t.cores[0], 1j if any(m.is_complex() for m in matrices) else 1.0)
    functions = {}
    for n, matrix in zip(modes, matrices, strict=True):
        shape = tuple(matrix.shape)
        matrix = matrix.reshape(1, -1) if matrix.dim() < 2 else matrix.mT if transpose else matrix
        if matrix.shape[-1] != t._modes[n] or matrix.shape[:-2] not in ((), t.shape[: t.batch]):
            raise ValueError(
                f"a matrix of shape {shape} does not fit mode {n} of shape {tuple(t.shape)}"
            )
        functions[n] = functools.partial(
            absorb, factor=matrix.to(dtype).reshape(-1, *matrix.shape[-2:])
        )
    return t.to(dtype)._along(functions)


def cumsum(t: Tensor, dim: Any = None) -> Tensor:
    """The running sum along the modes `dim`, by default all of them."""
    return require_tensor(t)._along(
        dict.fromkeys(_checks.modes(dim, t.dim()), lambda x: x.cumsum(-2))
    )


def convolve(
    t1: Tensor,
    t2: Tensor,
    mode: str = "full",
    eps: float | None = None,
    rmax: Any = None,
    verbose: bool = False,
    **kwargs: Any,
) -> Tensor:
    """The N-dimensional convolution. It is exact, with the product of the ranks, unless rounded.

    `mode` is "full", "same" or "valid", with `numpy.convolve`'s meaning along each mode. The other
    keywords of `cross` are accepted: `ranks_tt` acts as `rmax`, and the rest have no effect.
    """
    _checks.search_keywords(kwargs, "convolve")
    rmax = kwargs.get("ranks_tt") or rmax
    if mode not in ("full", "same", "valid"):
        raise ValueError(f"mode must be 'full', 'same' or 'valid', got {mode!r}")
    if require_tensor(t1, "t1").dim() != require_tensor(t2, "t2").dim():
        raise ValueError(
            f"shapes {tuple(t1.shape)} and {tuple(t2.shape)} differ in their number of modes"
        )
    a, b = alike([t1, t2])
    real = not a.dtype.is_complex
    forward, inverse = (
        (torch.fft.rfft, torch.fft.irfft) if real else (torch.fft.fft, torch.fft.ifft)
    )
    lengths = [m + n - 1 for m, n in zip(a._modes, b._modes, strict=True)]
    spectra = [
        x._like(
            [
                forward(working(node), size, -2)
                for node, size in zip(x._absorbed(), lengths, strict=True)
            ]
        )
        for x in (a, b)
    ]
    nodes = []
    for node, size, *sizes in zip(
        product(*spectra)._absorbed(), lengths, a._modes, b._modes, strict=True
    ):
        short, long = sorted(sizes)
        span = {
            "full": (0, size),
            "same": ((short - 1) // 2, long),
            "valid": (short - 1, long - short + 1),
        }
        nodes.append(inverse(node, size, -2).narrow(-2, *span[mode]).to(a.dtype))
    result = a._like(nodes)
    return result if eps is None and rmax is None else round_tt(result, eps, rmax)


def sum_of_products(
    ts: Sequence[Tensor], eps: float | None, exact: bool | None = None
) -> torch.Tensor:
    """(B,). With `exact` unset, the exact sweep is taken unless its state would be large."""
    chains = [t._absorbed() for t in ts]
    entries = 1
    for column in zip(*chains, strict=True):
        ranks = [max(bonds(node)) for node in column]
        entries = max(entries, math.prod(ranks) * column[0].shape[-2])
    if len(ts) <= 2 or exact or (exact is None and entries <= _EXACT_ENTRIES):
        if len(ts) > 2:
            _checks.require_room((len(chains[0][0]), entries), chains[0][0])
        return _sweeps.sum_of_products(chains).to(ts[0].dtype)
    bound = _sweeps.default_eps(ts[0].dtype) if eps is None else eps
    # Two halves keep the ranks lowest.
    halves = [
        functools.reduce(lambda a, b: mul(a, b, eps=bound), half) for half in (ts[::2], ts[1::2])
    ]
    return _sweeps.sum_of_products([half._absorbed() for half in halves]).to(ts[0].dtype)


def hadamard_sum(
    ts: Sequence[Tensor], algorithm: str = "exact", eps: float | None = None
) -> torch.Tensor:
    """The sum of all entries of the product of several tensors, which is not formed.

    "exact" takes memory in the product of all their ranks; "svd" or "eig" rounds the partial
    products to `eps` instead.
    """
    if algorithm not in ("exact", "svd", "eig"):
        raise ValueError(f"algorithm must be 'exact', 'svd' or 'eig', got {algorithm!r}")
    ts = broadcast(*ts)
    return ts[0]._unbatched(
        sum_of_products(ts, _checks.tolerance(eps, "eps"), algorithm == "exact")
    )
