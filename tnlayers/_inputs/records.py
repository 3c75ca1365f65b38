"""The text inside a table or a file of JSON records."""

from __future__ import annotations

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from tnlayers.compress import CompressionError

Say = Callable[[str], None]

_USUAL = ("text", "content", "sentence", "body", "document", "messages", "value")
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 10


def _letters(text: str) -> int:
    return sum(map(str.isalpha, text))


def _pick(path: Path, columns: Mapping[str, list[str]], wanted: str | None, say: Say) -> list[str]:
    """The column that is asked for; else one named as text usually is; else the wordiest."""
    names = {name.strip().lower(): name for name in reversed(list(columns))}
    if wanted is not None:
        if wanted.strip().lower() not in names:
            known = ", ".join(map(repr, list(columns)[:20])) or "none"
            raise CompressionError(f"{path} has no column {wanted!r}; it has {known}")
        return columns[names[wanted.strip().lower()]]
    sizes = {name: sum(map(_letters, cells[:2000])) for name, cells in columns.items()}
    if not any(sizes.values()):
        return []
    name = max(sizes, key=sizes.__getitem__)
    usual = (names[n] for n in _USUAL if n in names and 4 * sizes[names[n]] >= sizes[name])
    chosen = next(usual, None)
    if chosen is None and len(columns) > 1:
        say(f"{path}: reading {name!r}, which holds the most text; --column picks another")
    return columns[chosen or name]


def _rows(path: Path, text: str, delimiter: str) -> list[list[str]]:
    limit = csv.field_size_limit(max(len(text), 1))
    try:
        rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        return [row for row in ([cell.strip() for cell in row] for row in rows) if any(row)]
    except csv.Error as error:
        raise CompressionError(f"{path} cannot be read as a table ({error})") from error
    finally:
        csv.field_size_limit(limit)


def _layout(path: Path, text: str) -> tuple[str, int]:
    """The delimiter that gives most rows one width, and that width."""
    best = 0.0, 1, "\x1f"  # If none does, each line is one cell.
    for delimiter in _DELIMITERS:
        widths = [len(row) for row in _rows(path, text[: 2**18], delimiter)]
        if widths:
            width, count = Counter(reversed(widths)).most_common(1)[0]
            if width > 1 and count > 0.6 * len(widths):
                best = max(best, (count / len(widths), width, delimiter))
    return best[2], best[1]


def from_table(path: Path, text: str, column: str | None, say: Say) -> list[str]:
    text = re.sub(r'\A"?sep=."?\n', "", text)  # Excel's note of the delimiter
    delimiter, width = _layout(path, text)
    rows, known = (
        _rows(path, text, delimiter),
        _USUAL if column is None else [column.strip().lower()],
    )
    top = list(enumerate(rows[:_TITLE_ROWS]))
    # A title may stand above the header.
    full = [k for k, row in top if sum(map(bool, row)) >= min(width, 2)]
    named = [k for k, row in top if any(cell.lower() in known for cell in row)]
    start = (named or full or [0])[0]
    if not rows:
        return []
    header, body = rows[start], rows[start + 1 :]
    if not named and any(len(cell.split()) > 4 for cell in header):
        header, body = [""] * len(header), rows[start:]
    columns: dict[str, list[str]] = {}
    for k, name in enumerate(header):
        name = name if name and name not in columns else f"column {k + 1}"
        columns[name] = [row[k] for row in body if k < len(row)]
    is_ragged = [row for row in body if any(row[len(header) :])]
    if is_ragged:
        say(f"{path}: {len(is_ragged)} rows have more cells than the header, and may be cut short")
    return _pick(path, columns, column, say)


def _strings(value: Any) -> Iterator[str]:
    """The text in a field, which may be a list, or a chat's messages."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        usual = [value[name] for name in _USUAL if name in value]
        yield from _strings(usual[:1] or list(value.values()))
    elif isinstance(value, list):
        for entry in value:
            yield from _strings(entry)


def _parsed(path: Path, text: str, say: Say) -> list[Any]:
    try:
        whole = json.loads(text, strict=False)
        return whole if isinstance(whole, list) else [whole]
    except (ValueError, RecursionError):
        records, bad = [], []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if line.strip(" \t[],"):
                records.append(json.loads(line.strip().rstrip(","), strict=False))
        except (ValueError, RecursionError):
            bad.append(number)
    if len(bad) > len(records):
        raise CompressionError(f"{path} is not JSON Lines: line {bad[0]} is no JSON record")
    if bad:
        shown = ", ".join(map(str, bad[:20])) + ", ..." * (len(bad) > 20)
        say(f"{path}: skipped {len(bad)} lines that are not JSON: {shown}")
    return records


def from_json(path: Path, text: str, column: str | None, say: Say) -> list[str]:
    columns: dict[str, list[str]] = {}
    for record in _parsed(path, text, say):
        for name, value in (record if isinstance(record, dict) else {"text": record}).items():
            columns.setdefault(name, []).append("\n".join(_strings(value)))
    return _pick(path, columns, column, say)
