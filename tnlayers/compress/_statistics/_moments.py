"""Second moments of rows, and the weights that they become."""

from __future__ import annotations

from typing import Any

import torch

from tnlayers.compress._calling import BLOCK
from tnlayers.compress._policy import Policy
from tnlayers.core._fit import Metric, ModeWeight
from tnlayers.core._kernels import add_diagonal, product, tiny

# Fractions of the typical diagonal entry, chosen by the divergence on held-out calibration.
_LEAST_DAMPING = 1e-3
_DIAGONAL_DAMPING = 0.3
_FEW_PREDICTIONS = 192  # So few images lack most classes.
_OUTLIER = 3  # times the ninth decile

_BLOCK = 384
_BUFFER_ROWS = 1024


class Moment:
    """The sum of `x xᵀ` over rows (groups, n, features), or only its diagonal."""

    def __init__(self, diagonal: bool = False) -> None:
        self.count = 0
        self._diagonal = diagonal
        self._sum: torch.Tensor | None = None
        self._waiting: list[torch.Tensor] = []

    def add(self, rows: torch.Tensor, weights: torch.Tensor) -> None:
        """Each row counts as often as its weight says."""
        self.count += rows.shape[1]
        if self._diagonal:
            step = max(BLOCK // rows.shape[2], 1)
            for block, own in zip(rows.split(step, 1), weights.split(step), strict=True):
                squares = own @ block.square()
                self._sum = squares if self._sum is None else self._sum.add_(squares)
            return
        self._waiting.append(rows * weights.sqrt()[:, None])
        # A product over few rows is bound by the memory traffic of the sum, so they wait for more.
        if sum(r.shape[1] for r in self._waiting) >= min(_BUFFER_ROWS, rows.shape[2] // 2):
            self._flush()

    def _flush(self) -> None:
        if not self._waiting:
            return
        rows = self._waiting[0] if len(self._waiting) == 1 else torch.cat(self._waiting, 1)
        self._waiting = []
        groups, _, size = rows.shape
        if self._sum is None:
            self._sum = rows.new_zeros(groups, size, size)
        columns = rows.mT.contiguous()
        # The sum is symmetric: only the blocks on and below the diagonal are computed.
        for start in range(0, size, _BLOCK):
            stop = start + _BLOCK
            self._sum[:, start:stop, :stop] += product(columns[:, start:stop], columns[:, :stop].mT)

    def total(self) -> torch.Tensor:
        self._flush()
        assert self._sum is not None
        if self._diagonal:
            return self._sum
        lower = self._sum.tril()
        return lower.add_(self._sum.tril(-1).mT)


def damped(moment: torch.Tensor, fraction: float) -> ModeWeight:
    """`moment` plus a fraction of its typical diagonal entry; positive even if all is zero."""
    is_full = moment.dim() == 3
    diagonal = moment.diagonal(dim1=1, dim2=2) if is_full else moment
    # A few features of a transformer are thousands of times the rest, and would set the mean.
    ceiling = _OUTLIER * diagonal.sort(1).values[:, int(0.9 * (diagonal.shape[1] - 1) + 0.5), None]
    scale = diagonal.minimum(ceiling).mean(1, keepdim=True)
    floor = torch.maximum(1e-4 * diagonal.mean(1, keepdim=True), 1e-3 * scale.mean())
    scale = fraction * torch.maximum(scale, floor).clamp_min(tiny(moment) ** 0.5)
    return ModeWeight(add_diagonal(moment, scale[..., None]) if is_full else moment + scale)


def unseen_damping_for(policy: Policy, predictions: float) -> float:
    """The damping that stands for the inputs which a calibration of so many predictions lacks."""
    if policy.reads_text or not policy.unseen_damping:
        return policy.unseen_damping
    return min(max(_FEW_PREDICTIONS / max(predictions, 1), policy.unseen_damping), 1)


def input_damping(moment: torch.Tensor, rows: int, unseen_damping: float) -> float:
    # Fewer samples than features leave directions unseen, and a fit would discard them for free.
    undersampled = 0.75 * moment.shape[-1] / rows if moment.dim() == 3 else _DIAGONAL_DAMPING
    return _LEAST_DAMPING + undersampled + unseen_damping


def input_weight(moment: torch.Tensor, rows: int, unseen_damping: float) -> ModeWeight:
    return damped(moment, input_damping(moment, rows, unseen_damping))


def gradient_weight(moment: torch.Tensor, predictions: float, least: float) -> ModeWeight:
    """One prediction's gradients point much the same way at all of its tokens.

    So a moment of more features than predictions is mostly chance, however many rows it has.
    """
    unseen = 0.5 * moment.shape[-1] / max(predictions, 1) if moment.dim() == 3 else 0
    if unseen <= least:
        return damped(moment, least)
    # Losses stay comparable between layers of different widths.
    return damped(moment * ((1 + least) / (1 + unseen)), unseen)


def centred(moment: torch.Tensor, mean: torch.Tensor) -> torch.Tensor:
    # A trace of the mean stays, so that rounding cannot leave the result indefinite.
    return moment.baddbmm(mean[:, :, None], mean[:, None, :], alpha=-0.999)


def _diagonal(weight: ModeWeight, like: torch.Tensor) -> torch.Tensor:
    if weight.values is None:
        return like.new_ones(like.shape[:2])
    return weight.values.diagonal(dim1=1, dim2=2) if weight.is_full else weight.values


def _blended(weights: list[ModeWeight], shares: list[Any], like: torch.Tensor) -> ModeWeight:
    parts: list[Any] = [w.values if w.is_full else _diagonal(w, like) for w in weights]
    if any(weight.is_full for weight in weights):
        parts = [part if part.dim() == 3 else part.diag_embed() for part in parts]
    first, *others = (share * part for share, part in zip(shares, parts, strict=True))
    return ModeWeight(sum(others, first))


def joint_metric(metrics: list[Metric], target: torch.Tensor) -> Metric:
    """One Kronecker product with the partial traces of the sum of these metrics on `target`."""
    rows = [_diagonal(metric.rows, target).mean() for metric in metrics]
    columns = [_diagonal(metric.columns, target.mT).mean() for metric in metrics]
    whole = sum(a * b for a, b in zip(rows, columns, strict=True))
    return Metric(
        _blended([metric.rows for metric in metrics], [c / whole for c in columns], target),
        _blended([metric.columns for metric in metrics], rows, target.mT),
    )
