"""Sums and statistics of a tensor's entries. On a batch, each gives one result for each member.

`marginals` holds a vector of weights for each mode, or `None` for even ones. They are normalised.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.core._kernels import _checks, round_chain, spread, tracks_gradient, weighted
from tnlayers.core._operations import (
    constant,
    norm,
    require_tensor,
    sum_of_products,
    total,
    without_modes,
)
from tnlayers.core._tensor import Tensor


def probabilities(t: Tensor, marginals: Sequence[Any] | None) -> list[torch.Tensor]:
    """For each mode, real weights that sum to 1."""
    given = [None] * require_tensor(t).dim() if marginals is None else list(marginals)
    if len(given) != t.dim():
        raise ValueError(
            f"marginals needs an entry for each of the {t.dim()} modes, got {len(given)}"
        )
    like, result = t.cores[0].real, []
    for n, (weights, size) in enumerate(zip(given, t._modes, strict=True)):
        if weights is None:
            result.append(like.new_full((size,), 1 / max(size, 1)))
            continue
        weights = torch.as_tensor(weights, dtype=like.dtype, device=like.device)
        if weights.shape != (size,) or not bool(
            (weights >= 0).all() & (weights.sum() > 0) & weights.isfinite().all()
        ):
            raise ValueError(
                f"marginals[{n}] must be {size} finite weights, none negative and not all zero"
            )
        result.append(weights / weights.sum())
    return result


def with_weights(t: Tensor, weights: Sequence[torch.Tensor]) -> Tensor:
    return t._along({n: functools.partial(weighted, weights=w) for n, w in enumerate(weights)})


def _reduced(t: Tensor, weights: dict[int, Any], keepdim: bool) -> Any:
    def summed(x: torch.Tensor, w: Any) -> torch.Tensor:
        return (x if w is None else weighted(x, w)).sum(-2, keepdim=True)

    result = t._along({n: functools.partial(summed, w=w) for n, w in weights.items()})
    return result if keepdim else without_modes(result, list(weights))


def sum(t: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
    """The sum over the modes `dim`: a `Tensor`, or over all of them a number."""
    return _reduced(t, dict.fromkeys(_checks.modes(dim, require_tensor(t).dim())), keepdim)


def mean(
    t: Tensor, dim: Any = None, marginals: Sequence[Any] | None = None, keepdim: bool = False
) -> Any:
    """The mean over the modes `dim`. `marginals` has an entry for each of those, or for all."""
    modes = _checks.modes(dim, require_tensor(t).dim())
    if marginals is not None and len(marginals) == len(modes):
        by_mode = dict(zip(modes, marginals, strict=True))
        marginals = [by_mode.get(n) for n in range(t.dim())]
    weights = probabilities(t, marginals)
    return _reduced(t, {n: weights[n] for n in modes}, keepdim)


def centred(t: Tensor, marginals: Sequence[Any] | None = None) -> Tensor:
    return total([t, constant(-mean(t, marginals=marginals).reshape(-1), t._modes, t.batch)])


def std(t: Tensor, marginals: Sequence[Any] | None = None) -> torch.Tensor:
    """The population standard deviation."""
    return norm(
        with_weights(centred(t, marginals), [w.sqrt() for w in probabilities(t, marginals)])
    )


def var(t: Tensor, marginals: Sequence[Any] | None = None) -> torch.Tensor:
    """The population variance."""
    return std(t, marginals).square()


def without_cancellation(t: Tensor) -> Tensor:
    """The same tensor in orthogonal cores, whose powers do not multiply rounding errors."""
    nodes = t._absorbed()
    # A gradient passes only through the directions that are kept, so then all of them are.
    return t._like(
        round_chain(nodes, [None] * (t.dim() - 1), 0.0 if tracks_gradient(*nodes) else None)
    )


def standardized(t: Tensor, marginals: Sequence[Any] | None) -> Tensor:
    nodes = without_cancellation(centred(t, marginals))._absorbed()
    return t._like(spread(nodes, -std(t, marginals).log().reshape(-1)))


def raw_moment(
    t: Tensor,
    k: int,
    marginals: Sequence[Any] | None = None,
    eps: float | None = None,
    algorithm: str | None = None,
) -> torch.Tensor:
    """The mean of `t ** k`. It is exact at low ranks; at high ones, powers are rounded to `eps`."""
    weights = probabilities(t, marginals)
    if _checks.is_count(k) and k == 0:
        return torch.ones_like(mean(t))
    # Each factor takes its root of the weights, so that all have one scale.
    part = with_weights(t, [w ** (1 / _checks.count(k, "k")) for w in weights])
    return t._unbatched(sum_of_products([part] * k, _checks.tolerance(eps, "eps")))


def normalized_moment(
    t: Tensor,
    k: int,
    marginals: Sequence[Any] | None = None,
    eps: float | None = None,
    algorithm: str | None = None,
) -> torch.Tensor:
    """The mean of `((t − mean) / std) ** k`."""
    return raw_moment(standardized(t, marginals), k, marginals, eps)


def skew(t: Tensor) -> torch.Tensor:
    return normalized_moment(t, 3)


def kurtosis(t: Tensor, fisher: bool = True) -> torch.Tensor:
    """The fourth normalised moment; with `fisher`, less the 3 of a normal distribution."""
    return normalized_moment(t, 4) - 3 * fisher
