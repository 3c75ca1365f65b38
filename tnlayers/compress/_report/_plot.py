"""A report as a matplotlib figure."""

from __future__ import annotations

from typing import Any

from tnlayers._extras import require
from tnlayers.compress._report import _render
from tnlayers.compress._report._fields import LossCurve, ReportFields

_MOST_NAMES = 160
_LONGEST_NAME = 52


def _literal(text: str) -> str:
    return _render.printable(text).replace("$", r"\$")


def _label(row: list[str]) -> str:
    name = row[0] if len(row[0]) <= _LONGEST_NAME else "…" + row[0][1 - _LONGEST_NAME :]
    return _literal(f"{name}  ({' '.join(row[1:3]).strip()})")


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
    panels, labels = _render.panels(report), list(map(_label, _render.layer_rows(report)[1:]))
    places, step = range(len(labels)), len(labels) // _MOST_NAMES + 1
    heights = [2.4] * (report.curve is not None) + [1.6 + 0.19 * len(labels) / step]
    result = pyplot.figure(figsize=(3.5 + 2.8 * len(panels), sum(heights)), layout="constrained")
    grid = result.add_gridspec(len(heights), len(panels), height_ratios=heights)
    axes = [result.add_subplot(grid[-1, 0])]
    axes += [result.add_subplot(grid[-1, k], sharey=axes[0]) for k in range(1, len(panels))]
    if report.curve is not None:
        _draw_curve(result.add_subplot(grid[0, :]), report.curve)
    for axis, panel in zip(axes, panels, strict=True):
        if any(panel.dense):
            axis.barh(places, panel.dense, 0.8, color=_render.DENSE_COLOUR, label="dense")
        axis.barh(places, panel.compressed, 0.45, color=panel.colour, label="compressed")
        axis.set_title(panel.title, loc="left", fontsize=10)
        axis.xaxis.set_major_formatter(
            ticker.EngFormatter(sep="") if panel is panels[0] else "{x:g}"
        )
        axis.tick_params(labelsize=8, left=False, labelleft=axis is axes[0])
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_yticks(places[::step], labels[::step])
    axes[0].set_ylim(len(labels) - 0.4, -0.6)
    handles = axes[0].get_legend_handles_labels()
    result.legend(*handles, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    result.suptitle(_literal(_render.title(report)))
    return result
