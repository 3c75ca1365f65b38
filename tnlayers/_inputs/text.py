"""The text in a file or a folder, however it was saved."""

from __future__ import annotations

import codecs
import random
import re
import unicodedata
from pathlib import Path

from tnlayers._inputs.images import find_files
from tnlayers._inputs.records import Say, from_json, from_table
from tnlayers.compress import CompressionError

MOST_BYTES = 2**24
_READERS = {".csv": from_table, ".tsv": from_table} | dict.fromkeys(
    (".jsonl", ".ndjson", ".json"), from_json
)
_PLAIN = (".txt", ".text", ".md", ".rst")
_PACKED = (".parquet", ".pdf", ".docx", ".xlsx", ".xls", ".gz", ".zip")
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
    return unicodedata.normalize("NFC", text)


def _ignore(message: str) -> None:
    pass


def read_text(
    path: Path, encoding: str | None = None, column: str | None = None, say: Say = _ignore
) -> str:
    """The text at the start of a file, with plain line ends and composed accents.

    Of a table or of JSON records it takes one `column`. Any guess that it makes goes to `say`.
    """
    if path.suffix.lower() in _PACKED:
        raise CompressionError(
            f"{path} is a {path.suffix} file; export the text itself as .txt, .jsonl or .csv"
        )
    with path.open("rb") as file:
        raw = file.read(MOST_BYTES)
    text, reader = _tidy(_decoded(path, raw, encoding, say)), _READERS.get(path.suffix.lower())
    if "\0" in text:
        raise CompressionError(
            f"{path} is not a text file; give plain text, or name its --encoding"
        )
    if reader is not None:
        text = text.rpartition("\n")[0] if len(raw) == MOST_BYTES else text
        # JSON can spell half of a surrogate pair, which no tokenizer takes.
        cells = (c.encode("utf-8", "ignore").decode() for c in reader(path, text, column, say))
        text = "\n".join(filter(None, (_tidy(cell).strip() for cell in cells)))
    if not text.strip():
        raise CompressionError(f"{path} holds no text; give a file with a few pages of it")
    return text.strip()


def read_texts(
    folder: Path, encoding: str | None, column: str | None, say: Say, skipped: list[Path]
) -> str:
    """The same for the files below a folder, of which those that hold no text go to `skipped`."""
    files, texts, size, fault = find_files(folder), [], 0, "it holds no .txt, .jsonl or .csv file"
    random.Random(0).shuffle(files)
    for path in files:
        if size >= MOST_BYTES:
            break
        if path.suffix.lower() not in (*_PLAIN, *_READERS):
            skipped.append(path)
            continue
        try:
            texts.append(read_text(path, encoding, column, say))
            size += len(texts[-1])
        except (CompressionError, OSError) as error:
            skipped.append(path)
            fault = str(error)
    if not texts:
        raise CompressionError(f"the model takes text, and {folder} gave none: {fault}")
    return "\n\n".join(texts)
