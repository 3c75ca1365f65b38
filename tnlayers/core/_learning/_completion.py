"""Tensors from some of their entries: the others are unknown, or they are zero."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.core._fit import feasible_tt_ranks, tt_from_entries
from tnlayers.core._kernels import (
    Entries,
    _checks,
    _lapack,
    add_diagonal,
    as_tt,
    gather_members,
    gaussian,
    is_cp,
    labels,
    mean_diagonal,
    mirrored,
    norm,
    require_within,
    round_to_ranks,
    slices_at,
    tiny,
    values_at,
    working,
)
from tnlayers.core._learning._cp_completion import complete_cp
from tnlayers.core._operations import push_right
from tnlayers.core._tensor import Tensor

_SWEEPS_A_RANK = 3
_SUSPECT, _POOR = 0.15, 0.3  # relative errors on the samples: for new starts, and for a warning
_ROUNDS, _STARTS = 3, 8
_MOST_DESIGN = 2**24  # entries, of all starts of a round


def _entries(
    X: Any, y: Any, shape: Sequence[int] | None
) -> tuple[torch.Tensor, torch.Tensor, list[int]]:
    """Checked indices (P, N), values (P,) or (B, P), and the shape."""
    y = _checks.as_float_tensor(y)
    X = torch.as_tensor(X, device=y.device)
    if X.dim() != 2 or not X.numel() or y.dim() not in (1, 2) or y.shape[-1] != len(X):
        raise ValueError(
            f"X must be indices (P, N) and y their values (P,) or (batch, P); "
            f"got {tuple(X.shape)} and {tuple(y.shape)}"
        )
    if X.is_floating_point() and not torch.equal(X, X.round()):
        raise ValueError("X must hold whole indices, not coordinates")
    _checks.require_finite(y, "y")
    X = X.long()
    given = (X.amax(0) + 1).clamp_min(1).tolist() if shape is None else shape
    sizes = list(_checks.counts(given, X.shape[1], "shape"))
    require_within(X.T, sizes, "X")
    return X, y, sizes


def sparse_tt_svd(
    X: Any, y: Any, eps: float, shape: Sequence[int] | None = None, rmax: Any = None
) -> Tensor:
    """TT-SVD of the tensor that is `y` at the indices `X` (P, N) and **zero** elsewhere.

    The dense tensor is never formed. Repeated indices add up, and `y` (B, P) gives a batch.
    """
    X, y, sizes = _entries(X, y, shape)
    _checks.tolerance(eps, "eps")
    ranks = _checks.optional_counts(rmax, len(sizes) - 1, "rmax")
    which, count = labels(X.T)
    indices = X.new_empty(count, len(sizes)).index_copy_(0, which, X).T
    rows = working(y).reshape(-1, len(X))
    members = rows.new_zeros(len(rows), count).index_add(1, which, rows)
    fits = [
        tt_from_entries(Entries(indices, values, tuple(sizes)), ranks, eps) for values in members
    ]
    cores = gather_members([([k], own) for k, own in enumerate(fits)])
    return Tensor._of([core.to(y.dtype).contiguous() for core in cores], None, y.dim() == 2)


def _misfit(
    nodes: list[torch.Tensor], X: torch.Tensor, y: torch.Tensor, ws: torch.Tensor
) -> torch.Tensor:
    with torch.no_grad():
        return norm((values_at(nodes, X) - y) * ws) / norm(y * ws).clamp_min(tiny(y))


def _warn_if_poor(misfit: torch.Tensor) -> None:
    if (worst := float(misfit.max())) > _POOR:
        warnings.warn(
            f"the completion misses its own samples by a relative error of {worst:.2g}, so the "
            "other entries are likely wrong; give more samples, or other ranks",
            stacklevel=3,
        )


def _half_sweep(
    cores: list[torch.Tensor], X: torch.Tensor, y: torch.Tensor, ws: torch.Tensor
) -> list[torch.Tensor]:
    """Solve for each core in turn, from the first; the others are orthogonal towards it."""
    error = _misfit(cores, X, y, ws).clamp_max(1)
    # Damping in proportion to the misfit keeps early sweeps from fitting what they cannot know.
    ridge = (0.1 * error.square() + 10 * torch.finfo(y.dtype).eps)[:, None, None, None]
    rights = [y.new_ones(*y.shape, 1)]
    for n in range(len(cores) - 1, 0, -1):
        rights.append((slices_at(cores[n], X[:, n]) @ rights[-1][..., None])[..., 0])
    left = ws[..., None].to(y.dtype).expand(*y.shape, 1)
    for n, right in enumerate(reversed(rights)):
        _, r, size, s = cores[n].shape
        order, counts = X[:, n].argsort(), X[:, n].bincount(minlength=size).tolist()
        design = (left[:, order, :, None] * right[:, order, None, :]).flatten(2)
        blocks = list(
            zip(design.split(counts, 1), (y * ws)[:, order, None].split(counts, 1), strict=True)
        )
        grams = torch.stack([rows.mH @ rows for rows, _ in blocks], 1)
        targets = torch.stack([rows.mH @ values for rows, values in blocks], 1)
        damped = add_diagonal(grams, ridge * mean_diagonal(grams).mean(1, keepdim=True) + tiny(y))
        cores[n] = _lapack.solve(damped, targets).reshape(-1, size, r, s).transpose(1, 2)
        if n < len(cores) - 1:
            push_right(cores, n)
            left = (left[:, :, None] @ slices_at(cores[n], X[:, n]))[:, :, 0]
    return cores


def _sweeps(
    cores: list[torch.Tensor], X: torch.Tensor, y: torch.Tensor, ws: torch.Tensor, count: int
) -> list[torch.Tensor]:
    for n in range(len(cores) - 1):
        push_right(cores, n)
    for _ in range(count):
        cores = _half_sweep(mirrored(_half_sweep(mirrored(cores), X.flip(1), y, ws)), X, y, ws)
    return cores


def _restarted(
    cores: list[torch.Tensor], X: torch.Tensor, y: torch.Tensor, ws: torch.Tensor
) -> list[torch.Tensor]:
    """`cores`, with each poor member replaced by the best of many random starts, if that is better.

    A tensor of mean zero gives a start of rank 1 nothing to hold on to, and ALS then settles on its
    few largest samples. So these starts have a spare rank, and first fit a root of the values.
    """
    generator, ranks = torch.Generator().manual_seed(1), [core.shape[3] for core in cores[:-1]]
    sizes = [core.shape[2] for core in cores]
    bonds = (1, *feasible_tt_ranks(sizes, [rank + 1 for rank in ranks]), 1)
    count = min(max(_MOST_DESIGN // (len(X) * max(bonds) ** 2), 1), _STARTS)
    members = []
    for k, least in enumerate(_misfit(cores, X, y, ws).tolist()):
        best, own = [core[k : k + 1] for core in cores], y[k].expand(count, -1)
        weights = ws if ws.dim() == 1 else ws.expand_as(y)[k]
        for _ in range(_ROUNDS):
            if least <= _SUSPECT:
                break
            shapes = zip(bonds, sizes, bonds[1:], strict=False)
            trial = [gaussian((count, *shape), y, generator) for shape in shapes]
            trial = _sweeps(trial, X, own.sgn() * own.abs() ** 0.25, weights, 20)
            trial = _sweeps(
                round_to_ranks(trial, ranks), X, own.sgn() * own.abs() ** 0.5, weights, 5
            )
            trial = _sweeps(trial, X, own, weights, 10)
            misfit, place = _misfit(trial, X, own, weights).nan_to_num(2).min(0)
            is_settled = (
                abs(float(misfit) - least) < 0.005 * least
            )  # as with noise, or too low a rank
            if float(misfit) < least:
                best, least = [core[place][None] for core in trial], float(misfit)
            if is_settled:
                break
        members.append(([k], best))
    return gather_members(members)


def als_completion(
    X: Any,
    y: Any,
    ranks_tt: Any = None,
    shape: Sequence[int] | None = None,
    ws: Any = None,
    x0: Tensor | None = None,
    niter: int = 30,
    verbose: bool = False,
    *,
    ranks_cp: int | None = None,
) -> Tensor:
    """The TT or CP tensor that best fits `y` at the indices `X` (P, N); the rest is **unknown**.

    Args:
        y: values (P,), or (B, P) for a batch.
        ranks_tt, ranks_cp: one of them, which chooses the format.
        shape: by default, the smallest that holds `X`. Every slice needs at least one sample.
        ws: a weight for each sample's residual.
        x0: a start, whose ranks are kept. Without one, the ranks grow from 1, which avoids most
            poor local minima.
        niter: sweeps at the final ranks.

    A warning says if the result fits even its samples poorly.
    """
    X, y, sizes = _entries(X, y, shape if x0 is None else x0._modes)
    _checks.count(niter, "niter")
    given = (ranks_tt is not None) + (ranks_cp is not None)
    if given > 1 or (not given and x0 is None):
        raise ValueError("give either ranks_tt or ranks_cp, or a start x0")
    for n, size in enumerate(sizes):
        unseen = (X[:, n].bincount(minlength=size) == 0).nonzero()
        if len(unseen):
            raise ValueError(
                f"no sample has index {int(unseen[0])} in mode {n}, so that slice is unknown"
            )
    values = working(y).reshape(-1, len(X))
    scale = (norm(values).detach() / len(X) ** 0.5).clamp_min(tiny(values))
    values = values / scale[:, None]
    weights = (
        values.real.new_ones(len(X)) if ws is None else _checks.as_float_tensor(ws).to(values.real)
    )
    if weights.shape[-1:] != (len(X),):
        raise ValueError(
            f"ws needs a weight for each of the {len(X)} samples, got {tuple(weights.shape)}"
        )

    start = None if x0 is None else [node.detach().to(values) for node in x0._absorbed()]
    if ranks_cp is not None or (ranks_tt is None and all(map(is_cp, start or ()))):
        if start is not None:
            if not all(map(is_cp, start)):
                raise ValueError("with ranks_cp, the start x0 must be a CP tensor")
            start = [node.expand(len(values), -1, -1) for node in start]
            start[0] = start[0] / scale[:, None, None]
        rank = start[0].shape[2] if start else _checks.count(ranks_cp, "ranks_cp")
        factors = complete_cp(X, values, weights, sizes, rank, start, niter)
        _warn_if_poor(_misfit(factors, X, values, weights))
        factors = [f * scale[:, None, None] ** (1 / len(sizes)) for f in factors]
        return Tensor._of([f.to(y.dtype).contiguous() for f in factors], None, y.dim() == 2)

    if x0 is not None:
        cores = [
            core.detach().to(values).expand(len(values), -1, -1, -1)
            for core in as_tt(x0._absorbed())
        ]
        cores[0] = cores[0] / scale[:, None, None, None]
    else:
        ranks = feasible_tt_ranks(sizes, _checks.counts(ranks_tt, len(sizes) - 1, "ranks_tt"))
        generator = torch.Generator().manual_seed(0)
        cores = [values.new_ones(len(values), 1, size, 1) for size in sizes]
        for rank in range(1, max(ranks, default=1) + 1):
            chain = (1, *feasible_tt_ranks(sizes, [min(r, rank) for r in ranks]), 1)
            for n, core in enumerate(cores):
                grown = torch.nn.functional.pad(
                    core, (0, chain[n + 1] - core.shape[3], 0, 0, 0, chain[n] - core.shape[1])
                )
                noise = gaussian(grown.shape[1:], grown, generator)
                cores[n] = grown + 0.05 * noise * (norm(core) / noise.norm())[:, None, None, None]
            with torch.no_grad():
                cores = _sweeps(cores, X, values, weights, _SWEEPS_A_RANK)
    fitted = _sweeps(list(cores), X, values, weights, niter)
    if x0 is None and bool((_misfit(fitted, X, values, weights) > _SUSPECT).any()):
        with torch.no_grad():
            start = _restarted(fitted, X, values, weights)
        fitted = _sweeps(start, X, values, weights, niter)
    cores = fitted
    _warn_if_poor(_misfit(cores, X, values, weights))
    cores[-1] = cores[-1] * scale[:, None, None, None]
    return Tensor._of([core.to(y.dtype).contiguous() for core in cores], None, y.dim() == 2)
