"""The text of a report, which its terminal view, its page and its figure share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from tnlayers.compress._report._fields import Change, LossCurve, ReportFields
from tnlayers.compress._report._rows import Row, dense_notes

DENSE_COLOUR = "#c4c8cf"


class Panel(NamedTuple):
    """One quantity of every layer, to be drawn as bars."""

    title: str
    colour: str
    dense: list[float]
    compressed: list[float]
    labels: list[str]


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a terminal does not obey them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def short(value: float, unit: str = "") -> str:
    for limit, prefix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= 0.9995 * limit:
            return f"{value / limit:.3g}{' ' * bool(unit)}{prefix}{unit}"
    return f"{value:.0f} {unit}".strip()


def _arrow(change: Change | None, show: Callable[[float], str] = short) -> str:
    if change is None or not (change.before or change.after):
        return ""
    after = f" -> {show(change.after)}" if change.after != change.before else ""
    return show(change.before) + after


def title(report: ReportFields) -> str:
    budget = ", ".join(f"{name}={keep:g}" for name, keep in report.budget.items())
    return f"{report.model} at {budget}"


HEADER = ["Layer", "Format", "Rank", "Parameters", "MACs", "Error, or why dense"]
COLUMNS = {
    "Layer": "a * stands for a block's number, and the row adds up those layers",
    "Format": "what the layer became; narrow, heads and branches mean that those were removed",
    "Rank": "of the factors, or the hidden units or heads kept",
    "Parameters, MACs": "dense -> compressed; a MAC is a multiplication and an addition",
    "Error": "in the layer's own output, relative to its size; 0 is exact",
}


def cells(row: Row) -> list[str]:
    return [row.name, row.format, row.rank, _arrow(row.params), _arrow(row.macs), row.remark]


def panels(layers: Sequence[Row]) -> list[Panel]:
    def changes(
        title: str, colour: str, own: list[Change | None], show: Callable[[float], str]
    ) -> Panel:
        dense, small = ([getattr(c, side, 0.0) for c in own] for side in ("before", "after"))
        return Panel(title, colour, dense, small, [_arrow(change, show) for change in own])

    shares = [100 * layer.error_share for layer in layers]
    labels = [f"{share:.1f}" if share else "" for share in shares]
    size, *others = (
        changes("Parameters", "#2b6cb0", [layer.params for layer in layers], short),
        changes("Time, ms", "#2f855a", [layer.latency_ms for layer in layers], "{:.3g}".format),
        Panel("Share of the error, %", "#c05621", [0.0] * len(layers), shares, labels),
    )
    return [size, *(panel for panel in others if any(panel.compressed))]


CURVE_TITLE = "Estimated loss at other budgets"
CURVE_COLOUR = "#c05621"


def curve_axis(curve: LossCurve) -> str:
    noun = {"params": "parameters", "macs": "MACs"}.get(curve.resource, "time")
    return f"Share of the {noun} kept"


def curve_points(curve: LossCurve) -> list[list[float]]:
    """The part of the curve to draw. Far below the result's size, it dwarfs all the rest."""
    limit = 6 * curve.result[1] or math.inf
    return sorted([*(point for point in curve.points if point[1] <= limit), curve.result])


def total_rows(report: ReportFields) -> list[list[str]]:
    quantities: list[tuple[str, Change | None, Callable[[float], str], str]] = [
        ("Parameters", report.params, short, ""),
        ("Size", report.bytes, lambda value: short(value, "B"), ""),
        ("MACs", report.macs, short, report.macs_input or ""),
        ("Latency", report.latency_ms, _milliseconds, f"{report.latency_input}, {report.device}"),
    ]
    if report.runtime is not None:
        quantities.append(("In torch", Change(**report.runtime["torch_ms"]), _milliseconds, ""))
    if report.generation is not None and report.generation["input"] != report.latency_input:
        times, where = Change(**report.generation["ms"]), f"{report.generation['input']}, in torch"
        quantities.append(("Generation", times, _milliseconds, where))
    rows = [["", "Dense", "Compressed", "Kept", "Measured on"]]
    for name, change, show, where in quantities:
        if change is not None:
            rows.append(
                [name, show(change.before), show(change.after), f"{change.kept:.3f}", where]
            )
    return rows


def _milliseconds(value: float) -> str:
    return f"{value:.0f} ms" if value >= 100 else f"{value:.3g} ms"


