"""Gradients through a model that may have been written for inference alone."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

from tnlayers.compress._blame import by_model, is_ours
from tnlayers.compress._calling._precision import rough_passes
from tnlayers.compress._errors import (
    NoGradientError,
    RejectedBatchError,
    brief,
    raise_if_out_of_memory,
)

_T = TypeVar("_T")

# Autograd raises these itself, with no frame of whoever gave it the wrong gradient.
_WRONG_GRADIENT = re.compile(r"Mismatch in shape|(invalid|incorrect number of) gradient")


def with_autograd(forward: Callable[[], _T]) -> _T:
    """The result of a pass that autograd records. A model may refuse that, by calling `numpy`."""
    try:
        with torch.enable_grad():
            return forward()
    except RejectedBatchError as error:
        with torch.no_grad():
            forward()  # If this fails too, autograd is not the cause.
        raise NoGradientError(brief(error.__cause__ or error)) from error


def gradients_of(
    outputs: Sequence[torch.Tensor],
    inputs: Sequence[torch.Tensor],
    given: Sequence[torch.Tensor] | None = None,
) -> Sequence[torch.Tensor | None]:
    """As `torch.autograd.grad`. A model may have overwritten what this needs, for one."""
    try:
        with rough_passes():  # No step needs more than the first digits of a gradient.
            return by_model(torch.autograd.grad, outputs, inputs, given, allow_unused=True)
    except Exception as error:
        raise_if_out_of_memory(error)
        if is_ours(error) or _WRONG_GRADIENT.search(str(error)):
            raise
        raise NoGradientError(brief(error)) from error
