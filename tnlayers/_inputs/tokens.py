"""Text into windows of tokens."""

from __future__ import annotations

import textwrap
from typing import Any

import torch

from tnlayers._inputs.records import ChatTemplate
from tnlayers.compress import CompressionError

_WINDOW = 512
_PIECE = 2**14  # characters tokenized at a time
_MOST_PIECES = 128
_TOKENS_A_BATCH = 2048
_SENTENCES, _LONGEST = 16, 1000  # in a batch; characters in each


def _pieces(text: str) -> list[str]:
    """The text, or for a long one stretches from all over it, each cut before a space."""
    if len(text) <= _PIECE * _MOST_PIECES:
        return [text]
    pieces = [text[k * (len(text) // _MOST_PIECES) :][:_PIECE] for k in range(_MOST_PIECES)]
    return [p[max(p.find(" "), 0) : p.rfind(" ") if p.count(" ") > 1 else None] for p in pieces]


def window_of(model: Any) -> int:
    """The tokens in one sample."""
    return min(
        getattr(getattr(model, "config", None), "max_position_embeddings", None) or _WINDOW, _WINDOW
    )


def chat_template(tokenizer: Any) -> ChatTemplate | None:
    def render(messages: list[dict[str, str]]) -> str | None:
        try:
            return tokenizer.apply_chat_template(messages, tokenize=False)
        except Exception:  # A template may refuse some orders of the roles, in any way.
            return None

    return render if getattr(tokenizer, "chat_template", None) else None


def sentence_batches(text: str) -> list[list[str]]:
    """Each line as one text to embed; a long line, as several."""
    lines = (line for line in text.split("\n") if line.strip())
    texts = [
        part
        for line in lines
        for part in (textwrap.wrap(line, _LONGEST) if len(line) > _LONGEST else [line])
    ]
    return [texts[start : start + _SENTENCES] for start in range(0, len(texts), _SENTENCES)]


def text_batches(text: str, tokenizer: Any, model: Any) -> list[dict[str, torch.Tensor]]:
    """Windows as long as the model takes, up to 512 tokens, each with its special tokens."""

    def encode(piece: str, special: bool = False) -> list[int]:
        return tokenizer(piece, add_special_tokens=special, verbose=False)["input_ids"]

    plain, marked = encode("a"), encode("a", special=True)
    at = next((k for k in range(len(marked)) if marked[k : k + len(plain)] == plain), 0)
    prefix, suffix = marked[:at], marked[at + len(plain) :]
    ids = [token for piece in _pieces(text) for token in encode(piece)]
    if len(ids) < 2:
        raise CompressionError("the calibration text is under two tokens long; give a few pages")
    # A short text is cut in two, so that there is something to hold out.
    body = min(window_of(model), tokenizer.model_max_length) - len(prefix) - len(suffix)
    body = min(body, len(ids) // 2)
    windows = torch.tensor(
        [prefix + ids[k : k + body] + suffix for k in range(0, len(ids) - body + 1, body)]
    )
    return [{"input_ids": w} for w in windows.split(max(_TOKENS_A_BATCH // windows.shape[1], 1))]
