"""From dense data and the ranks that a user asks for to the nodes of a `Tensor`."""

from __future__ import annotations

import functools
import math
import warnings
from typing import Any

import torch

from tnlayers.core import _checks, _network
from tnlayers.core._linalg import norm, tiny, working
from tnlayers.core.fit._cp import cp_als, max_cp_rank
from tnlayers.core.fit._search import first_true
from tnlayers.core.fit._tt import feasible_tt_ranks, tt_svd
from tnlayers.core.fit._tucker import tucker

Nodes = list[torch.Tensor]


def _worst_error(data: torch.Tensor, nodes: Nodes) -> float:
    with torch.no_grad():
        return float(
            (norm(_network.contract(nodes) - data) / norm(data).clamp_min(tiny(data))).max()
        )


def _cp_within(data: torch.Tensor, most: int, eps: float, max_iter: int, tol: float) -> Nodes:
    """Each member at the lowest rank found that meets `eps`, padded with zeros to a common one."""
    most = min(most, max_cp_rank(data.shape[1:]))

    def alone(member: torch.Tensor) -> Nodes:
        fit = functools.cache(lambda rank: cp_als(member, rank, max_iter, tol))
        return fit(first_true(lambda rank: _worst_error(member, fit(rank)) <= eps, most) or most)

    return _network.gather_members([([k], alone(member)) for k, member in enumerate(data.split(1))])


def decompose(
    data: torch.Tensor,
    ranks_tt: Any,
    ranks_tucker: Any,
    ranks_cp: Any,
    eps: float | None,
    max_iter: int,
    tol: float,
    algorithm: str | None,
) -> tuple[Nodes, list[torch.Tensor | None]]:
    """Cores and Tucker factors for `data` (B, i1, …, iN), in its dtype."""
    modes = data.dim() - 1
    if modes < 1 or data.numel() == 0:
        raise ValueError(
            f"data needs at least one mode and none empty, got {tuple(data.shape[1:])}"
        )
    if ranks_cp is not None and ranks_tt is not None:
        raise ValueError(
            "dense data is decomposed with ranks_cp or with ranks_tt, not both; "
            "to blend CP and TT nodes, pass a list of cores"
        )
    _checks.algorithm(algorithm)
    _checks.tolerance(eps, "eps")
    _checks.tolerance(tol, "tol")
    _checks.count(max_iter, "max_iter")
    _checks.require_finite(data, "data")

    whole = core = working(data)
    chained = (
        ranks_cp is not None or ranks_tt is not None or (ranks_tucker is None and eps is not None)
    )
    # The second stage errs inside the first one's subspace, so their squared errors add.
    share = eps / math.sqrt(2) if eps and chained and ranks_tucker is not None else eps
    factors: dict[int, torch.Tensor] = {}
    if ranks_tucker is not None:
        wanted = _checks.optional_counts(ranks_tucker, modes, "ranks_tucker")
        limits: dict[int, int | None] = {n: r for n, r in enumerate(wanted) if r is not None}
        core, factors = tucker(core, limits, share, min(max_iter, 3), algorithm)

    if ranks_cp is not None:
        distinct = set(_checks.counts(ranks_cp, modes, "ranks_cp"))
        if len(distinct) > 1:
            raise ValueError(f"a CP tensor has one rank for all modes, got ranks_cp={ranks_cp}")
        if share is None:
            nodes = cp_als(core, distinct.pop(), max_iter, tol)
        else:
            nodes = _cp_within(core, distinct.pop(), share, max_iter, tol)
    elif chained:
        wanted = _checks.optional_counts(ranks_tt, modes - 1, "ranks_tt")
        ranks = feasible_tt_ranks(core.shape[1:], [rank or core.numel() for rank in wanted])
        nodes = _network.in_groups(
            lambda k: tt_svd(core[k], ranks, share, algorithm), core, core[0].numel()
        )
    else:
        nodes = _network.exact_cores(core.clone())

    if eps is not None and any(r is not None for r in (ranks_tt, ranks_tucker, ranks_cp)):
        error = _worst_error(
            whole, [_network.absorb(c, factors.get(n)) for n, c in enumerate(nodes)]
        )
        if error > eps + 100 * torch.finfo(whole.dtype).eps:
            warnings.warn(
                f"the given ranks reach a relative error of {error:.3g}, above eps={eps:g}; "
                "raise them or leave them out",
                stacklevel=3,
            )
    Us = [factors[n].to(data.dtype).contiguous() if n in factors else None for n in range(modes)]
    return [node.to(data.dtype).contiguous() for node in nodes], Us
