"""The text in a file or a folder, however it was saved."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import random
import re
import unicodedata
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tnlayers._inputs.images import find_files
from tnlayers._inputs.json_files import json_records
from tnlayers._inputs.pairs import Pair, Pairing
from tnlayers._inputs.records import (
    ChatTemplate,
    Record,
    Say,
    parquet_records,
    texts_of,
)
from tnlayers._inputs.tables import table_records
from tnlayers.compress import CompressionError

MOST_BYTES = 2**24
_TABLES, _JSON = (".csv", ".tsv"), (".jsonl", ".ndjson", ".json")
_PLAIN = (".txt", ".text", ".md", ".rst")
_DOCUMENTS = (".pdf", ".docx", ".xlsx", ".xls", ".zip", ".zst")
_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _detect(raw: bytes) -> str:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    # Unmarked UTF-16 shows as zero bytes on one side of each pair.
    even, odd = raw[0:4096:2].count(0), raw[1:4096:2].count(0)
    if marked is None and max(even, odd) > 8 * min(even, odd) + min(len(raw), 4096) // 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return marked or "utf-8"


def _is_western(raw: bytes) -> bool:
    """Whether this reads as Windows-1252: a few accents and quotes, among plain letters."""
    runs = re.findall(rb"[\x80-\xff]+", raw)
    if re.search(rb"[\x00\x81\x8d\x8f\x90\x9d]", raw):
        return False
    # Other scripts, and damaged UTF-8 too, show as runs of such bytes.
    return sum(map(len, runs)) < 1.4 * len(runs)


def _decoded(path: Path, raw: bytes, encoding: str | None, say: Say) -> str:
    name = encoding or _detect(raw)
    try:
        b"a".decode(name, "ignore")  # Refuses the codecs that do not give text.
        return codecs.getincrementaldecoder(name)().decode(raw, final=len(raw) < MOST_BYTES)
    except LookupError:
        raise CompressionError(f"unknown --encoding {name!r}; try utf-8 or cp1252") from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
    line = raw.count(b"\n", 0, start) + 1
    fault = f"{path} is not {name} text (byte {raw[start]:#04x} on line {line})"
    if encoding is None and name == "utf-8" and _is_western(raw):
        say(f"{fault}, so it is read as cp1252; --encoding names another")
        return raw.decode("cp1252")
    raise CompressionError(f"{fault}; if it is text, name its encoding, as in --encoding cp1251")


def _tidy(text: str) -> str:
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return unicodedata.normalize("NFC", text.replace("\0", ""))


def _cell(text: str) -> str:
    # JSON can spell half of a surrogate pair, which no tokenizer takes.
    return _tidy(text.encode("utf-8", "ignore").decode()).strip()


def _ignore(message: str) -> None:
    pass


def _kind(path: Path) -> str:
    """The file's suffix, or for a compressed file the one before."""
    suffix = path.suffix.lower()
    return path.with_suffix("").suffix.lower() or ".txt" if suffix in _OPENERS else suffix


def _start_of(path: Path, encoding: str | None, say: Say) -> tuple[str, bool]:
    """The text at the start of a file, and whether the file goes on."""
    if _kind(path) in _DOCUMENTS:
        raise CompressionError(
            f"{path} is a {_kind(path)} file; export the text itself as .txt, .jsonl or .csv"
        )
    try:
        with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
            raw = file.read(MOST_BYTES)
    except (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
        raise CompressionError(
            f"{path} is damaged, or is no {path.suffix} file ({error})"
        ) from error
    text = _decoded(path, raw, encoding, say).rstrip("\0")
    if text.count("\0") > max(len(text) // 100, 4):  # A few are left by databases and loggers.
        raise CompressionError(
            f"{path} is not a text file; give plain text, or name its --encoding"
        )
    return _tidy(text), len(raw) == MOST_BYTES


def read_records(
    path: Path, encoding: str | None, column: str | None, say: Say
) -> list[Record] | str:
    """The records at the start of a file; or its text, if it is plain."""
    if _kind(path) == ".parquet":
        return parquet_records(path, MOST_BYTES)
    text, is_cut = _start_of(path, encoding, say)
    if _kind(path) in _TABLES:
        return table_records(path, text.rpartition("\n")[0] if is_cut else text, column, say)
    return json_records(path, text, is_cut, column, say) if _kind(path) in _JSON else text


class Text(NamedTuple):
    whole: str
    records: list[str] | None  # its parts, unless it is plain text
    pairs: Sequence[Pair] = ()

    @property
    def samples(self) -> list[str]:
        """Its records, or else its lines."""
        return self.records or [line for line in self.whole.split("\n") if line.strip()]


def text_of(
    path: Path,
    content: list[Record] | str,
    column: str | None,
    say: Say,
    template: ChatTemplate | None,
    pairing: Pairing | None = None,
) -> Text:
    records, pairs = None, list[Pair]()
    if not isinstance(content, str):
        pairs = [(_cell(a), _cell(b)) for a, b in (pairing(path, content) if pairing else ())]
        cells = texts_of(path, content, column, _ignore if pairs else say, template)
        records = list(filter(None, map(_cell, cells)))
        content = "\n".join(records)
    if not content.strip():
        raise CompressionError(f"{path} holds no text; give a file with a few pages of it")
    return Text(content.strip(), records, pairs)


def read_text(
    path: Path,
    encoding: str | None = None,
    column: str | None = None,
    say: Say = _ignore,
    template: ChatTemplate | None = None,
) -> str:
    """The text at the start of a file, with plain line ends and composed accents.

    Any guess that it makes goes to `say`.
    """
    return text_of(path, read_records(path, encoding, column, say), column, say, template).whole


def read_texts(
    folder: Path,
    encoding: str | None,
    column: str | None,
    say: Say,
    template: ChatTemplate | None,
    skipped: list[Path],
    pairing: Pairing | None = None,
) -> Text:
    """The same for the files below a folder, of which those that hold no text go to `skipped`."""
    files, texts, size, fault = find_files(folder), [], 0, "it holds no .txt, .jsonl or .csv file"
    random.Random(0).shuffle(files)
    for path in files:
        if size >= MOST_BYTES:
            break
        if _kind(path) not in (*_PLAIN, *_TABLES, *_JSON, ".parquet"):
            skipped.append(path)
            continue
        try:
            content = read_records(path, encoding, column, say)
            texts.append(text_of(path, content, column, say, template, pairing))
            size += len(texts[-1].whole)
        except (CompressionError, OSError) as error:
            skipped.append(path)
            fault = str(error)
    if not texts:
        raise CompressionError(f"the model takes text, and {folder} gave none: {fault}")
    has_records = any(text.records for text in texts)
    records = [own for text in texts for own in text.samples] if has_records else None
    pairs = [own for text in texts for own in text.pairs]
    return Text("\n\n".join(text.whole for text in texts), records, pairs)
