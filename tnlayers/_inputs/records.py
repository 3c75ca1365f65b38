"""Records from JSON and Parquet, and the text in records of any source."""

from __future__ import annotations

import contextlib
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from tnlayers._extras import require
from tnlayers.compress import CompressionError
from tnlayers.compress._errors import brief

Say = Callable[[str], None]
Record = dict[str, Any]
# From a chat's messages, each with a `role` and a `content`, to its text; or to `None`.
ChatTemplate = Callable[[list[dict[str, str]]], str | None]

_USUAL = ("text", "content", "sentence", "body", "document", "messages", "value")
_INSTRUCTIONS = [
    "instruction",
    "prompt",
    "context",
    "input",
    "question",
    "output",
    "completion",
    "answer",
    "response",
]
TEXT_FIELDS = (*_USUAL, *_INSTRUCTIONS)
_ROLES = {"human": "user", "gpt": "assistant"}
_JUDGED = 2000  # records by which a field is judged


def _array_items(text: str) -> list[Any]:
    """The whole items of a file's first JSON array, which may be cut short."""
    decoder, items, gap = json.JSONDecoder(strict=False), [], re.compile(r"[\s,]*")
    place = text.find("[") + 1
    with contextlib.suppress(ValueError, RecursionError):
        while True:
            item, place = decoder.raw_decode(text, gap.match(text, place).end())  # type: ignore[union-attr]
            items.append(item)
    return items


def _json_lines(path: Path, text: str, is_cut: bool, say: Say) -> list[Any]:
    records, bad, lines = [], [], text.split("\n")
    for number, line in enumerate(lines[:-1] if is_cut else lines, 1):
        try:
            if line.strip(" \t[],"):
                records.append(json.loads(line.strip().rstrip(","), strict=False))
        except (ValueError, RecursionError):
            bad.append(number)
    if is_cut and len(bad) >= len(records) and (items := _array_items(text)):
        return items
    if len(bad) > len(records):
        raise CompressionError(f"{path} is not JSON Lines: line {bad[0]} is no JSON record")
    if bad:
        shown = ", ".join(map(str, bad[:20])) + ", ..." * (len(bad) > 20)
        say(f"{path}: skipped {len(bad)} lines that are not JSON: {shown}")
    return records


def json_records(path: Path, text: str, is_cut: bool, say: Say) -> list[Record]:
    """`is_cut` says that `text` is only the start of the file."""
    try:
        whole = json.loads(text, strict=False)
        values = whole if isinstance(whole, list) else [whole]
    except (ValueError, RecursionError) as error:
        try:
            values = _json_lines(path, text, is_cut, say)
        except CompressionError as other:
            raise CompressionError(f"{other}. Nor is it one JSON value: {brief(error)}") from error
    if _messages(values):  # The file is one chat.
        values = [values]
    return [value if isinstance(value, dict) else {"text": value} for value in values]


def parquet_records(path: Path, most_bytes: int) -> list[Record]:
    arrow, records, size = require("pyarrow"), [], 0
    try:
        for batch in require("pyarrow.parquet").ParquetFile(path).iter_batches(256):
            records += batch.to_pylist()
            size += batch.nbytes
            if size >= most_bytes:
                break
    except arrow.ArrowException as error:
        raise CompressionError(f"{path} cannot be read as Parquet ({brief(error)})") from error
    return records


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


def _messages(value: Any) -> list[dict[str, str]] | None:
    if not isinstance(value, list) or not all(isinstance(own, dict) for own in value):
        return None
    roles = [own.get("role", own.get("from")) for own in value]
    if not all(isinstance(role, str) for role in roles):
        return None
    # A call of a tool has no content.
    if value and not any(own.keys() & {"content", "value"} for own in value):
        return None
    contents = ("\n".join(_strings(own.get("content", own.get("value")))) for own in value)
    return [
        {"role": _ROLES.get(role, role), "content": text}
        for role, text in zip(roles, contents, strict=True)
    ]


def _letters(text: str) -> int:
    return sum(map(str.isalpha, text))


def _is_prose(cells: Sequence[str]) -> bool:
    """Ids, addresses and labels are a word or two. Some scripts write no spaces."""
    words = sum(any(map(str.isalpha, word)) for cell in cells for word in cell.split())
    unspaced = sum(c.isalpha() and ord(c) > 0xDFF for cell in cells for c in cell[:200])
    return words >= 3 * len(cells) or unspaced >= 6 * len(cells)


def _text_fields(path: Path, records: Sequence[Record], wanted: str | None, say: Say) -> set[str]:
    """The field that is asked for; else all that hold text; else the one with the most letters."""
    cells: dict[str, list[str]] = {name: [] for record in records for name in record}
    if wanted is not None:
        if found := {name for name in cells if name.strip().lower() == wanted.strip().lower()}:
            return found
        known = ", ".join(map(repr, list(cells)[:20])) or "none"
        raise CompressionError(f"{path} has no column {wanted!r}; it has {known}")
    for record in records:
        for name, value in record.items():
            if len(cells[name]) < _JUDGED and _letters(text := "\n".join(_strings(value))[:2000]):
                cells[name].append(text)
    filled = {name: own for name, own in cells.items() if own}
    chosen = [
        name
        for name, own in filled.items()
        if name.strip().lower() in TEXT_FIELDS or _is_prose(own)
    ]
    if filled and not chosen:
        chosen = [max(filled, key=lambda name: sum(map(_letters, filled[name])))]
    if len(cells) > 1 and any(name.strip().lower() not in _USUAL for name in chosen):
        say(f"{path}: reading {', '.join(map(repr, chosen))}; --column picks one column")
    return set(chosen)


def _in_reading_order(names: list[str]) -> list[str]:
    """An instruction goes before its answer, in whatever order the file has them."""
    known = [name for name in names if name.strip().lower() in _INSTRUCTIONS]
    ordered = iter(sorted(known, key=lambda name: _INSTRUCTIONS.index(name.strip().lower())))
    return [next(ordered) if name in known else name for name in names]


def texts_of(
    path: Path,
    records: Sequence[Record],
    column: str | None,
    say: Say,
    template: ChatTemplate | None,
) -> list[str]:
    """Each record's text: its fields of text in their order, and a chat as the model sees one."""
    fields, texts, counts = _text_fields(path, records, column, say), [], Counter[str]()
    for record in records:
        parts = []
        for name in _in_reading_order([name for name in record if name in fields]):
            messages = _messages(record[name])
            rendered = template(messages) if messages and template else None
            counts["plain"] += bool(messages) and rendered is None
            parts.append(rendered or "\n".join(filter(None, _strings(messages or record[name]))))
        # Some data sets add a field that joins the others.
        whole = max(parts, key=len, default="")
        texts.append(
            whole if all(part in whole for part in parts) else "\n".join(filter(None, parts))
        )
        counts["lacking"] += not parts and any(map(_letters, _strings(record)))
    if counts["plain"]:
        say(f"{path}: {counts['plain']} chats are read as plain text, with no chat template")
    if counts["lacking"]:
        say(f"{path}: skipped {counts['lacking']} records that lack the fields that are read")
    return texts
