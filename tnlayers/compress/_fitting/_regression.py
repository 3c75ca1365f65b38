"""Error compensation: least squares from a layer's compressed input to its dense output.

With `x` the dense model's input to a layer and `x̃` the compressed model's, the weight `W + C` maps
`x̃` closest to `W x`, where `C` is the ridge regression of the gap `W (x − x̃)` on `x̃`.
Where the output is added to a skip connection, that one's error is part of the gap.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch

from tnlayers.compress._statistics import Moment, centred, damped, input_damping
from tnlayers.core._fit import Metric, ModeWeight
from tnlayers.core._kernels import eye, gaussian, product

_RIDGES = (2, 16, 128)  # times the damping of the norm
_PROBES = 64


class FitProblem(NamedTuple):
    """Fit `target` under `metric`; the mean input `mean` is to give `target @ mean + shift`."""

    target: torch.Tensor
    metric: Metric
    mean: torch.Tensor | None
    shift: torch.Tensor | float = 0.0


class GapMoments(NamedTuple):
    """Sums over rows, or their means. The gap is `x − x̃`, or `W` times that."""

    second: torch.Tensor  # x̃ x̃ᵀ: (groups, inputs, inputs)
    cross: torch.Tensor  # gap x̃ᵀ: (groups, gap, inputs)
    mean: torch.Tensor  # x̃
    drift: torch.Tensor  # gap
    population: float  # the rows that the sample stands for
    sampled: int

    def averaged(self) -> GapMoments:
        second, cross, mean, drift = (total / self.population for total in self[:4])  # type: ignore[operator]
        return self._replace(second=second, cross=cross, mean=mean, drift=drift)

    def through(self, weight: torch.Tensor) -> GapMoments:
        """From those of the gap in the input to those of the gap in the output."""
        drift = (weight @ self.drift[..., None])[..., 0]
        return self._replace(cross=product(weight, self.cross), drift=drift)

    def without_means(self) -> GapMoments:
        cross = self.cross - self.drift[:, :, None] * self.mean[:, None, :]
        return self._replace(second=centred(self.second, self.mean), cross=cross)

    def regression(self, ridge: float, unseen_damping: float) -> torch.Tensor:
        """The transpose of `C`."""
        damping = ridge * input_damping(self.second, self.sampled, unseen_damping)
        return damped(self.second, damping).solve(self.cross.mT)


class GapSums:
    """Accumulates `GapMoments`."""

    def __init__(self) -> None:
        self._second = Moment()
        self._cross: Any = None
        self._mean: Any = 0
        self._drift: Any = 0
        self._population = 0.0

    def add(self, x: torch.Tensor, gap: torch.Tensor, weights: torch.Tensor) -> None:
        """Rows (groups, n, features), and how many rows each stands for."""
        cross = product((gap * weights[:, None]).mT, x)
        self._cross = cross if self._cross is None else self._cross.add_(cross)
        self._mean = self._mean + weights @ x
        self._drift = self._drift + weights @ gap
        self._population += float(weights.sum())
        self._second.add(x, weights)

    def total(self) -> GapMoments | None:
        if not self._second.count:
            return None
        sums = self._second.total(), self._cross, self._mean, self._drift
        return GapMoments(*sums, self._population, self._second.count)


def best_ridge(
    moments: GapMoments,
    blocks: Callable[[], Iterable[tuple[torch.Tensor, torch.Tensor]]],
    rows: ModeWeight,
    unseen_damping: float,
) -> float:
    """The ridge at which the regression does best on `blocks` of `x` and gaps that it has not seen.

    The rows of one image or text are much alike, so their number says little about that.
    """
    # (groups, outputs, probes). A few random mixtures of the outputs rank the ridges as all do.
    groups, outputs, _ = moments.cross.shape
    probes = eye(outputs, moments.cross).expand(groups, -1, -1)
    if outputs > _PROBES:
        probes = gaussian((groups, outputs, _PROBES), probes, torch.Generator().manual_seed(0))
    probes = rows.apply(rows.unwhiten(probes))
    moments = moments._replace(cross=product(probes.mT, moments.cross))
    best, least = 1.0, math.inf
    for ridge in _RIDGES:
        regression, total = moments.regression(ridge, unseen_damping), moments.second.new_zeros(())
        for own_x, own_gap in blocks():
            total += (product(own_gap, probes) - product(own_x, regression)).square().sum()
        error = float(total)
        if not error < least:
            break
        best, least = ridge, error
    return best
