"""What the report says of a causal language model: its perplexity, and its loss on other text."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F

from tnlayers.compress._calling import Distance
from tnlayers.compress._trees import tensors_in

# Broader text is "much worse" at this many times the divergence, if that is large in itself.
_MUCH_WORSE, _LARGE_DIVERGENCE = 2.0, 0.1


class LogLoss(NamedTuple):
    """The summed negative log-likelihoods of so many tokens."""

    dense: float = 0.0
    compressed: float = 0.0
    tokens: int = 0


def add_log_loss(
    total: LogLoss, batch: Any, dense: torch.Tensor, compressed: torch.Tensor
) -> LogLoss:
    """`dense` and `compressed` are the logits of the batch's tokens, without those of padding."""
    ids = batch.get("input_ids") if isinstance(batch, Mapping) else next(tensors_in(batch))
    if ids is None or ids.dim() != 2:
        return total
    is_token = torch.ones_like(ids, dtype=torch.bool)
    if isinstance(batch, Mapping) and batch.get("attention_mask") is not None:
        is_token = batch["attention_mask"] != 0
    if is_token.shape != ids.shape or int(is_token.sum()) != len(dense):
        return total
    following = F.pad(ids.long().masked_fill(~is_token, -100)[:, 1:], (0, 1), value=-100)
    # A model may read special tokens that it never predicts.
    targets = following.masked_fill(following >= dense.shape[1], -100)[is_token].to(dense.device)

    def log_loss(logits: torch.Tensor) -> float:
        blocks = zip(logits.split(16), targets.split(16), strict=True)
        return sum(float(F.cross_entropy(own, aim, reduction="sum")) for own, aim in blocks)

    return LogLoss(
        total.dense + log_loss(dense),
        total.compressed + log_loss(compressed),
        total.tokens + int((targets != -100).sum()),
    )


def language_record(log_loss: LogLoss, held_out: Distance, broad: Distance) -> dict[str, Any]:
    """As `Report.language` describes it."""

    def perplexity(total: float) -> float | None:
        return math.exp(min(total / log_loss.tokens, 700)) if log_loss.tokens else None

    def divergence(distance: Distance) -> float | None:
        return distance.loss / (2 * distance.rows) if distance.rows else None

    return {
        "perplexity_before": perplexity(log_loss.dense),
        "perplexity_after": perplexity(log_loss.compressed),
        "divergence": divergence(held_out),
        "broad_divergence": divergence(broad),
    }


def language_warnings(record: Mapping[str, Any] | None) -> list[str]:
    near, broad = (record["divergence"], record["broad_divergence"]) if record else (None, None)
    if near is None or broad is None or broad < max(_MUCH_WORSE * near, _LARGE_DIVERGENCE):
        return []
    return [
        f"On text unlike the calibration the model moved {broad / max(near, 1e-9):.1f} times as "
        f"far: expect about {math.expm1(min(broad, 700)):.0%} more perplexity there. If it is to "
        "serve other kinds of text, add those to the calibration."
    ]
