"""How far a model's outputs are from the dense model's: what compression and distillation lower."""

from __future__ import annotations

from typing import Any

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


def _loss_gradient(dense: torch.Tensor, other: torch.Tensor, kind: str) -> torch.Tensor:
    """The gradient of `output_loss` in `other`."""
    total: Any = 0.0
    if kind != "features":
        total = other.softmax(1).sub_(dense.softmax(1)).mul_(2)
    if kind == "logits":
        return total
    error = (other - dense).masked_fill_(dense.isneginf(), 0).mul_(2 / dense.shape[1])
    return total + (error if kind == "features" else SCORES_MSE_WEIGHT * error)


class _OutputLoss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, dense: torch.Tensor, other: torch.Tensor, kind: str) -> torch.Tensor:
        ctx.save_for_backward(dense, other)
        ctx.kind = kind
        return output_loss(dense, other, kind)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, scale: torch.Tensor) -> tuple[Any, ...]:
        dense, other = ctx.saved_tensors
        return None, _loss_gradient(dense, other, ctx.kind).mul_(scale), None


def training_loss(dense: torch.Tensor, other: torch.Tensor, kind: str) -> torch.Tensor:
    """`output_loss`, with a gradient that costs far less than autograd's on a large vocabulary."""
    return _OutputLoss.apply(dense, other, kind)
