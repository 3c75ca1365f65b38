"""Text into windows of tokens."""

from __future__ import annotations

from typing import Any

import torch

from tnlayers.compress import CompressionError

_WINDOW = 512
_PIECE = 2**14  # characters tokenized at a time
_MOST_PIECES = 128
_TOKENS_A_BATCH = 2048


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
    return [{"input_ids": w} for w in windows.split(max(_TOKENS_A_BATCH // windows.shape[1], 1))]
