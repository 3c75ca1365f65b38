"""How far a model's outputs are from the dense model's: what compression and distillation lower."""

from __future__ import annotations

import torch

# Scores that may or may not be logits are judged as logits, plus this much of their squared error.
SCORES_MSE_WEIGHT = 0.1


def output_loss(dense: torch.Tensor, other: torch.Tensor, kind: str) -> torch.Tensor:
    """The sum over rows of twice the KL divergence of logits, or of the features' squared error.

    `kind` is that of `Outputs`. What the dense model masks with minus infinity does not count.
    """
    masked, total = dense.isneginf(), dense.new_zeros(())
    if kind != "features":
        log_p, log_q = dense.log_softmax(1), other.log_softmax(1)
        total = 2 * (log_p.exp() * (log_p - log_q).masked_fill(masked, 0)).sum()
    if kind == "logits":
        return total
    error = (dense - other).masked_fill(masked, 0).square().sum() / dense.shape[1]
    return total + (error if kind == "features" else SCORES_MSE_WEIGHT * error)