def notes(report: ReportFields) -> list[str]:
    used, lines = report.calibration, list(dense_notes(report.layers))
    if used["source"] == "weights":
        lines.append("Calibration: none; the layers were fitted on their weights alone.")
    else:
        tokens = f" ({used['tokens']:,} tokens)" if used["tokens"] else ""
        source = "" if used["source"] == "data" else f" of {used['source']}"
        rest = "" if used["used_all"] else " That was enough; the rest was left unused."
        lines.append(
            f"Calibration: fitted on {used['samples']:,} samples{tokens}{source}, "
            f"with {used['held_out_samples']:,} more held out.{rest}"
        )
    if used.get("left_out"):
        lines.append(f"Left out of each batch, as labels: {', '.join(used['left_out'])}.")
    if (taught := report.distillation) is not None:
        before, after = taught["divergence_before"], taught["divergence_after"]
        result = f"the divergence on held-out inputs fell from {before:.3g} to {after:.3g}"
        result = result if taught["best_step"] else "no state beat the fit, which was kept"
        lines.append(
            f"Distillation: {taught['steps']:,} steps on {taught['samples']:,} samples; {result}."
        )
    lines += report.skipped
    lines.append(f"Compressed in {report.seconds:.0f} s.")
    return lines


def quality(report: ReportFields) -> list[str]:
    used, lines = report.calibration, []
    if report.metric is not None:
        before, after = report.metric.before, report.metric.after
        lines.append(f"Your metric: {before:.4g} dense, {after:.4g} compressed.")
        if "min_metric" in report.budget:
            lines[-1] += " The model was chosen by it, so confirm that on other data."
    if report.agreement is not None:
        real = used["source"] == "data"
        where = "held-out calibration" if real else f"held-out {used['source']} (not an accuracy)"
        what = f"mean cosine similarity {report.agreement:.3f}"
        if report.agreement_measure == "top-1":
            what = f"{report.agreement:.1%} have the same top class"
        elif report.agreement_measure == "concordance":
            what = f"concordance correlation {report.agreement:.3f} across the samples"
        elif report.agreement_measure == "order":
            what = f"rank correlation {report.agreement:.3f} across the samples"
        elif report.agreement_is_centred:
            what = f"cosine similarity {report.agreement:.3f}, about the mean of the outputs"
        lines.append(
            f"Agreement with the dense model on {where}: {what}; "
            f"relative output error {report.output_error:.3f}."
        )
    if report.order is not None and report.agreement_measure != "order":
        lines.append(f"Order of the scores: rank correlation {report.order:.3f}.")
    if report.neighbours is not None:
        lines.append(
            f"Nearest neighbours kept: {report.neighbours:.1%} of each sample's ten, "
            f"among {used['held_out_samples']:,} held-out samples."
        )
    there = report.runtime or {}
    if figures := [
        f"{key} {there[key]:.3f}, where the dense model there has {there[f'dense_{key}']:.3f}"
        for key in ("agreement", "neighbours")
        if there.get(key) is not None and there.get(f"dense_{key}") is not None
    ]:
        lines.append(f"In {there['name']}: {'; '.join(figures)}.")
    language = report.language or {}
    if language.get("perplexity_before") is not None:
        before, after = language["perplexity_before"], language["perplexity_after"]
        text = "calibration" if used["source"] == "data" else used["source"]
        lines.append(
            f"Perplexity on held-out {text}: {before:,.1f} dense, {after:,.1f} compressed."
        )
    if language.get("broad_divergence") is not None:
        lines.append(
            f"KL divergence from the dense model: {language['divergence']:.3f} on held-out "
            f"calibration, and {language['broad_divergence']:.3f} on broader text that it wrote."
        )
    return lines or ["Quality was not measured."]


_VERDICTS = {
    "top-1": "{:.1%} agreement",
    "cosine": "cosine similarity {:.3f}",
    "concordance": "concordance {:.3f}",
    "order": "rank correlation {:.3f}",
}


def verdict(report: ReportFields) -> str:
    """Size, speed and quality in one line."""
    parts = [f"{report.params.kept:.0%} of the parameters"]
    if report.latency_ms is not None and report.latency_ms.after:
        parts.append(f"{1 / report.latency_ms.kept:.2f} times the speed")
    if report.agreement is not None:
        form = _VERDICTS.get(report.agreement_measure or "", _VERDICTS["cosine"])
        parts.append(form.format(report.agreement))
    if report.metric is not None:
        parts.append(f"metric {report.metric.after:.4g} (dense {report.metric.before:.4g})")
    return ", ".join(parts)
