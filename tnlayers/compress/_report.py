"""What compression did to a model, as data."""

from __future__ import annotations

import dataclasses
import io
from dataclasses import dataclass
from typing import Any

from rich.console import Console, Group
from torch import nn

from tnlayers.compress import _html, _plot, _render
from tnlayers.compress._errors import CompressionError

ATTRIBUTE = "_tnlayers_report"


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
    shares its weight, which is counted with that one.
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


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `report`. Print it, show it in a notebook, or call `to_dict()`.

    Attributes:
        model: the model's class name.
        budget: what was asked for, by argument name.
        params, bytes: of the whole model.
        macs: for the input `macs_input`; `None` if the model was never run.
        latency_ms: the median time of a forward pass on `latency_input`, on `device`.
        agreement: with the dense model on held-out calibration, by `agreement_measure`: "top-1",
            the share of predictions with the same top class, or "cosine", for other outputs.
        output_error: the relative error of the outputs there.
        calibration: its `source` ("data", "generated text", "synthetic images" or "weights"), the
            `samples` and `tokens` fitted on, the `held_out_samples`, and whether it `used_all`.
        seconds: how long compression took.
        warnings: what the user should know before relying on the result.
        distillation: the `steps` taken on how many `samples`, the `best_step`, whose state was
            kept, and the held-out `divergence_before` and `divergence_after`; or `None`.
    """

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

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, ready for `json.dumps`."""
        return dataclasses.asdict(self)

    def __rich__(self) -> Group:
        return _render.terminal(self)

    def __repr__(self) -> str:
        text = io.StringIO()
        width = min(max(Console(force_jupyter=False).width, 100), 160)
        Console(file=text, width=width, color_system=None, force_jupyter=False).print(self)
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())

    def plot(self) -> Any:
        """A matplotlib figure of where the size, the time and the error sit, layer by layer."""
        return _plot.figure(self)

    def to_html(self) -> str:
        """The same picture, with all figures, as one web page that needs no other file."""
        return _html.page(self)

    def _repr_html_(self) -> str:
        return _html.fragment(self)


def from_dict(data: dict[str, Any]) -> Report:
    def build(cls: Any, values: dict[str, Any]) -> Any:
        fields = {}
        for field in dataclasses.fields(cls):
            is_required = field.default is dataclasses.MISSING
            value = values[field.name] if is_required else values.get(field.name, field.default)
            is_change = str(field.type).startswith("Change") and value is not None
            fields[field.name] = Change(**value) if is_change else value
        return cls(**fields)

    return build(Report, data | {"layers": [build(LayerReport, row) for row in data["layers"]]})


def report(model: nn.Module) -> Report:
    """What `compress_model` did to `model`, as measured when it ran.

    The report stays with the model through `copy.deepcopy`, pickling, `save` and `load`.
    """
    data = getattr(model, ATTRIBUTE, None)
    if data is None:
        raise CompressionError(
            f"this {type(model).__name__} has no report; pass the model that compress_model "
            "returned, or one that tnlayers.load read back"
        )
    return from_dict(data)
