"""What compression did to a model, as data."""

from __future__ import annotations

import dataclasses
import html
import io
from dataclasses import dataclass
from typing import Any

from rich.console import Console, Group
from torch import nn

from tnlayers.compress import _render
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
    """One layer: its relative `error` under the norm of its fit, or the `reason` it is dense."""

    name: str
    type: str
    format: str
    rank: int | list[int] | None
    params: Change
    macs: Change | None
    error: float | None
    reason: str | None


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `report`. Print it, show it in a notebook, or call `to_dict()`.

    Attributes:
        model: the model's class name.
        budget: the fractions that were asked for, by argument name.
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

    def _repr_html_(self) -> str:
        def table(rows: list[list[str]]) -> str:
            lines = []
            for k, row in enumerate(rows):
                tag = "td" if k else "th"
                cells = (f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in row)
                lines.append(f"<tr>{''.join(cells)}</tr>")
            return f"<table>{''.join(lines)}</table>"

        notes = "".join(f"<p>{html.escape(note)}</p>" for note in _render.notes(self))
        warnings = "".join(f"<p><b>Warning:</b> {html.escape(w)}</p>" for w in self.warnings)
        tables = table(_render.layer_rows(self)) + table(_render.total_rows(self))
        return f"<div><h4>{html.escape(_render.title(self))}</h4>{tables}{notes}{warnings}</div>"


def from_dict(data: dict[str, Any]) -> Report:
    def build(cls: Any, values: dict[str, Any]) -> Any:
        fields = {}
        for field in dataclasses.fields(cls):
            value = values[field.name]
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
