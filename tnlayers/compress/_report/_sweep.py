"""The reports of a sweep, side by side: as a table, as plain data and as a picture."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from rich.console import Group
from rich.text import Text

from tnlayers._extras import require
from tnlayers.compress._report._fields import Change, ReportFields
from tnlayers.compress._report._plot import literal
from tnlayers.compress._report._render import printable, short
from tnlayers.compress._report._terminal import table_of

_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "params": ("Parameters", short),
    "bytes": ("Size", lambda value: short(value, "B")),
    "macs": ("MACs", short),
    "latency_ms": ("Time, ms", "{:.4g}".format),
    "speedup": ("Speed", "{:.2f}x".format),
    "agreement": ("Agreement", "{:.3f}".format),
    "neighbours": ("Neighbours", "{:.3f}".format),
    "perplexity": ("Perplexity", "{:,.1f}".format),
    "metric": ("Metric", "{:.4g}".format),
}
_QUALITIES = "metric", "perplexity", "neighbours", "agreement"  # The first one known is drawn.


def _figures(report: ReportFields) -> dict[str, Change]:
    language, time = report.language or {}, report.latency_ms
    found = {name: getattr(report, name) for name in ("params", "bytes", "macs", "latency_ms")}
    found["metric"] = report.metric
    # Each result is timed in turn with the dense model, so this ratio is the steadier figure.
    found["speedup"] = Change(1.0, 1 / time.kept) if time is not None and time.after else None
    for name in ("agreement", "neighbours"):
        value = getattr(report, name)
        found[name] = None if value is None else Change(1.0, value)
    if language.get("perplexity_before") is not None:
        found["perplexity"] = Change(language["perplexity_before"], language["perplexity_after"])
    return {name: own for name in _COLUMNS if (own := found.get(name)) is not None}


@dataclass(frozen=True)
class SweepView:
    argument: str
    budgets: Sequence[float]
    reports: Sequence[ReportFields | None]
    failures: Sequence[str]

    @property
    def _first(self) -> ReportFields:
        return next(own for own in self.reports if own is not None)

    def _rows(self) -> list[dict[str, Any]]:
        dense: dict[str, Any] = {k: own.before for k, own in _figures(self._first).items()}
        rows = [{"budget": None, **dense}]
        for budget, report in zip(self.budgets, self.reports, strict=True):
            figures = {} if report is None else _figures(report)
            rows.append({"budget": budget} | {k: own.after for k, own in figures.items()})
        return rows

    def _warnings(self) -> Iterator[str]:
        yield from self.failures
        # Warnings that differ only in their figures are given once.
        kinds: dict[str, dict[float, str]] = {}
        for budget, report in zip(self.budgets, self.reports, strict=True):
            for warning in report.warnings if report else ():
                kinds.setdefault(re.sub(r"\d[\d.,]*", "", warning), {})[budget] = warning
        for texts in kinds.values():
            first, *others = sorted(texts, reverse=True)
            also = f" Likewise at {', '.join(f'{own:g}' for own in others)}." * bool(others)
            yield f"At {first:g}: {texts[first]}{also}"

    def _notes(self) -> Iterator[str]:
        first = self._first
        if first.latency_ms is not None:
            yield f"Time: {first.latency_input}, {first.device}."
        if first.agreement is not None:
            source = first.calibration["source"]
            where = "calibration" if source == "data" else source
            measures = dict.fromkeys(str(own.agreement_measure) for own in self.reports if own)
            yield f"Agreement with the dense model: {' or '.join(measures)}, on held-out {where}."

    def to_dict(self) -> dict[str, Any]:
        return {
            "model": self._first.model,
            "argument": self.argument,
            "rows": self._rows(),
            "warnings": list(self._warnings()),
        }

    def terminal(self) -> Group:
        rows = self._rows()
        shown = {name: own for name, own in _COLUMNS.items() if any(name in row for row in rows)}
        lines = [["k", self.argument, *(title for title, _ in shown.values())]]
        for k, row in enumerate(rows, -1):
            cells = (show(row[name]) if name in row else "-" for name, (_, show) in shown.items())
            lines.append([*([str(k), f"{row['budget']:g}"] if k >= 0 else ["", "dense"]), *cells])
        return Group(
            Text(printable(self._first.model), style="bold"),
            "",
            table_of(lines, range(len(lines[0]))),
            "",
            *(Text(printable(note)) for note in self._notes()),
            *(Text(f"Warning: {printable(own)}", style="yellow") for own in self._warnings()),
        )

    def figure(self) -> Any:
        pyplot, ticker, rows = (
            require("matplotlib.pyplot"),
            require("matplotlib.ticker"),
            self._rows(),
        )
        quality = next((name for name in _QUALITIES if name in rows[0]), "budget")
        rows[0]["budget"] = 1.0
        costs = [name for name in ("params", "speedup") if name in rows[0]]
        size = 1 + 4.2 * len(costs), 4
        result, (axes,) = pyplot.subplots(
            1, len(costs), squeeze=False, sharey=True, figsize=size, layout="constrained"
        )
        for axis, cost in zip(axes, costs, strict=True):
            dense, *others = (row for row in rows if cost in row and quality in row)
            others.sort(key=lambda row: row["budget"])
            axis.plot(*([row[own] for row in others] for own in (cost, quality)), "o-")
            axis.plot(dense[cost], dense[quality], "s", color="#555")
            for row in (dense, *others):
                label, place = (
                    "dense" if row is dense else f"{row['budget']:g}",
                    (row[cost], row[quality]),
                )
                axis.annotate(label, place, (4, -11), textcoords="offset points", fontsize=8)
            axis.set_xlabel("Parameters" if cost == "params" else "Speed, times the dense model's")
            axis.margins(0.12)
            axis.spines[["top", "right"]].set_visible(False)
        axes[0].xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
        axes[0].set_ylabel(_COLUMNS[quality][0] if quality in _COLUMNS else self.argument)
        result.suptitle(literal(f"{self._first.model}, by {self.argument}"))
        return result
