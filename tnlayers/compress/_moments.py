"""Second moments of rows, and the weights that they become."""

from __future__ import annotations

import torch

from tnlayers.core._fit import ModeWeight
from tnlayers.core._kernels import add_diagonal, mean_diagonal, tiny

_BLOCK = 384
_BUFFER_ROWS = 1024


class Moment:
    """The sum of `x xᵀ` over rows (groups, n, features), or only its diagonal."""

    def __init__(self, diagonal: bool = False) -> None:
        self.count = 0
        self._diagonal = diagonal
        self._sum: torch.Tensor | None = None
        self._waiting: list[torch.Tensor] = []

    def add(self, rows: torch.Tensor) -> None:
        self.count += rows.shape[1]
        if self._diagonal:
            squares = rows.square().sum(1)
            self._sum = squares if self._sum is None else self._sum + squares
            return
        self._waiting.append(rows)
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
        # The sum is symmetric: only the blocks on and below the diagonal are computed.
        for start in range(0, size, _BLOCK):
            stop = start + _BLOCK
            self._sum[:, start:stop, :stop] += rows[..., start:stop].mT @ rows[..., :stop]

    def total(self) -> torch.Tensor:
        self._flush()
        assert self._sum is not None
        if self._diagonal:
            return self._sum
        lower = self._sum.tril()
        return lower.add_(self._sum.tril(-1).mT)


def damped(moment: torch.Tensor, fraction: float) -> ModeWeight:
    """`moment` plus a fraction of its mean diagonal; positive even if all is zero."""
    is_full = moment.dim() == 3
    scale = mean_diagonal(moment) if is_full else moment.mean(1, keepdim=True)
    scale = fraction * torch.maximum(scale, 1e-3 * scale.mean()).clamp_min(tiny(moment) ** 0.5)
    return ModeWeight(add_diagonal(moment, scale) if is_full else moment + scale)
