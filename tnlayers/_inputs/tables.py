"""The rows of a CSV or TSV file, however it was saved."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

from tnlayers._inputs.records import TEXT_FIELDS, Say

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 10
_MOST_LINES = 2000  # of one quoted cell


def _quoted_row(lines: Sequence[str], start: int, delimiter: str) -> tuple[list[str], int]:
    """The row that starts on this line, and how many lines it takes."""
    reach = range(start, min(start + _MOST_LINES, len(lines)))
    reader = csv.reader(
        (lines[k] + "\n" for k in reach), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    plain = lines[start].split(delimiter)
    try:
        row = next(reader)
    except csv.Error:
        # A quote that never closes, or that closes within its cell, is a part of the text.
        lenient = next(csv.reader([lines[start]], delimiter=delimiter, skipinitialspace=True))
        return (
            lenient if lines[start].count('"') % 2 == 0 and len(lenient) < len(plain) else plain
        ), 1
    # Tabs rarely stand in text, so a line that has all of them is a whole row.
    is_whole = delimiter == "\t" and reader.line_num > 1 and len(plain) >= len(row) > 1
    is_whole = is_whole and any(delimiter in cell for cell in row)
    return (plain, 1) if is_whole else (row, reader.line_num)


def _rows(text: str, delimiter: str) -> list[list[str]]:
    lines, rows, start = text.split("\n"), [], 0
    limit = csv.field_size_limit(len(text) + 2)
    try:
        while start < len(lines):
            row, count = lines[start].split(delimiter), 1
            if '"' in lines[start]:
                row, count = _quoted_row(lines, start, delimiter)
            rows.append([cell.strip() for cell in row])
            start += count
    finally:
        csv.field_size_limit(limit)
    return [row for row in rows if any(row)]


def _layout(text: str, known: Collection[str]) -> tuple[str, int]:
    """The delimiter that gives most rows one width, and that width."""
    best = 0.0, 1, "\x1f"  # If none does, each line is one cell.
    for delimiter in _DELIMITERS:
        rows = _rows(text, delimiter)
        widths = [len(row) for row in rows]
        width, count = Counter(reversed(widths)).most_common(1)[0] if rows else (1, 0)
        if width == 1 or count <= 0.6 * len(widths):
            continue
        # Under a header of one cell, a comma and a space are punctuation.
        is_prose = (
            text.count(f"{delimiter} ") > 0.9 * text.count(delimiter) or rows[0][0].lower() in known
        )
        has_header = any(
            len(row) > 1 and cell.lower() in known for row in rows[:_TITLE_ROWS] for cell in row
        )
        if widths[0] > 1 or has_header or not is_prose:
            best = max(best, (count / len(widths), width, delimiter))
    return best[2], best[1]


def _has_values(row: Sequence[str]) -> bool:
    return any(len(cell.split()) > 2 or cell[:1].isdigit() or cell[-2:].isdigit() for cell in row)


def _is_record(rows: Sequence[list[str]], k: int, known: Collection[str]) -> bool:
    """Whether a row that has a column's usual name is a record, under a header of other names."""
    row = rows[k]
    width = max(place for place, cell in enumerate(row) if cell) + 1
    wide = (own for own in rows[:k] if len(own) >= width and all(own[1:width]))
    if all(map(_has_values, wide)):
        return False
    named = {(place, cell) for place, cell in enumerate(row) if cell.lower() in known}
    recurs = any(own != row and named.intersection(enumerate(own)) for own in rows[k + 1 :])
    return recurs or _has_values(row)


def table_records(path: Path, text: str, column: str | None, say: Say) -> list[dict[str, str]]:
    text = re.sub(r'\A"?sep=."?\n', "", text)  # Excel's note of the delimiter
    known = (
        TEXT_FIELDS
        if column is None
        else [own.strip().lower() for own in (column, *column.split(","))]
    )
    delimiter, width = _layout(text[: 2**18], known)
    rows = _rows(text, delimiter)
    if not rows:
        return []
    top = list(enumerate(rows[:_TITLE_ROWS]))
    # A title may stand above the header.
    full = [k for k, row in top if sum(map(bool, row)) >= min(width, 2)]
    named = [k for k, row in top if any(cell.lower() in known for cell in row)]
    named = [k for k in named if not _is_record(rows, k, known)]
    start = (named or full or [0])[0]
    header, body = rows[start], rows[start + 1 :]
    if not named and any(len(cell.split()) > 4 for cell in header):
        header, body = [""] * len(header), rows[start:]
    names = [
        name if name and name not in header[:k] else f"column {k + 1}"
        for k, name in enumerate(header)
    ]
    if ragged := sum(any(row[len(header) :]) for row in body):
        say(f"{path}: {ragged} rows have more cells than the header, and may be cut short")
    return [dict(zip(names, row, strict=False)) for row in body] or [dict.fromkeys(names, "")]
