"""Rounding: the same tensor to within `eps`, at lower ranks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch

from tnlayers.core._kernels import (
    _checks,
    absorb,
    as_core,
    default_eps,
    eye,
    from_left,
    from_right,
    leading_subspace,
    mirrored,
    norm,
    roots_and_remainders,
    round_chain,
    untracked,
    working,
)
from tnlayers.core._operations import _gauge
from tnlayers.core._operations._broadcast import is_network, require_tensor
from tnlayers.core._operations._measure import relative_error
from tnlayers.core._tensor import Tensor


def _prepared(t: Tensor, eps: float | None, algorithm: str | None) -> Tensor:
    """`t` in working precision with orthonormal Tucker factors, so its cores hold all its norm."""
    _checks.tolerance(eps, "eps")
    _checks.algorithm(algorithm)
    result = require_tensor(t)._map(working)
    for n, factor in enumerate(result.Us):
        if factor is not None:
            _gauge.orthogonalize_factor(result, n)
    if not bool(torch.stack([core.detach().sum() for core in result.cores]).isfinite().all()):
        for core in result.cores:
            _checks.require_finite(core, "the tensor")
    return result


def round_tt(
    t: Tensor,
    eps: float | None = None,
    rmax: Any = None,
    algorithm: str | None = None,
    verbose: bool = False,
) -> Tensor:
    """A copy with TT cores of the lowest ranks that keep the error within `eps`.

    >>> from tnlayers.core import rand
    >>> t = rand(6, 6, 6, ranks_tt=3)
    >>> round_tt(t + t).ranks_tt.tolist()
    [1, 3, 3, 1]

    Args:
        eps: bound on the relative Frobenius error. By default, just above rounding noise.
        rmax: the largest rank, or one for each bond. It wins over `eps`.
        algorithm: `"svd"`, `"eig"`, or `None` for the fastest that keeps the accuracy.
    """
    cores, factors = _prepared(t, eps, algorithm)._batched()
    ranks = _checks.optional_counts(rmax, t.dim() - 1, "rmax")
    return t._like(round_chain(cores, ranks, eps, algorithm), factors).to(t.dtype)


def _round_modes(
    t: Tensor, eps: Any, limits: dict[int, int | None], algorithm: str | None
) -> Tensor:
    """HOSVD of the prepared `t`, in the modes of `limits`; `eps` may differ between members."""
    cores, factors = t._batched()
    rights, after, _ = roots_and_remainders(cores)
    lefts, before, _ = roots_and_remainders(mirrored(cores))
    for n, rmax in limits.items():
        left, right, remainder = lefts[-1 - n], rights[n + 1], None
        matrix = from_right(from_left(left.mT, cores[n]), right).transpose(1, 2).flatten(2)
        if after[0] is not None:
            core = as_core(cores[n])
            sides = (before[-1 - n], right @ right.mH), (left @ left.mH, after[n + 1])
            grams = [
                from_right(from_left(first.mT, core), second).transpose(1, 2).flatten(2)
                @ core.transpose(1, 2).flatten(2).mH
                for first, second in sides
            ]
            remainder = eye(core.shape[2], core), grams[0] + grams[1]
        delta = norm(matrix) * eps / math.sqrt(len(limits))
        basis, old = leading_subspace(matrix, rmax, delta, algorithm, remainder), factors[n]
        cores[n], factors[n] = absorb(cores[n], basis.mH), basis if old is None else old @ basis
    return t._like(cores, factors).clone()


def round_tucker(
    t: Tensor,
    eps: float | None = None,
    rmax: Any = None,
    algorithm: str | None = None,
    *,
    dim: Any = "all",
) -> Tensor:
    """A copy with Tucker factors of the lowest ranks that keep the error within `eps`.

    The arguments are those of `round_tt`, with one `rmax` for each mode; `dim` picks the modes.
    """
    prepared = _prepared(t, eps, algorithm)
    ranks = _checks.optional_counts(rmax, t.dim(), "rmax")
    limits = {n: ranks[n] for n in _checks.modes(dim, t.dim())}
    return _round_modes(
        prepared, default_eps(t.dtype) if eps is None else eps, limits, algorithm
    ).to(t.dtype)


def round(
    t: Tensor,
    eps: float | None = None,
    rmax: Any = None,
    algorithm: str | None = None,
    verbose: bool = False,
) -> Tensor:
    """`round_tt`, then Tucker factors wherever what is left of `eps` lets them save storage.

    A `TensorRing` or a `TreeTensor` is rounded in its own format.
    """
    if is_network(t):
        return t.clone().round(eps, rmax)  # type: ignore[func-returns-value,return-value]
    whole = require_tensor(t)._map(working)
    first = round_tt(whole, eps, rmax, algorithm)
    with untracked():
        left = (
            (default_eps(t.dtype) if eps is None else eps) - relative_error(whole, first)
        ).clamp_min(0)
    result = _round_modes(first, left, dict.fromkeys(range(t.dim())), algorithm)
    cores, factors = result._batched()
    for n, (core, factor) in enumerate(zip(cores, factors, strict=True)):
        assert factor is not None
        if core.numel() + factor.numel() >= core.numel() // core.shape[-2] * factor.shape[-2]:
            cores[n], factors[n] = absorb(core, factor), None
    return t._like(cores, factors).to(t.dtype)


def reduce(
    ts: Iterable[Tensor],
    function: Callable[..., Tensor],
    eps: float | None = None,
    rmax: Any = None,
    algorithm: str | None = None,
    verbose: bool = False,
    **kwargs: Any,
) -> Tensor:
    """Combine tensors in order, pairwise in a balanced tree, with `round_tt` after each step.

    `ts` may be a generator: only a logarithmic number of partial results is held at once. `eps`
    and `rmax` hold for each step, and `kwargs` go to `function(a, b)`.
    """

    def combine(a: Tensor, b: Tensor) -> Tensor:
        return round_tt(function(a, b, **kwargs), eps or None, rmax, algorithm)

    partial: list[tuple[int, Tensor]] = []
    for t in ts:
        height = 0
        while partial and partial[-1][0] == height:
            t, height = combine(partial.pop()[1], t), height + 1
        partial.append((height, t))
    if not partial:
        raise ValueError("reduce needs at least one tensor")
    height, result = partial.pop()
    if not partial and not height:
        return round_tt(result, eps or None, rmax, algorithm)
    while partial:
        result = combine(partial.pop()[1], result)
    return result
