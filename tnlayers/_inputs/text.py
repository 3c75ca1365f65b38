"""A text file, however it was saved, into windows of tokens."""

from __future__ import annotations

import codecs
import unicodedata
from pathlib import Path
from typing import Any

import torch

from tnlayers.compress import CompressionError

MOST_BYTES = 2**24
_WINDOW = 512
_PIECE = 2**14  # characters tokenized at a time
_MOST_PIECES = 128
_TOKENS_A_BATCH = 2048
_STRUCTURED = (".csv", ".tsv", ".json", ".jsonl", ".parquet", ".pdf", ".docx", ".xlsx")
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


def read_text(path: Path, encoding: str | None = None) -> str:
    """The start of a file, up to `MOST_BYTES`, with plain line ends and composed accents."""
    if path.suffix.lower() in _STRUCTURED:
        raise CompressionError(
            f"{path} is a {path.suffix} file, whose markup would be read as text; "
            "export the text itself to a .txt file"
        )
    with path.open("rb") as file:
        raw = file.read(MOST_BYTES)
    name = encoding or _detect(raw)
    try:
        b"a".decode(name, "ignore")  # Refuses the codecs that do not give text.
        text = codecs.getincrementaldecoder(name)().decode(raw, final=len(raw) < MOST_BYTES)
    except LookupError:
        raise CompressionError(f"unknown --encoding {name!r}; try utf-8 or cp1252") from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = raw.count(b"\n", 0, start) + 1
        raise CompressionError(
            f"{path} is not {name} text (byte {raw[start]:#04x} on line {line}); if it is text, "
            "name its encoding, as in --encoding cp1252"
        ) from None
    if "\0" in text:
        raise CompressionError(
            f"{path} is not a text file; give plain text, or name its --encoding"
        )
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text.strip():
        raise CompressionError(f"{path} holds no text; give a file with a few pages of it")
    return unicodedata.normalize("NFC", text).strip()


def _pieces(text: str) -> list[str]:
    """The text, or for a long one stretches from all over it, each cut before a space."""
    if len(text) <= _PIECE * _MOST_PIECES:
        return [text]
    pieces = [text[k * (len(text) // _MOST_PIECES) :][:_PIECE] for k in range(_MOST_PIECES)]
    return [p[max(p.find(" "), 0) : p.rfind(" ") if p.count(" ") > 1 else None] for p in pieces]


def text_batches(text: str, tokenizer: Any, model: Any) -> list[dict[str, torch.Tensor]]:
    """Windows as long as the model takes, up to 512 tokens, each with its special tokens."""

    def encode(piece: str, special: bool = False) -> list[int]:
        return tokenizer(piece, add_special_tokens=special, verbose=False)["input_ids"]

    plain, marked = encode("a"), encode("a", special=True)
    at = next((k for k in range(len(marked)) if marked[k : k + len(plain)] == plain), 0)
    prefix, suffix = marked[:at], marked[at + len(plain) :]
    positions = getattr(model.config, "max_position_embeddings", None) or _WINDOW
    ids = [token for piece in _pieces(text) for token in encode(piece)]
    if len(ids) < 2:
        raise CompressionError("the calibration text is under two tokens long; give a few pages")
    # A short text is cut in two, so that there is something to hold out.
    body = min(_WINDOW, positions, tokenizer.model_max_length) - len(prefix) - len(suffix)
    body = min(body, len(ids) // 2)
    windows = torch.tensor(
        [prefix + ids[k : k + body] + suffix for k in range(0, len(ids) - body + 1, body)]
    )
    batches = [{"input_ids": w} for w in windows.split(max(_TOKENS_A_BATCH // windows.shape[1], 1))]
    if getattr(model.config, "is_encoder_decoder", False):
        start = model.config.decoder_start_token_id or 0
        for batch in batches:
            batch["decoder_input_ids"] = torch.nn.functional.pad(
                batch["input_ids"][:, :-1], (1, 0), value=start
            )
    return batches
