"""Records from Parquet, and the text in records of any source."""

from __future__ import annotations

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
_MEDIA = re.compile("image|audio|video|file")
_BINARY = re.compile(r"data:[\w/+.=;-]*;base64,|[A-Za-z\d+/]{256}")
_JUDGED = 2000  # records by which a field is judged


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


def _is_words(value: Any) -> bool:
    if not isinstance(value, list) or not all(isinstance(own, str) for own in value):
        return False
    return sum(" " in own.strip() for own in value) <= len(value) / 5


def strings_in(value: Any) -> Iterator[str]:
    """The text in a field, which may be a list, or a chat's messages."""
    if isinstance(value, str):
        # Base64 has letters of both cases, which a strand of DNA, say, has not.
        if not _BINARY.match(value) or value.isupper() or value.islower():
            yield value
    elif isinstance(value, dict):
        usual = [value[name] for name in _USUAL if name in value]
        is_media = _MEDIA.search(str(value.get("type")))
        for part in usual[:1] or ([] if is_media else value.values()):
            yield from strings_in(part)
    elif value and _is_words(value):
        yield " ".join(word.strip() for entry in value for word in strings_in(entry))
    elif isinstance(value, list):
        for entry in value:
            yield from strings_in(entry)


def messages_in(value: Any) -> list[dict[str, str]] | None:
    if not isinstance(value, list) or not all(isinstance(own, dict) for own in value):
        return None
    roles = [own.get("role", own.get("from")) for own in value]
    if not all(isinstance(role, str) for role in roles):
        return None
    # A call of a tool has no content.
    if value and not any(own.keys() & {"content", "value"} for own in value):
        return None
    contents = ("\n".join(strings_in(own.get("content", own.get("value")))) for own in value)
    return [
        {"role": _ROLES.get(role, role), "content": text}
        for role, text in zip(roles, contents, strict=True)
    ]


def _letters(text: str) -> int:
    return sum(map(str.isalpha, text))


def letters_in(value: Any) -> int:
    """For a long list, as estimated from some of its entries."""
    if not isinstance(value, list):
        return sum(map(_letters, strings_in(value)))
    step = len(value) // _JUDGED + 1
    return step * sum(map(letters_in, value[::step]))


def _annotations(records: Sequence[Record]) -> set[str]:
    """The fields that hold a tag for each word of another, which has more distinct words."""
    aligned: dict[tuple[int, ...], dict[str, int]] = {}
    for name in dict.fromkeys(name for record in records for name in record):
        lists = [record.get(name) or [] for record in records]
        if any(lists) and all(map(_is_words, lists)):
            words = {word for own in lists for word in own}
            aligned.setdefault(tuple(map(len, lists)), {})[name] = len(words)
    return {name for own in aligned.values() for name in sorted(own, key=lambda k: -own[k])[1:]}


def _is_prose(cells: Sequence[str]) -> bool:
    """Ids, addresses and labels are a word or two. Some scripts write no spaces."""
    words = sum(any(map(str.isalpha, word)) for cell in cells for word in cell.split())
    unspaced = sum(c.isalpha() and ord(c) > 0xDFF for cell in cells for c in cell[:200])
    return words >= 3 * len(cells) or unspaced >= 6 * len(cells)


def text_fields(path: Path, records: Sequence[Record], wanted: str | None, say: Say) -> set[str]:
    """Those that are asked for; else all that hold text; else the one with the most letters."""
    cells: dict[str, list[str]] = {name: [] for record in records for name in record}
    if wanted is not None:
        for names in ([wanted], wanted.split(",")):
            found = [
                {name for name in cells if name.strip().lower() == own.strip().lower()}
                for own in names
            ]
            if all(found):
                return set().union(*found)
        known = ", ".join(map(repr, list(cells)[:20])) or "none"
        raise CompressionError(f"{path} has no column {wanted!r}; it has {known}")
    for record in records:
        for name, value in record.items():
            if len(cells[name]) < _JUDGED and _letters(text := "\n".join(strings_in(value))[:2000]):
                cells[name].append(text)
    tags = _annotations(records[:_JUDGED])
    filled = {name: own for name, own in cells.items() if own and name not in tags}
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
    fields, texts, counts = text_fields(path, records, column, say), [], Counter[str]()
    for record in records:
        parts = []
        for name in _in_reading_order([name for name in record if name in fields]):
            messages = messages_in(record[name])
            rendered = template(messages) if messages and template else None
            counts["plain"] += bool(messages) and rendered is None
            parts.append(rendered or "\n".join(filter(None, strings_in(messages or record[name]))))
        # Some data sets add a field that joins the others.
        whole = max(parts, key=len, default="")
        texts.append(
            whole if all(part in whole for part in parts) else "\n".join(filter(None, parts))
        )
        counts["lacking"] += not parts and any(map(_letters, strings_in(record)))
    if counts["plain"]:
        say(f"{path}: {counts['plain']} chats are read as plain text, with no chat template")
    if counts["lacking"]:
        say(f"{path}: skipped {counts['lacking']} records that lack the fields that are read")
    return texts
