"""From the moments that were observed to the norm under which a unit is priced and fitted."""

from __future__ import annotations

import functools
import statistics
from dataclasses import dataclass
from typing import Any

import torch

from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._moments import damped
from tnlayers.compress._run import Run
from tnlayers.compress._ties import is_turned
from tnlayers.core._fit import Metric, ModeWeight
from tnlayers.core._kernels import tiny

# Fractions of the mean diagonal, chosen by the divergence on held-out calibration.
_LEAST_DAMPING = 1e-3
_GRADIENT_DAMPING = 0.3


def rows_wanted(unit: Unit) -> int:
    return 16384 if unit.rows.is_wide else max(12 * unit.rows.features, 16384)


def input_damping(moment: torch.Tensor, rows: int) -> float:
    # Fewer samples than features leave directions unseen, and a fit would discard them for free.
    unseen = 0.75 * moment.shape[-1] / rows if moment.dim() == 3 else _GRADIENT_DAMPING
    return _LEAST_DAMPING + unseen


def input_weight(moment: torch.Tensor, rows: int) -> ModeWeight:
    return damped(moment, input_damping(moment, rows))


def centred(moment: torch.Tensor, mean: torch.Tensor) -> torch.Tensor:
    # A trace of the mean stays, so that rounding cannot leave the result indefinite.
    return moment.baddbmm(mean[:, :, None], mean[:, None, :], alpha=-0.999)


def require_finite(moment: torch.Tensor, unit: Unit) -> None:
    if not bool(moment.isfinite().all()):
        raise CompressionError(
            f"the calibration drives the input of {unit.name!r} to NaN or infinity; check the "
            "inputs' scale, or run the model in a wider dtype"
        )


def input_key(unit: Unit) -> str:
    return f"inputs-{(unit.source or unit).number}"


def output_key(unit: Unit) -> str:
    return f"outputs-{unit.number}"


@dataclass
class Statistics:
    """What is known of one unit. `metric.normsq(W − Ŵ)` estimates the damage to the output."""

    metric: Metric
    mean: torch.Tensor | None = None  # of the input rows, where a bias can absorb it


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


def _joint(metrics: list[Metric], target: torch.Tensor) -> Metric:
    """One Kronecker product with the partial traces of the sum of these."""
    rows = [_diagonal(metric.rows, target).mean() for metric in metrics]
    columns = [_diagonal(metric.columns, target.mT).mean() for metric in metrics]
    whole = sum(a * b for a, b in zip(rows, columns, strict=True))
    return Metric(
        _blended([metric.rows for metric in metrics], [c / whole for c in columns], target),
        _blended([metric.columns for metric in metrics], rows, target.mT),
    )


class Known:
    """The statistics of `units`, each brought to the solver's device when it is asked for."""

    def __init__(self, run: Run, units: list[Unit]) -> None:
        self._run, self._units = run, units

    def _read(self, key: str) -> dict[Any, Any]:
        return self._run.store.get(key, self._run.device) if self._run.store.has(key) else {}

    def live(self, unit: Unit) -> dict[int, torch.Tensor]:
        """By batch, which of the unit's rows matter."""
        return self._read(f"live-{input_key(unit)}")

    def is_starved(self, unit: Unit) -> bool:
        """Whether it saw so few rows that its prices are mostly damping, and err unlike others'."""
        return sum(int(live.sum()) for live in self.live(unit).values()) < unit.rows.features

    def mean(self, unit: Unit) -> torch.Tensor | None:
        return self._read(f"mean-{input_key(unit)}").get("mean") if unit.absorbs_mean else None

    def _columns(self, unit: Unit, like: torch.Tensor) -> tuple[ModeWeight, torch.Tensor | None]:
        seen = self._read(input_key(unit))
        if not seen:
            return ModeWeight(), None
        if unit.rows.is_lookup:
            # Calibration sees a small part of a vocabulary, so half the weight is spread evenly.
            uses = seen["sum"].to(like)[None]
            return ModeWeight((uses / uses.sum() + 1 / uses.numel()) / 2), None
        moment, mean = seen["moment"], self.mean(unit)
        return input_weight(moment if mean is None else centred(moment, mean), seen["rows"]), mean

    def _observed(self, unit: Unit) -> Statistics | None:
        gradients = self._read(output_key(unit))
        if not gradients:
            return None
        columns, mean = self._columns(unit, gradients["moment"])
        return Statistics(Metric(damped(gradients["moment"], _GRADIENT_DAMPING), columns), mean)

    @functools.cached_property
    def _typical(self) -> float:
        """What losing a typical unit's whole output costs."""
        some = self._units[:: len(self._units) // 16 + 1]
        found = ((unit, self._observed(unit)) for unit in some)
        levels = [float(own.metric.normsq(self._run.target(u))) for u, own in found if own]
        return statistics.median(levels or [1.0]) or 1.0

    def __getitem__(self, unit: Unit) -> Statistics:
        found = {member: own for member in (unit, *unit.twins) if (own := self._observed(member))}
        if list(found) == [unit]:
            return found[unit]
        target = self._run.target(unit)
        if found:
            metrics = [
                Metric(own.metric.columns, own.metric.rows)
                if is_turned(member, unit)
                else own.metric
                for member, own in found.items()
            ]
            return Statistics(_joint(metrics, target))
        # A unit that no gradient reaches counts as a typical one, judged by its relative error.
        columns, mean = self._columns(unit, target)
        energy = Metric(ModeWeight(), columns).normsq(target).clamp_min(tiny(target) ** 0.5)
        rows = ModeWeight((self._typical / energy).expand(target.shape[:2]))
        return Statistics(Metric(rows, columns), mean)
