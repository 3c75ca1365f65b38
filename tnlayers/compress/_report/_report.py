"""`Report`, and how it stays with a model."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from rich.console import Group
from torch import nn

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._report import _html, _plot, _terminal
from tnlayers.compress._report._fields import Change, LayerReport, LossCurve, ReportFields

REPORT_ATTRIBUTE = "_tnlayers_report"


@dataclass(frozen=True, repr=False)
class Report(ReportFields):
    """The result of `report`. Print it, show it in a notebook, or call `to_dict()`.

    Attributes:
        model: the model's class name.
        budget: what was asked for, by argument name.
        params, bytes: of the whole model.
        macs: for the input `macs_input`; `None` if the model was never run.
        latency_ms: the median time of `latency_input`, on `device`; with `runtime=`, in that.
        agreement: with the dense model on held-out calibration, by `agreement_measure`: "top-1",
            the share of predictions with the same top class; the "cosine" similarity of features;
            or, for scores, the lower of their "concordance" and their "order" across the samples.
        order: for a model that gives scores, Spearman's rank correlation with the dense ones.
        metric: with `metric=`, its value `before` and `after`.
        agreement_is_centred: whether it was taken about the mean of the dense outputs, as it is
            where a constant output would otherwise agree.
        output_error: the relative error of the outputs there.
        calibration: its `source` ("data", "generated text", "synthetic images" or "weights"), the
            `samples` and `tokens` fitted on, the `held_out_samples` and `held_out_predictions`, and
            whether it `used_all`.
        seconds: how long compression took.
        warnings: what the user should know before relying on the result.
        skipped: each step that was left out or undone, with the reason.
        policy: the kind of model that it was taken for, and the settings that follow from that.
            They are for reading, and their names may change.
        distillation: the `steps` taken on how many `samples`, the `best_step`, whose state was
            kept, and the held-out `divergence_before` and `divergence_after`; or `None`.
        curve: the estimated loss against the share that is kept, as `points`, and at this `result`.
        language: for a causal language model, `perplexity_before` and `perplexity_after` on
            held-out calibration; the KL `divergence` from the dense model there; and the
            `broad_divergence` on text of all kinds, which the dense model wrote.
        neighbours: for an embedding model, the share of each held-out sample's ten nearest that
            its new embedding still finds, in the dense model's index of the others.
        generation: for a model that generates, the `ms` of `generate`, `before` and `after`, for so
            many `new_tokens` from this `input`.
        runtime: with `runtime=`, its `name`; the `agreement` and `neighbours` of the result there,
            and the `dense_agreement` and `dense_neighbours` of the dense model there, all with the
            dense model in torch; and the `torch_ms`.
    """

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, ready for `json.dumps`."""
        return dataclasses.asdict(self) | {"skipped": list(self.skipped)}

    def __rich__(self) -> Group:
        return _terminal.terminal(self)

    def __repr__(self) -> str:
        return _terminal.as_text(self)

    def plot(self) -> Any:
        """A matplotlib figure of where the size, the time and the error sit, layer by layer."""
        return _plot.figure(self)

    def to_html(self) -> str:
        """The same picture, with all figures, as one web page that needs no other file."""
        return _html.page(self)

    def _repr_html_(self) -> str:
        return _html.fragment(self)


def report_from_dict(data: dict[str, Any]) -> Report:
    def build(cls: Any, values: dict[str, Any]) -> Any:
        fields = {}
        for field in dataclasses.fields(cls):
            is_required = field.default is dataclasses.MISSING
            value = values[field.name] if is_required else values.get(field.name, field.default)
            nested = {"Change": Change, "LossCurve": LossCurve}.get(str(field.type).split()[0])
            fields[field.name] = value if nested is None or value is None else nested(**value)
        return cls(**fields)

    return build(Report, data | {"layers": [build(LayerReport, row) for row in data["layers"]]})


def report(model: nn.Module) -> Report:
    """What `compress_model` did to `model`, as measured when it ran.

    The report stays with the model through `copy.deepcopy`, pickling, `save` and `load`.
    """
    data = getattr(model, REPORT_ATTRIBUTE, None)
    if data is None:
        raise CompressionError(
            f"this {type(model).__name__} has no report; pass the model that compress_model "
            "returned, or one that tnlayers.load read back"
        )
    return report_from_dict(data)


def set_report(model: nn.Module, record: dict[str, Any] | None) -> None:
    """Leave the result of `Report.to_dict` on a model or, with `None`, take its report away."""
    vars(model).pop(REPORT_ATTRIBUTE, None)
    if record is not None:
        vars(model)[REPORT_ATTRIBUTE] = record
