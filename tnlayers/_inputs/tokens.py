"""Text into batches of tokens: windows of running text, or one sample for each record."""

from __future__ import annotations

import random
import textwrap
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from tnlayers._inputs.pairs import Pair
from tnlayers._inputs.records import ChatTemplate
from tnlayers.compress import CompressionError
from tnlayers.compress._calling import Caller
from tnlayers.compress._errors import RejectedBatchError
from tnlayers.compress._libraries import is_sentence_model

_WINDOW = 512
_PIECE = 2**14  # characters tokenized at a time
_MOST_PIECES = 128
_TOKENS_A_BATCH = 2048
_MOST_RECORDS, _MOST_TOKENS = 2**13, 2**19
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


def sentence_batches(records: Sequence[str]) -> list[list[str]]:
    """Each record as one text to embed; a long one, as several."""
    texts = [
        part
        for own in records
        for part in (textwrap.wrap(own, _LONGEST) if len(own) > _LONGEST else [own])
    ]
    return [texts[start : start + _SENTENCES] for start in range(0, len(texts), _SENTENCES)]


def _encode(tokenizer: Any, text: str, special: bool = False) -> list[int]:
    return tokenizer(text, add_special_tokens=special, verbose=False)["input_ids"]


def _frame(tokenizer: Any, model: Any) -> tuple[list[int], list[int], int]:
    """The special tokens before and after a sample, and how many others it may have."""
    plain, marked = _encode(tokenizer, "a"), _encode(tokenizer, "a", special=True)
    at = next((k for k in range(len(marked)) if marked[k : k + len(plain)] == plain), 0)
    prefix, suffix = marked[:at], marked[at + len(plain) :]
    room = min(window_of(model), tokenizer.model_max_length)
    return prefix, suffix, room - len(prefix) - len(suffix)


def text_batches(text: str, tokenizer: Any, model: Any) -> list[dict[str, torch.Tensor]]:
    """Windows as long as the model takes, up to 512 tokens, each with its special tokens."""
    prefix, suffix, body = _frame(tokenizer, model)
    ids = [token for piece in _pieces(text) for token in _encode(tokenizer, piece)]
    if len(ids) < 2:
        raise CompressionError("the calibration text is under two tokens long; give a few pages")
    # A short text is cut in two, so that there is something to hold out.
    body = min(body, len(ids) // 2)
    windows = torch.tensor(
        [prefix + ids[k : k + body] + suffix for k in range(0, len(ids) - body + 1, body)]
    )
    return [{"input_ids": w} for w in windows.split(max(_TOKENS_A_BATCH // windows.shape[1], 1))]


@torch.no_grad()
def predicts_once(model: Any, tokenizer: Any) -> bool:
    """Whether it gives one answer for a whole text, as a classifier does."""
    prefix, suffix, _ = _frame(tokenizer, model)
    ids = torch.tensor([prefix + _encode(tokenizer, "a b") + suffix])
    try:
        output = Caller(model)({"input_ids": ids})
    except RejectedBatchError:
        return False  # It needs more than a text, such as its decoder's input.
    logits = getattr(output, "logits", None)
    return logits is not None and logits.dim() == 2


def record_batches(
    records: Sequence[str], tokenizer: Any, model: Any
) -> list[dict[str, torch.Tensor]]:
    """Each record as one sample, padded; one that is longer than the model takes, as several."""
    prefix, suffix, body = _frame(tokenizer, model)
    records = list(records)
    random.Random(0).shuffle(records)  # A file is often sorted by its labels.
    rows: list[torch.Tensor] = []
    tokens = 0
    for record in records:
        if len(rows) >= _MOST_RECORDS or tokens >= _MOST_TOKENS:
            break
        ids = [token for piece in _pieces(record) for token in _encode(tokenizer, piece)]
        rows += [
            torch.tensor(prefix + ids[k : k + body] + suffix) for k in range(0, len(ids), body)
        ]
        tokens += len(ids)
    if not rows:
        raise CompressionError("the calibration's records hold no tokens; give a few hundred texts")
    # A classifier on a decoder finds its last token by the config's padding, and needs one.
    pad = getattr(model.config, "pad_token_id", None)
    size = 1 if pad is None else max(min(_TOKENS_A_BATCH // max(map(len, rows)), _SENTENCES), 1)

    def padded(own: list[torch.Tensor], value: int) -> torch.Tensor:
        return nn.utils.rnn.pad_sequence(own, batch_first=True, padding_value=value)

    return [
        {
            "input_ids": padded(own, pad or 0),
            "attention_mask": padded(list(map(torch.ones_like, own)), 0),
        }
        for own in (rows[start : start + size] for start in range(0, len(rows), size))
    ]


def pair_batches(pairs: Sequence[Pair], tokenizer: Any, model: Any) -> list[Any]:
    """Each pair as one sample, with its separator and its segment ids, and cut to fit."""
    pairs = random.Random(0).sample(list(pairs), min(len(pairs), _MOST_RECORDS))
    is_own = is_sentence_model(model)
    size = _SENTENCES if is_own or getattr(model.config, "pad_token_id", None) is not None else 1
    batches = [pairs[start : start + size] for start in range(0, len(pairs), size)]
    if is_own:
        return batches
    most = min(window_of(model), tokenizer.model_max_length)
    options = {"padding": size > 1, "truncation": True, "max_length": most, "return_tensors": "pt"}
    return [dict(tokenizer(*map(list, zip(*own, strict=True)), **options)) for own in batches]
