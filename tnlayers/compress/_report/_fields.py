"""What compression did to a model, as data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Change:
    """One quantity of the dense and of the compressed model."""

    before: float
    after: float

    @property
    def kept(self) -> float:
        return self.after / self.before if self.before else 1.0


@dataclass(frozen=True)
class LayerReport:
    """One layer: its relative `error` under the norm of its fit, or the `reason` it is dense.

    `error_share` is its estimated share of the output's error. A layer that is `tied_to` another
    shares its weight, which is counted with that one. The `rank` of a narrowed layer is the number
    of units that it keeps; if it loses both inputs and outputs, those two numbers. In the
    format "heads" it is the heads that are left, and in a removed branch it is 0.

    A layer that the search left dense has its best `rejected` choice: the `format` and `rank`; the
    `saving`, as a share of the dense model's `resource`; and the estimated `loss` that it would
    add, as a multiple of the result's.
    """

    name: str
    type: str
    format: str
    rank: int | list[int] | None
    params: Change
    macs: Change | None
    error: float | None
    reason: str | None
    latency_ms: Change | None = None
    error_share: float | None = None
    tied_to: str | None = None
    rejected: dict[str, Any] | None = None


@dataclass(frozen=True)
class LossCurve:
    """Pairs of the share that is kept of a `resource`, and the estimated loss at the output."""

    resource: str
    points: list[list[float]]
    result: list[float]


@dataclass(frozen=True, repr=False)
class ReportFields:
    """The fields that `Report` describes, without the views that are drawn from them."""

    model: str
    budget: dict[str, float]
    params: Change
    bytes: Change
    macs: Change | None
    macs_input: str | None
    latency_ms: Change | None
    latency_input: str | None
    device: str
    agreement: float | None
    agreement_measure: str | None
    output_error: float | None
    calibration: dict[str, Any]
    seconds: float
    layers: list[LayerReport]
    warnings: list[str]
    distillation: dict[str, Any] | None = None
    curve: LossCurve | None = None
    language: dict[str, Any] | None = None
    agreement_is_centred: bool = False
    skipped: Sequence[str] = ()
    policy: dict[str, Any] | None = None
    neighbours: float | None = None
    generation: dict[str, Any] | None = None
    runtime: dict[str, Any] | None = None
    metric: Change | None = None
    order: float | None = None
