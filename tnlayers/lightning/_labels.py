"""A batch's labels, and the loss of an output against them."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.nn.functional as F

# The last step of a model that gives probabilities; and the steps that only rearrange them.
_SQUASHES = re.compile("sigmoid|softmax|clamp", re.IGNORECASE)
_REARRANGES = re.compile(
    "squeeze|view|select|slice|reshape|clone|copy|alias|permute", re.IGNORECASE
)


def labels_in(batch: Any) -> torch.Tensor | None:
    last = batch[-1] if isinstance(batch, list | tuple) and len(batch) > 1 else None
    labels = batch.get("labels") if isinstance(batch, Mapping) else last
    return labels if isinstance(labels, torch.Tensor) else None


def scores_in(output: Any) -> Any:
    return output.get("logits", output) if isinstance(output, Mapping) else output


def _are_probabilities(scores: torch.Tensor) -> bool:
    """A fresh model's logits may lie between 0 and 1 too, so autograd is asked where it can be."""
    step = scores.grad_fn
    while step is not None and _REARRANGES.search(step.name()):
        step = step.next_functions[0][0]
    is_squashed = step is None or bool(_SQUASHES.search(step.name()))
    return is_squashed and bool(((scores >= 0) & (scores <= 1)).all())


def _fits(scores: torch.Tensor, labels: torch.Tensor, axis: int) -> bool:
    """Whether the labels are classes along this axis of the scores, or distributions over it."""
    if not labels.is_floating_point():
        return labels.shape == scores.movedim(axis, -1).shape[:-1]
    is_shaped = labels.shape == scores.shape and labels.shape[axis] > 1
    return is_shaped and bool((labels >= 0).all() and ((labels.sum(axis) - 1).abs() < 1e-2).all())


class UsualLoss:
    """Cross-entropy for classes, and else the squared error. It remembers what it has ruled out."""

    _is_soft = True
    _is_channels_first: bool | None = None

    def __init__(self) -> None:
        self._is_binary = self._has_probabilities = True

    def _class_axis(self, scores: torch.Tensor, labels: Any, ask: Callable[[], bool]) -> int:
        """1 or -1. Where the labels allow both, `ask` says whether the classes come first."""
        if scores.dim() != 3:
            return 1 if scores.dim() > 3 else -1
        fitting = [axis for axis in (-1, 1) if _fits(scores, labels, axis)]
        if len(fitting) < 2:
            return fitting[0] if fitting else -1
        if self._is_channels_first is None:
            self._is_channels_first = ask()
        return 1 if self._is_channels_first else -1

    def classes(self, scores: Any, labels: torch.Tensor, ask: Callable[[], bool]) -> int:
        if not torch.is_tensor(scores) or not scores.dim():
            return 0
        return (
            2 if scores.dim() == 1 else max(scores.shape[self._class_axis(scores, labels, ask)], 2)
        )

    def _soft(self, scores: torch.Tensor, labels: torch.Tensor) -> dict[str, torch.Tensor]:
        self._has_probabilities = self._has_probabilities and _are_probabilities(scores)
        scores, labels = scores.flatten(0, -2).float(), labels.flatten(0, -2).float()
        logits = scores.clamp_min(1e-12).log() if self._has_probabilities else scores
        correct = (logits.argmax(1) == labels.argmax(1)).float().mean()
        return {"label_loss": F.cross_entropy(logits, labels), "accuracy": correct}

    def _binary(self, scores: torch.Tensor, labels: torch.Tensor) -> dict[str, torch.Tensor]:
        self._has_probabilities = self._has_probabilities and _are_probabilities(scores)
        logits, labels = scores.flatten().float(), labels.flatten().float()
        logits = logits.logit(1e-6) if self._has_probabilities else logits
        loss = F.binary_cross_entropy_with_logits(logits, labels)
        return {"label_loss": loss, "accuracy": ((logits > 0) == labels).float().mean()}

    def __call__(
        self, scores: Any, labels: torch.Tensor, is_channels_first: Callable[[], bool] = bool
    ) -> dict[str, torch.Tensor]:
        """Empty if the labels do not fit."""
        if not isinstance(scores, torch.Tensor):
            return {}
        if scores.dim() and labels.dim() and scores.numel() == labels.numel() == len(labels):
            self._is_binary = self._is_binary and bool(((labels == 0) | (labels == 1)).all())
            if self._is_binary:
                return self._binary(scores, labels)
            return {"label_loss": F.mse_loss(scores.flatten().float(), labels.flatten().float())}
        axis = self._class_axis(scores, labels, is_channels_first)
        if labels.is_floating_point():
            if labels.shape != scores.shape:
                return {}
            self._is_soft = self._is_soft and scores.dim() > 1 and _fits(scores, labels, axis)
            if self._is_soft:
                return self._soft(scores.movedim(axis, -1), labels.movedim(axis, -1))
            return {"label_loss": F.mse_loss(scores.float(), labels.float())}
        scores = scores.movedim(axis, -1)
        if labels.shape != scores.shape[:-1]:
            return {}
        scores, labels = scores.flatten(0, -2).float(), labels.flatten().long()
        correct = (scores.argmax(1) == labels).sum() / (labels != -100).sum().clamp_min(1)
        return {"label_loss": F.cross_entropy(scores, labels), "accuracy": correct}
