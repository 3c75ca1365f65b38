"""How far a model's outputs are from the dense model's: what compression and distillation lower."""

from __future__ import annotations

from typing import Any

import torch

# Scores that may or may not be logits are judged as logits, plus this much of their squared error.
SCORES_MSE_WEIGHT = 0.1
BLOCK = 2**18  # entries; the temporaries of a block stay in the cache
_ACCELERATOR_BLOCK = 2**24  # There, each block costs launches, and waits for the host.


def block_rows(matrix: torch.Tensor) -> int:
    return max((BLOCK if matrix.is_cpu else _ACCELERATOR_BLOCK) // matrix.shape[1], 1)


def output_loss(dense: torch.Tensor, other: torch.Tensor, kind: str) -> torch.Tensor:
    """The sum over rows of twice the KL divergence of logits, or of the features' squared error.

    `kind` is that of `Outputs`. What the dense model masks with minus infinity does not count.
    """
    total, step = dense.new_zeros(()), block_rows(dense)
    is_masked = dense.numel() > 0 and bool(dense.amin().isneginf())
    for a, b in zip(dense.split(step), other.split(step), strict=True):
        if kind != "features":
            gap = a.log_softmax(1) - b.log_softmax(1)
            total = (
                total
                + 2
                * (a.softmax(1) * (gap.masked_fill(a.isneginf(), 0) if is_masked else gap)).sum()
            )
        if kind != "logits":
            error = (a - b).masked_fill(a.isneginf(), 0).square().sum() / a.shape[1]
            total = total + (error if kind == "features" else SCORES_MSE_WEIGHT * error)
    return total


def _loss_gradient(dense: torch.Tensor, other: torch.Tensor, kind: str) -> torch.Tensor:
    """The gradient of `output_loss` in `other`."""
    total: Any = 0.0
    if kind != "features":
        total, step = other.softmax(1), block_rows(dense)
        for own, truth in zip(total.split(step), dense.split(step), strict=True):
            own.sub_(truth.softmax(1)).mul_(2)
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
