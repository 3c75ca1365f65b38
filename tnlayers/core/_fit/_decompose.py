"""From data and the ranks that a user asks for to the nodes of a `Tensor`."""

from __future__ import annotations

import functools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch

from tnlayers.core._fit import _sparse
from tnlayers.core._fit._cp import max_cp_rank
from tnlayers.core._fit._cp_starts import Starts, best_cp
from tnlayers.core._fit._nonnegative import nonnegative_cp, nonnegative_tucker
from tnlayers.core._fit._search import first_true
from tnlayers.core._fit._tt import feasible_tt_ranks, tt_svd
from tnlayers.core._fit._tucker import tucker
from tnlayers.core._kernels import (
    Entries,
    _checks,
    _network,
    _points,
    _sweeps,
    is_sparse,
    members_of,
    norm,
    scaled_by,
    tiny,
    untracked,
    widened,
    working,
)

Nodes = list[torch.Tensor]
Factors = list[torch.Tensor | None]
Data = torch.Tensor | Entries  # a dense batch, or one sparse member


@dataclass
class FitOptions:
    ranks_tt: Any
    ranks_tucker: Any
    ranks_cp: Any
    eps: float | None
    max_iter: int
    tol: float
    algorithm: str | None
    nonnegative: bool = False
    starts: Starts = Starts()  # noqa: RUF009


def _shape(data: Data) -> tuple[int, ...]:
    return data.shape if isinstance(data, Entries) else tuple(data.shape[1:])


@untracked()
def _worst_error(data: Data, nodes: Nodes) -> float:
    if isinstance(data, Entries):
        nodes, values = [widened(node) for node in nodes], widened(data.values)[None]
        on = _points.values_at(nodes, data.indices.T)
        off = scaled_by(*_sweeps.scaled_norm(nodes)).square() - norm(on).square()
        gap, size = (norm(on - values).square() + off.clamp_min(0)).sqrt(), norm(values)
    else:
        gap, size = norm(_network.contract(nodes) - data), norm(data)
    return float((gap / size.clamp_min(tiny(size))).max())


def _noise(data: Data) -> float:
    """The least error that `_worst_error` resolves; a sparse one is a difference of squares."""
    if isinstance(data, Entries):
        return max(100 * torch.finfo(data.values.dtype).eps, 2e-7)
    return 100 * torch.finfo(data.dtype).eps


def _cp(data: Data, rank: int, eps: float | None, request: FitOptions) -> Nodes:
    """With `eps`, each member at the lowest rank found that meets it, padded to a common one."""
    options: dict[str, Any] = {"solver": nonnegative_cp} if request.nonnegative else {}
    dense = functools.partial(best_cp, starts=request.starts, **options)
    solver: Any = _sparse.cp_als if isinstance(data, Entries) else dense
    if eps is None:
        return solver(data, rank, request.max_iter, request.tol)
    most, bound = min(rank, max_cp_rank(_shape(data))), eps

    def alone(member: Data) -> Nodes:
        fit = functools.cache(lambda rank: solver(member, rank, request.max_iter, request.tol))
        return fit(first_true(lambda rank: _worst_error(member, fit(rank)) <= bound, most) or most)

    members = [data] if isinstance(data, Entries) else data.split(1)
    return _network.gather_members([([k], alone(member)) for k, member in enumerate(members)])


def _tt(data: Data, wanted: list[int | None], eps: float | None, algorithm: str | None) -> Nodes:
    if isinstance(data, Entries):
        return _sparse.tt_from_entries(data, wanted, 0.0 if eps is None and None in wanted else eps)
    ranks = feasible_tt_ranks(_shape(data), [rank or data.numel() for rank in wanted])
    return _network.in_groups(
        lambda k: tt_svd(data[k], ranks, eps, algorithm), data, data[0].numel()
    )


