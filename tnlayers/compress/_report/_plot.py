"""A report as a matplotlib figure."""

from __future__ import annotations

from typing import Any

from tnlayers._extras import require
from tnlayers.compress._report import _render
from tnlayers.compress._report._fields import LossCurve, ReportFields
from tnlayers.compress._report._rows import Row, folded

_MOST_NAMES = 160
_LONGEST_NAME = 52
_LEGEND = {"ncols": 2, "frameon": False, "fontsize": 8, "handlelength": 1, "columnspacing": 1}


def literal(text: str) -> str:
    return _render.printable(text).replace("$", r"\$")


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _label(row: Row) -> str:
    name = row.name
    while len(name) > _LONGEST_NAME:
        rest = name.lstrip("…").partition(".")[2]
        name = "…" + (rest or name[1 - _LONGEST_NAME :])
    form = row.format if row.format[:1].isdigit() else f"{row.format} {row.rank}".strip()
    return literal(f"{name}  ({form})")


def _draw_curve(axis: Any, curve: LossCurve) -> None:
    axis.plot(*zip(*_render.curve_points(curve), strict=True), color=_render.CURVE_COLOUR)
    axis.plot(*curve.result, "o", color=_render.CURVE_COLOUR)
    axis.annotate("this result", curve.result, (6, 6), textcoords="offset points", fontsize=9)
    axis.set_title(_render.CURVE_TITLE, loc="left", fontsize=10)
    axis.set_xlabel(_render.curve_axis(curve), fontsize=9)
    axis.set_ylim(bottom=0)
    axis.tick_params(labelsize=8)
    axis.spines[["top", "right"]].set_visible(False)


def figure(report: ReportFields) -> Any:
    pyplot, ticker = require("matplotlib.pyplot"), require("matplotlib.ticker")
    rows = folded(report.layers)
    panels, labels = _render.panels(rows), list(map(_label, rows))
    places, step = range(len(labels)), len(labels) // _MOST_NAMES + 1
    heights = [2.4] * (report.curve is not None) + [2.0 + 0.21 * len(labels) / step]
    result = pyplot.figure(figsize=(3.5 + 2.8 * len(panels), sum(heights)), layout="constrained")
    grid = result.add_gridspec(len(heights), len(panels), height_ratios=heights)
    axes = [result.add_subplot(grid[-1, 0])]
    axes += [result.add_subplot(grid[-1, k], sharey=axes[0]) for k in range(1, len(panels))]
    if report.curve is not None:
        _draw_curve(result.add_subplot(grid[0, :]), report.curve)
    for axis, panel in zip(axes, panels, strict=True):
        label = "compressed"
        if any(panel.dense):
            total = ticker.EngFormatter(sep="", places=1) if panel is panels[0] else _rounded
            dense, label = (
                f"dense, {total(sum(panel.dense))}",
                f"{label}, {total(sum(panel.compressed))}",
            )
            axis.barh(places, panel.dense, 0.8, color=_render.DENSE_COLOUR, label=dense)
        axis.barh(places, panel.compressed, 0.45, color=panel.colour, label=label)
        axis.set_title(panel.title, loc="left", fontsize=10, pad=20)
        axis.legend(loc="lower left", bbox_to_anchor=(0, 1), borderpad=0, **_LEGEND)
        axis.xaxis.set_major_formatter(
            ticker.EngFormatter(sep="") if panel is panels[0] else "{x:g}"
        )
        axis.tick_params(labelsize=8, left=False, labelleft=axis is axes[0])
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_yticks(places[::step], labels[::step])
    axes[0].set_ylim(len(labels) - 0.4, -0.6)
    result.suptitle(literal(_render.title(report)) + "\n" + _render.verdict(report))
    return result
