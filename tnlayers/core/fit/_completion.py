"""TT tensors from some of their entries: the others are unknown, or they are zero."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch

from tnlayers.core import _checks
from tnlayers.core._gauge import push_right
from tnlayers.core._linalg import add_diagonal, gaussian, mean_diagonal, norm, tiny, working
from tnlayers.core._network import as_tt, mirrored
from tnlayers.core._points import slices_at, values_at
from tnlayers.core._svd import leading_subspace
from tnlayers.core._tensor import Tensor
from tnlayers.core.fit._tt import feasible_tt_ranks

_SWEEPS_A_RANK = 3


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
    lowest, highest = X.amin(0).tolist(), X.amax(0).tolist()
    sizes = (
        [k + 1 for k in highest]
        if shape is None
        else list(_checks.counts(shape, X.shape[1], "shape"))
    )
    for n, size in enumerate(sizes):
        if lowest[n] < 0 or highest[n] >= size:
            raise ValueError(
                f"X holds indices from {lowest[n]} to {highest[n]} for mode {n}, of size {size}"
            )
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
    columns = working(y).reshape(-1, 1, len(X))  # (B, r, distinct rests of an index)
    cores = []
    for n, size in enumerate(sizes):
        is_last = n == len(sizes) - 1
        rests, which = (
            (X[:1], X[:, 0] * 0) if is_last else X[:, 1:].unique(dim=0, return_inverse=True)
        )
        _checks.require_room((*columns.shape[:2], size, len(rests)), columns)
        flat = columns.new_zeros(*columns.shape[:2], size * len(rests))
        core = flat.index_add(2, X[:, 0] * len(rests) + which, columns).unflatten(2, (size, -1))
        if not is_last:
            matrix = core.flatten(1, 2)
            basis = leading_subspace(matrix, ranks[n], norm(matrix) * eps / math.sqrt(len(ranks)))
            core, columns, X = basis.unflatten(1, core.shape[1:3]), basis.mH @ matrix, rests
        cores.append(core.to(y.dtype))
    return Tensor._of(cores, None, y.dim() == 2)


def _half_sweep(
    cores: list[torch.Tensor], X: torch.Tensor, y: torch.Tensor, ws: torch.Tensor
) -> list[torch.Tensor]:
    """Solve for each core in turn, from the first; the others are orthogonal towards it."""
    error = (
        (norm((values_at(cores, X) - y) * ws) / norm(y * ws).clamp_min(tiny(y)))
        .detach()
        .clamp_max(1)
    )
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
        cores[n] = torch.linalg.solve(damped, targets).reshape(-1, size, r, s).transpose(1, 2)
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


def als_completion(
    X: Any,
    y: Any,
    ranks_tt: Any,
    shape: Sequence[int] | None = None,
    ws: Any = None,
    x0: Tensor | None = None,
    niter: int = 30,
    verbose: bool = False,
) -> Tensor:
    """The TT of these ranks that best fits `y` at the indices `X` (P, N); the rest is **unknown**.

    Args:
        y: values (P,), or (B, P) for a batch.
        shape: by default, the smallest that holds `X`. Every slice needs at least one sample.
        ws: a weight for each sample's residual.
        x0: a start, whose ranks are kept. Without one, the ranks grow from 1, which avoids most
            poor local minima.
        niter: sweeps at the final ranks.
    """
    X, y, sizes = _entries(X, y, shape if x0 is None else x0._modes)
    _checks.count(niter, "niter")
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
    cores = _sweeps(cores, X, values, weights, niter)
    cores[-1] = cores[-1] * scale[:, None, None, None]
    return Tensor._of([core.to(y.dtype).contiguous() for core in cores], None, y.dim() == 2)
