"""A report as HTML that needs no script and no other file."""

from __future__ import annotations

import math
from html import escape

from tnlayers.compress._report import _render
from tnlayers.compress._report._fields import LossCurve, ReportFields
from tnlayers.compress._report._rows import Row, each_layer, folded

HTML_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="generator" content="tnlayers">
"""
_COLUMNS = {
    **{name: _render.COLUMNS[name] for name in ("Layer", "Format", "Rank")},
    "Parameters, Time": "dense -> compressed; each layer is timed alone",
    "Share of the error": "this row's estimated part of the change in the model's output",
    "Error": _render.COLUMNS["Error"],
}
_STYLE = f"""
.tnlayers {{ font: 14px/1.45 system-ui, sans-serif }}
.tnlayers table {{ border-collapse: collapse; margin: 1em 0 }}
.tnlayers th, .tnlayers td {{ text-align: left; padding: 2px 14px 2px 0; white-space: nowrap }}
.tnlayers th {{ border-bottom: 1px solid #888; position: sticky; top: 0; background: Canvas }}
.tnlayers tr:hover td {{ background: #8882 }}
.tnlayers .warning {{ border-left: 4px solid #d69e2e; padding-left: 10px }}
.tnlayers summary {{ cursor: pointer }}
.tnlayers th, .tnlayers td.why {{ white-space: normal }}
.tnlayers .bars {{ display: inline-grid; width: clamp(30px, 4vw, 130px); margin-right: 8px;
  vertical-align: middle }}
.tnlayers .bars i {{ grid-area: 1 / 1; height: 13px; background: {_render.DENSE_COLOUR} }}
.tnlayers .bars b {{ grid-area: 1 / 1; height: 7px; margin: 3px 0; background: var(--colour) }}
"""


def _text(value: str) -> str:
    return escape(_render.printable(value))


def _table(header: list[str], rows: list[list[str]]) -> str:
    """`rows` hold finished cells."""
    lines = ["".join(f"<th>{_text(cell)}</th>" for cell in header), *map("".join, rows)]
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _bars(panel: _render.Panel) -> list[str]:
    most = max([*panel.dense, *panel.compressed, 1e-30])
    return [
        f'<td><span class="bars" style="--colour:{panel.colour}">'
        f'<i style="width:{100 * before / most:.1f}%"></i>'
        f'<b style="width:{100 * after / most:.1f}%"></b></span>{_text(label)}</td>'
        for before, after, label in zip(panel.dense, panel.compressed, panel.labels, strict=True)
    ]


def _curve(curve: LossCurve) -> str:
    points = _render.curve_points(curve)
    lowest, most = min(points[0][0], 0.9), max(loss for _, loss in points) or 1.0

    def place(kept: float, loss: float) -> tuple[float, float]:
        return round(60 + 400 * (kept - lowest) / (1 - lowest), 1), round(
            150 - 130 * loss / most, 1
        )

    def label(x: float, y: float, text: str, anchor: str = "middle") -> str:
        return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{_text(text)}</text>'

    (x, y), colour = place(*curve.result), _render.CURVE_COLOUR
    line = " ".join("{},{}".format(*place(*point)) for point in points)
    tenths = (k / 10 for k in range(math.ceil(10 * lowest), 11))
    parts = [
        '<path d="M60,15V150H465" fill="none" stroke="#888"/>',
        f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>',
        f'<circle cx="{x}" cy="{y}" r="4" fill="{colour}"/>',
        label(x + 8, y - 8, "this result", "start"),
        label(54, 154, "0", "end"),
        label(54, 24, f"{most:.2g}", "end"),
        *(label(place(kept, 0)[0], 166, f"{kept:g}") for kept in tenths),
        label(260, 185, _render.curve_axis(curve)),
    ]
    opening = '<svg role="img" width="540" height="192" font-size="12" fill="currentColor">'
    return f"<h4>{_render.CURVE_TITLE}</h4>\n{opening}{''.join(parts)}</svg>"


def _layer_table(layers: list[Row]) -> str:
    panels, rows = _render.panels(layers), []
    for row, *bars in zip(layers, *map(_bars, panels), strict=True):
        name, rank = (f"<td>{_text(cell)}</td>" for cell in (row.name, row.rank))
        form = f"<td>{_text(row.format).replace(', ', '<br>')}</td>"
        why = f'<td class="why">{_text(row.remark)}</td>'
        rows.append([name, form, rank, *bars, why])
    return _table([*_render.HEADER[:3], *(own.title for own in panels), _render.HEADER[-1]], rows)


def fragment(report: ReportFields) -> str:
    header, *totals = _render.total_rows(report)
    rows = folded(report.layers)
    columns = (f"<li><b>{name}</b>: {_text(meaning)}.</li>" for name, meaning in _COLUMNS.items())
    parts = [
        f"<style>{_STYLE}</style>",
        f"<h3>{_text(_render.title(report))}</h3>",
        f"<p><strong>{_text(_render.verdict(report))}</strong></p>",
        _table(header, [[f"<td>{_text(cell)}</td>" for cell in row] for row in totals]),
        *(f"<p>{_text(line)}</p>" for line in _render.quality(report)),
        *(
            f'<p class="warning"><strong>Warning:</strong> {_text(own)}</p>'
            for own in report.warnings
        ),
        "<h4>Layers</h4>",
        "<p>Grey bars show the dense model, and coloured ones the compressed.</p>",
        _layer_table(rows),
        f"<ul>{''.join(columns)}</ul>",
    ]
    if len(rows) < len(report.layers):
        every = _layer_table(each_layer(report.layers))
        parts.append(
            f"<details><summary>All {len(report.layers)} layers</summary>{every}</details>"
        )
    parts += [] if report.curve is None else [_curve(report.curve)]
    parts += [f"<p>{_text(note)}</p>" for note in _render.notes(report)]
    return '<div class="tnlayers">\n' + "\n".join(parts) + "\n</div>"


def page(report: ReportFields) -> str:
    text = f"""{HTML_HEAD}<meta name="viewport" content="width=device-width">
<meta name="color-scheme" content="light dark">
<title>{_text(_render.title(report))}</title>
<body style="margin:2em">
{fragment(report)}
</body>
</html>
"""
    return text.encode("ascii", "xmlcharrefreplace").decode()