def _fit(whole: Data, request: FitOptions) -> tuple[Nodes, dict[int, torch.Tensor], float]:
    """Also gives the error, where given ranks may have kept it above `eps`."""
    modes, eps, core = len(_shape(whole)), request.eps, whole
    chained = request.ranks_cp is not None or request.ranks_tt is not None
    has_ranks = chained or request.ranks_tucker is not None
    chained = chained or (request.ranks_tucker is None and eps is not None)
    # The second stage errs inside the first one's subspace, so their squared errors add.
    share = eps / math.sqrt(2) if eps and chained and request.ranks_tucker is not None else eps
    factors: dict[int, torch.Tensor] = {}
    wanted = _checks.optional_counts(request.ranks_tucker, modes, "ranks_tucker")
    limits: dict[int, int | None] = {n: r for n, r in enumerate(wanted) if r is not None}
    if limits and isinstance(whole, Entries):
        core, factors = _sparse.tucker(whole, limits, share, min(request.max_iter, 20), request.tol)
    elif limits and isinstance(whole, torch.Tensor) and request.nonnegative:
        ranks = {n: rank for n, rank in enumerate(wanted) if rank is not None}
        core, factors = nonnegative_tucker(
            whole, ranks, request.max_iter, request.tol, request.starts
        )
    elif limits and isinstance(whole, torch.Tensor):
        core, factors = tucker(whole, limits, share, min(request.max_iter, 3), request.algorithm)

    if request.ranks_cp is not None:
        distinct = set(_checks.counts(request.ranks_cp, modes, "ranks_cp"))
        if len(distinct) > 1:
            raise ValueError(
                f"a CP tensor has one rank for all modes, got ranks_cp={request.ranks_cp}"
            )
        nodes = _cp(core, distinct.pop(), share, request)
    elif chained or isinstance(core, Entries):
        wanted = _checks.optional_counts(request.ranks_tt, modes - 1, "ranks_tt")
        nodes = _tt(core, wanted, share, request.algorithm)
    else:
        nodes = _network.exact_cores(core.clone())
    if eps is None or not has_ranks:
        return nodes, factors, 0.0
    error = _worst_error(whole, [_network.absorb(c, factors.get(n)) for n, c in enumerate(nodes)])
    return nodes, factors, error if error > eps + _noise(whole) else 0.0


def _check_starts(data: torch.Tensor, request: FitOptions) -> None:
    starts, is_cp = request.starts, request.ranks_cp is not None
    starts.check()
    if request.nonnegative:
        if request.ranks_tt is not None or is_cp == (request.ranks_tucker is not None):
            raise ValueError("nonnegative=True needs either ranks_cp or ranks_tucker, and no other")
        if data.is_complex():
            raise ValueError(f"nonnegative=True needs real data, got {data.dtype}")
    elif not starts.is_usual and not is_cp:
        raise ValueError("init and restarts apply with ranks_cp, or with nonnegative=True")
    if isinstance(starts.init, list) and (request.ranks_tucker is not None or request.eps):
        raise ValueError("a Tensor as init fixes the format, so it goes with ranks_cp alone")
    if is_sparse(data) and (request.nonnegative or not starts.is_usual):
        raise ValueError("nonnegative, init and restarts need dense data; pass data.to_dense()")


def decompose(data: torch.Tensor, batch: bool, request: FitOptions) -> tuple[Nodes, Factors]:
    """Cores and Tucker factors, with a batch axis, for a dense or sparse array and in its dtype."""
    if request.ranks_cp is not None and request.ranks_tt is not None:
        raise ValueError(
            "data is decomposed with ranks_cp or with ranks_tt, not both; "
            "to blend CP and TT nodes, pass a list of cores"
        )
    _checks.algorithm(request.algorithm)
    _checks.tolerance(request.eps, "eps")
    _checks.tolerance(request.tol, "tol")
    _checks.count(request.max_iter, "max_iter")
    _check_starts(data, request)
    if is_sparse(data):
        fits = [
            _fit(e._replace(values=working(e.values)), request) for e in members_of(data, batch)
        ]
        error, modes = max(own for *_, own in fits), len(fits[0][0])
        joined = _network.gather_members(
            [([k], [*nodes, *factors.values()]) for k, (nodes, factors, _) in enumerate(fits)]
        )
        nodes, factors = joined[:modes], dict(zip(fits[0][1], joined[modes:], strict=True))
    else:
        dense = data if batch else data[None]
        dense = dense[:, None] if dense.dim() == 1 else dense
        if dense.dim() < 2 or dense.numel() == 0:
            raise ValueError(f"data needs at least one mode and none empty, got {_shape(dense)}")
        _checks.require_finite(dense, "data")
        nodes, factors, error = _fit(working(dense), request)
    if error:
        warnings.warn(
            f"the given ranks reach a relative error of {error:.3g}, above eps={request.eps:g}; "
            "raise them or leave them out",
            stacklevel=3,
        )
    Us = [factors.get(n) for n in range(len(nodes))]
    return (
        [node.to(data.dtype).contiguous() for node in nodes],
        [None if U is None else U.to(data.dtype).contiguous() for U in Us],
    )
