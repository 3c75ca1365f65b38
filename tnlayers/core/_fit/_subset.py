"""The best matrix that uses only some of its inputs: an interpolative decomposition.

A *unit* is one input with all of its `taps` columns. Matrices have no batch axis here.
"""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F

from tnlayers.core._fit._weights import Metric, ModeWeight
from tnlayers.core._kernels import _lapack, cholesky, product, tiny

_STEPS = 48


def _columns(units: torch.Tensor, taps: int) -> torch.Tensor:
    return (units[:, None] * taps + torch.arange(taps, device=units.device)).flatten()


def _full(weight: ModeWeight, like: torch.Tensor) -> torch.Tensor:
    if weight.values is None:
        return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
    return weight.values[0] if weight.is_full else weight.values[0].diag()


def _removal_losses(weight: torch.Tensor, inverse: torch.Tensor, taps: int) -> torch.Tensor:
    """What removing each unit alone would lose, once the others have made up for it."""
    if taps == 1:
        return weight.square().sum(0) / inverse.diagonal().clamp_min(tiny(inverse))
    # (units, taps, taps) and (units, taps, outputs)
    blocks = inverse.unflatten(1, (-1, taps)).unflatten(0, (-1, taps)).diagonal(0, 0, 2)
    own = weight.T.unflatten(0, (-1, taps))
    root = cholesky(blocks.permute(2, 0, 1))
    return _lapack.solve_triangular(root, own, upper=False).square().sum((1, 2))


def _refill(going: torch.Tensor, length: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Pairs of places. A copy from each second to its first leaves all who stay at the front."""
    staying = length - len(going)
    is_going = going.new_zeros(length).index_fill_(0, going, 1)
    return going.sort().values, staying + is_going[staying:].argsort()


def removal_order(
    matrix: torch.Tensor, metric: Metric, taps: int = 1, down_to: int = 0
) -> tuple[torch.Tensor, torch.Tensor]:
    """The units, most useful first; and at entry `k`, the squared error of keeping the first `k`.

    This is the optimal brain surgeon (Hassibi and Stork, 1993), a few units at a time. It stops at
    `down_to` units, whose order is then arbitrary and below which the errors are not known.
    """
    moment = _full(metric.columns, matrix)
    # With a unit diagonal, single precision holds through the updates of the inverse.
    scale = moment.diagonal().sqrt()
    inverse = _lapack.cholesky_inverse(cholesky(moment / scale / scale[:, None]))
    weight = metric.rows.whiten(matrix[None])[0] * scale
    units = torch.arange(matrix.shape[1] // taps, device=matrix.device)
    step = math.ceil(len(units) / _STEPS)
    removed, losses = [], [matrix.new_zeros(1)]
    while len(units) > down_to:
        count = min(step, len(units) - down_to)
        going = _removal_losses(weight, inverse, taps).argsort()[:count]
        gone = _columns(going, taps)
        rows = inverse[gone]
        root = cholesky(rows[:, gone])
        # Row k of each is the effect of one more column, given that those before it are gone.
        lost = _lapack.solve_triangular(root, weight[:, gone].T, upper=False)
        coupling = _lapack.solve_triangular(root, rows, upper=False)
        losses.append(lost.square().sum(1).view(count, taps).sum(1))
        removed.append(units[going])

        # The last units take the places of those that go, which spares copying all the others.
        holes, movers = _refill(going, len(units))
        units[holes] = units[movers]
        units = units[: len(units) - count]
        holes, movers, kept = _columns(holes, taps), _columns(movers, taps), len(units) * taps
        for array in (inverse, inverse.T, weight, coupling):
            array[:, holes] = array[:, movers]
        coupling = coupling[:, :kept]
        weight = weight[:, :kept].addmm_(lost.T, coupling, alpha=-1)
        inverse = inverse[:kept, :kept].addmm_(coupling.T, coupling, alpha=-1)
    errors = torch.cat(losses).cumsum(0).flip(0)
    return torch.cat([*removed, units]).flip(0), F.pad(errors, (down_to, 0), value=math.inf)


def rough_removal_order(
    matrix: torch.Tensor, metric: Metric, taps: int = 1
) -> tuple[torch.Tensor, torch.Tensor]:
    """As `removal_order`, but each unit is judged by its size alone. The errors are still exact."""
    moment, weight = _full(metric.columns, matrix), metric.rows.whiten(matrix[None])[0]
    sizes = (weight.square().sum(0) * moment.diagonal()).view(-1, taps).sum(1)
    order = sizes.argsort(descending=True)
    columns = _columns(order, taps)
    # Column k of the Cholesky factor is the part of input k that those before it cannot predict.
    lost = product(weight[:, columns], cholesky(moment[columns][:, columns])).square().sum(0)
    return order, F.pad(lost.view(-1, taps).sum(1).flip(0).cumsum(0).flip(0), (0, 1))


def on_units(matrix: torch.Tensor, metric: Metric, units: torch.Tensor, taps: int) -> torch.Tensor:
    """The columns (outputs, units · taps) that come closest to `matrix` with no other input."""
    kept = _columns(units, taps)
    if not metric.columns.is_full:
        return matrix[:, kept]
    rows = _full(metric.columns, matrix)[kept]
    return _lapack.cholesky_solve(product(rows, matrix.T), cholesky(rows[:, kept])).T
