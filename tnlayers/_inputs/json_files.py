"""The records of a JSON or JSON Lines file, however they are wrapped, and wherever it was cut."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tnlayers._inputs.records import Record, Say, letters_in, messages_in
from tnlayers.compress import CompressionError
from tnlayers.compress._errors import brief

_GAP = re.compile(r"[\s,:]*")
_DECODER = json.JSONDecoder(strict=False)
_MOST_WRAPPERS = 6


def _opening(text: str, start: int, depth: int = 0) -> tuple[Any, int]:
    """What is whole of an array or an object that is cut short, and where that ends."""
    items, place = list[Any](), start + 1
    is_object = text[start] == "{"
    while True:
        place = _GAP.match(text, place).end()  # type: ignore[union-attr]
        try:
            item, place = _DECODER.raw_decode(text, place)
        except (ValueError, RecursionError):
            break
        items.append(item)
    is_wrapper = len(items) % 2 == 1 if is_object else not items
    if is_wrapper and depth < _MOST_WRAPPERS and text[place : place + 1] in ("[", "{"):
        item, place = _opening(text, place, depth + 1)
        items.append(item)
    return dict(zip(map(str, items[::2]), items[1::2], strict=False)) if is_object else items, place


def _json_lines(path: Path, text: str, is_cut: bool, say: Say) -> list[Any]:
    records, bad, lines = [], [], text.split("\n")
    for number, line in enumerate(lines[:-1] if is_cut else lines, 1):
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


def _lists(whole: Record, depth: int = 0) -> Iterator[tuple[Record, str]]:
    """Each list among an object's values, as the object that holds it, and its name there."""
    for name, value in whole.items():
        if isinstance(value, list):
            yield whole, name
        elif isinstance(value, dict) and depth < _MOST_WRAPPERS:
            yield from _lists(value, depth + 1)


def _unwrapped(whole: Record, column: str | None) -> list[Any]:
    """The list that holds most of an object's text; or else the object, as one record."""
    sizes = [(letters_in(holder[name]), holder, name) for holder, name in _lists(whole)]
    size, holder, name = max(sizes, key=lambda own: own[0], default=(0, {}, ""))
    if 2 * size <= letters_in(list(whole.values())) or messages_in(holder[name]):
        return [whole]
    values = holder[name]
    if all(isinstance(own, dict) for own in values):
        is_asked_for = column in whole and not any(column in own for own in values)
        return [whole] if is_asked_for else values
    if not any(" " in own for own in values if isinstance(own, str)):
        return [whole]  # It is one sentence, as a list of its words.
    columns = {k: own for k, own in holder.items() if isinstance(own, list)}
    columns = {k: own for k, own in columns.items() if len(own) == len(values)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _values(path: Path, text: str, is_cut: bool, say: Say) -> list[Any]:
    try:
        whole = json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        start, end = len(text) - len(text.lstrip()), 0
        if is_cut and text[start : start + 1] in ("[", "{"):
            whole, end = _opening(text, start)
        if end <= len(text) / 2:
            try:
                return _json_lines(path, text, is_cut, say)
            except CompressionError as other:
                message = f"{other}. Nor is it one JSON value: {brief(error)}"
                raise CompressionError(message) from error
    return whole if isinstance(whole, list) else [whole]


def json_records(path: Path, text: str, is_cut: bool, column: str | None, say: Say) -> list[Record]:
    """`is_cut` says that `text` is only the start of the file."""
    values = _values(path, text, is_cut, say)
    if len(values) == 1 and isinstance(values[0], dict):
        values = _unwrapped(values[0], column)
    if messages_in(values):  # The file is one chat.
        values = [values]
    return [value if isinstance(value, dict) else {"text": value} for value in values]
