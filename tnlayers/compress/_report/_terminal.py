"""A report in a terminal: the verdict, the warnings, and then the layers."""

from __future__ import annotations

import io
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass

from rich import box
from rich.console import Console, ConsoleOptions, Group, RichCast
from rich.table import Table
from rich.text import Text

from tnlayers.compress._report import _render
from tnlayers.compress._report._fields import ReportFields
from tnlayers.compress._report._render import printable
from tnlayers.compress._report._rows import folded

_WIDE = 100  # characters, below which the MACs give way to the names
_LEAST_NAME, _REMARK = 16, 14


def table_of(rows: list[list[str]], numbers: range) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for k, header in enumerate(rows[0]):
        justify = "right" if k in numbers else "left"
        table.add_column(header, justify=justify, no_wrap=k < numbers.stop, overflow="fold")  # type: ignore[arg-type]
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    return table


def _wrapped(name: str, width: int) -> str:
    """Broken after its dots; between them only if that part fills a whole line."""
    lines = [""]
    for word in re.findall(rf"[^.]{{1,{width - 1}}}\.?|\.", name):
        if len(lines[-1] + word) > width:
            lines.append("")
        lines[-1] += word
    return "\n".join(lines)


@dataclass
class _LayerTable:
    rows: list[list[str]]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Table]:
        rows = [[printable(cell) for cell in row] for row in self.rows]
        if options.max_width < _WIDE:
            rows = [row[:4] + row[5:] for row in rows]
        for row in rows:
            row[1] = row[1].replace(", ", "\n")
        middle = list(zip(*rows, strict=True))[1:-1]
        taken = sum(
            2 + max(len(line) for cell in own for line in cell.split("\n")) for own in middle
        )
        width = max(options.max_width - taken - _REMARK - 2, _LEAST_NAME)
        rows = [[_wrapped(row[0], width), *row[1:]] for row in rows]
        yield table_of(rows, range(2, len(rows[0]) - 1))


def terminal(report: ReportFields) -> Group:
    totals = [[printable(cell) for cell in row] for row in _render.total_rows(report)]
    warnings = [Text(f"Warning: {printable(own)}", style="yellow") for own in report.warnings]
    return Group(
        Text(printable(_render.title(report)), style="bold"),
        Text(_render.verdict(report), style="bold"),
        "",
        table_of(totals, range(1, 4)),
        "",
        *(Text(printable(line)) for line in _render.quality(report)),
        *([Text(), *warnings] if warnings else []),
        "",
        _LayerTable([_render.HEADER, *map(_render.cells, folded(report.layers))]),
        "",
        *(Text(f"{name}: {meaning}.", style="dim") for name, meaning in _render.COLUMNS.items()),
        "",
        *(Text(printable(note)) for note in _render.notes(report)),
    )


def as_text(report: RichCast) -> str:
    text = io.StringIO()
    width = min(max(Console(force_jupyter=False).width, 100), 160)
    Console(file=text, width=width, color_system=None, force_jupyter=False).print(report)
    lines = text.getvalue().replace("─", "-").splitlines()
    # A redirected console on Windows cannot write every name.
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "\n".join(map(str.rstrip, lines)).encode(encoding, "backslashreplace").decode(encoding)
