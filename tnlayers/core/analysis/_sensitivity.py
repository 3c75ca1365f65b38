"""Which inputs of a function matter: its ANOVA terms, Sobol indices and mean derivatives.

The modes are independent inputs, distributed as `marginals` (see `mean`). A `mask` is a formula
with one symbol for each mode, true for the sets of inputs that count.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.core._kernels import _checks, _lapack, _sweeps, as_core, is_cp, scaled_by
from tnlayers.core._operations import _rearrange, alike, require_tensor
from tnlayers.core._tensor import Tensor
from tnlayers.core.analysis._derivatives import gradient
from tnlayers.core.analysis._logic import is_satisfiable, presence
from tnlayers.core.analysis._moments import probabilities, standardized, var, with_weights
from tnlayers.core.analysis.automata import weight, weight_one_hot

Marginals = Sequence[Any] | None


def anova_decomposition(t: Tensor, marginals: Marginals = None) -> Tensor:
    """All ANOVA terms in one tensor, with each mode one longer.

    Index 0 of a mode takes the mean over it, and the others hold the deviations from that mean.
    """

    def split(x: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        mean = (x * weights[:, None]).sum(-2, keepdim=True)
        return torch.cat([mean, x - mean], -2)

    weights = enumerate(probabilities(t, marginals))
    return t._along({n: functools.partial(split, weights=w) for n, w in weights})


def undo_anova_decomposition(a: Tensor) -> Tensor:
    """The sum of all the terms."""
    return require_tensor(a)._along(
        dict.fromkeys(range(a.dim()), lambda x: x[..., 1:, :] + x[..., :1, :])
    )


def truncate_anova(
    t: Tensor, mask: Tensor, keepdim: bool = False, marginals: Marginals = None
) -> Any:
    """The sum of the ANOVA terms in `mask`. Modes in none of them go, unless `keepdim`."""
    result = undo_anova_decomposition(_rearrange.mask(anova_decomposition(t, marginals), mask))
    if keepdim:
        return result
    options = {"device": mask.device, "dtype": mask.dtype}
    used = [is_satisfiable(mask & presence(t.dim(), n, **options)) for n in range(t.dim())]
    unused = [n for n, flags in enumerate(used) if not (flags.any() if mask.batch else flags)]
    return _rearrange.without_modes(
        result._along(dict.fromkeys(unused, lambda x: x[..., :1, :])), unused
    )


def _shares(t: Tensor, masks: Sequence[Tensor], marginals: Marginals) -> torch.Tensor:
    """The variance's share under the product of `masks`, by the last one's open bond: (B, r)."""
    terms = anova_decomposition(standardized(t, marginals), marginals)
    roots = [
        torch.nn.functional.pad(w.sqrt(), (1, 0), value=1) for w in probabilities(t, marginals)
    ]
    terms = with_weights(terms, roots)
    stretched = [_rearrange.stretched(m, terms._modes).to(t.device, t.dtype) for m in masks]
    chains = [x._absorbed() for x in alike([terms, *stretched])]
    if is_cp(chains[-1][-1]):
        chains[-1][-1] = as_core(chains[-1][-1], last=True)
    state, log_scale = _sweeps.joint_state([[node.conj() for node in chains[0]], *chains])
    return scaled_by(state.flatten(1, -2).sum(1), log_scale).real.to(t.dtype.to_real())


def _by_member(values: torch.Tensor, *ts: Tensor | None) -> torch.Tensor:
    return values if any(t is not None and t.batch for t in ts) else values[0]


def sobol(t: Tensor, mask: Tensor, marginals: Marginals = None, normalize: bool = True) -> Any:
    """The share of the variance in the ANOVA terms of `mask`; without `normalize`, that variance.

    >>> from tnlayers.core import meshgrid, only, symbols
    >>> a, b = meshgrid(8, 8)
    >>> round(float(sobol(a + 2 * b, only(symbols(2)[1]))), 4)
    0.8

    A symbol alone gives its total index, and under `only` its first-order one. A mask with an open
    last bond, such as `weight_one_hot`, gives a `Tensor` of indices along it.
    """
    shares = _shares(t, [mask], marginals)
    if not normalize:
        variance = var(t, marginals).reshape(-1, 1)
        shares = torch.where(variance > 0, shares * variance, 0)
    if shares.shape[1] > 1:
        return Tensor._of([shares[:, None, :, None]], None, t.batch or mask.batch)
    return _by_member(shares[:, 0], t, mask)


def _within(t: Tensor, measure: Tensor, mask: Tensor | None, marginals: Marginals) -> torch.Tensor:
    if mask is None:
        return _by_member(_shares(t, [measure], marginals), t)
    whole = _shares(t, [mask], marginals).sum(1, keepdim=True)
    return _by_member(_shares(t, [mask, measure], marginals) / whole, t, mask)


def mean_dimension(
    t: Tensor, mask: Tensor | None = None, marginals: Marginals = None
) -> torch.Tensor:
    """The mean number of inputs in an ANOVA term, weighted by variance; 1 if `t` is additive."""
    return _within(t, weight(require_tensor(t).dim(), device=t.device), mask, marginals)[..., 0]


def dimension_distribution(
    t: Tensor, mask: Tensor | None = None, order: int | None = None, marginals: Marginals = None
) -> torch.Tensor:
    """The share of the variance in the terms of 1, 2, … `order` inputs."""
    most = require_tensor(t).dim() if order is None else _checks.count(order, "order")
    return _within(t, weight_one_hot(t.dim(), most + 1, device=t.device), mask, marginals)[..., 1:]


def _weighted_gradient(t: Tensor, bounds: Any, marginals: Marginals) -> list[Tensor]:
    roots = [w.sqrt() for w in probabilities(t, marginals)]
    return [with_weights(part, roots) for part in gradient(t, bounds=bounds)]


def dgsm(t: Tensor, bounds: Any = None, marginals: Marginals = None) -> torch.Tensor:
    """The mean squared derivative along each mode (Sobol and Kucherenko, 2009)."""
    return torch.stack([part.normsq() for part in _weighted_gradient(t, bounds, marginals)], -1)


def active_subspace(
    t: Tensor, bounds: Any = None, marginals: Marginals = None
) -> tuple[torch.Tensor, torch.Tensor]:
    """The eigenvalues, largest first, and eigenvectors of the mean of `∇f ∇fᴴ`."""
    parts = [part._absorbed() for part in _weighted_gradient(t, bounds, marginals)]
    # All derivatives as one batch, so that each column of the matrix is one sweep.
    stacked = [torch.cat(nodes) for nodes in zip(*parts, strict=True)]
    columns = [
        _sweeps.sum_of_products(
            [[n.conj().repeat(len(parts), *[1] * (n.dim() - 1)) for n in part], stacked]
        )
        for part in parts
    ]
    matrix = torch.stack(columns, -1).unflatten(0, (len(parts), -1)).transpose(0, 1)
    values, vectors = _lapack.eigh(matrix)
    return t._unbatched(values.flip(-1).to(t.dtype.to_real())), t._unbatched(
        vectors.flip(-1).to(t.dtype)
    )
