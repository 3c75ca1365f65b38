"""The last check: the result runs its whole calibration, and is the model that was fitted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import TracedModel
from tnlayers.compress._calling import Caller, intercepted
from tnlayers.compress._errors import CompressionError, RejectedBatchError, brief, own_fault
from tnlayers.compress._fitting import by_module
from tnlayers.compress._methods import StandIns
from tnlayers.compress._modules import light_copy
from tnlayers.compress._progress import track
from tnlayers.compress._rehearsal import Failure, Rehearsal, Run
from tnlayers.compress._trees import rounding_of

_MOST_COMPARED = 4  # batches
_STRAY = 2.0  # times the error that the fit is known to have


def require_finite(dense: Sequence[torch.Tensor], compressed: Sequence[torch.Tensor]) -> None:
    """Of two results of `Outputs.rows`. What the dense model masks does not count."""
    for before, after in zip(dense, compressed, strict=False):
        # The sum is finite nearly always, and then nothing more needs looking at.
        if before.shape != after.shape or after.sum().isfinite():
            continue
        if (before.isfinite() & ~after.isfinite()).any():
            raise CompressionError(
                "the compressed model's output holds NaN or infinite values; raise the budget, or "
                "compress the model in float32"
            )


def result_rows(model: TracedModel, small: Caller, batch: Any) -> list[torch.Tensor]:
    """The result's output. A `RejectedBatchError` from here is the dense model's."""
    try:
        return model.outputs.rows(small(batch), batch)
    except RejectedBatchError as error:
        model.call(batch)
        cause = error.__cause__
        what = f"the compressed model fails on a batch that the dense one takes ({brief(cause)})"
        raise own_fault(what) from cause


def _require_running(model: TracedModel, small: Caller, batch: Any) -> None:
    try:
        rows = result_rows(model, small, batch)
    except RejectedBatchError:
        return  # No step has used this batch, or that would have raised.
    if not all(bool(own.sum().isfinite()) for own in rows):
        require_finite(model.rows(batch), rows)


def _require_as_fitted(
    rehearsal: Rehearsal, small: Caller, stand_ins: StandIns, batch: Any
) -> None:
    """The fit knows the model with its stand-ins, and the result has other modules for some."""
    model = rehearsal.traced

    def rows(call: Caller) -> list[torch.Tensor]:
        rehearsal.reseed("verify")
        return model.outputs.rows(call(batch), batch)

    def error(other: list[torch.Tensor]) -> float:
        return model.outputs.distance(dense, other).relative_error

    def shapes(own: list[torch.Tensor]) -> list[torch.Size]:
        return [matrix.shape for matrix in own]

    try:
        dense = rows(model.call)
    except RejectedBatchError:
        return
    found = rows(small)
    with intercepted(by_module(stand_ins)):
        fitted = rows(model.call)
    if shapes(dense) == shapes(fitted) != shapes(found):
        raise own_fault("the compressed model's output has other shapes than the dense one's")
    limit = _STRAY * error(fitted) + rounding_of(list(rehearsal.model.parameters()))
    # A model that keeps state between its calls differs even from a fresh copy of itself.
    if error(found) > limit and error(found) > limit + _STRAY * error(
        rows(model.call.on(light_copy(rehearsal.model)))
    ):
        raise own_fault(
            f"the compressed model's output is off by {error(found):.2g}, where its fit gave "
            f"{error(fitted):.2g}"
        )


def _require_training(rehearsal: Rehearsal, result: nn.Module) -> None:
    run = Run(rehearsal, light_copy(result), is_training=True, source=result)
    for batch in rehearsal.batches_for(is_training=True):
        output = run(batch, {})
        if isinstance(output, Failure) and rehearsal.takes(batch, is_training=True):
            raise own_fault(f"the compressed model fails in training mode ({output.cause})")


def require_running(model: TracedModel, small: Caller, batches: Sequence[Any]) -> None:
    for batch in track(batches, "Checking the result"):
        _require_running(model, small, batch)


def require_as_fitted(
    rehearsal: Rehearsal, result: nn.Module, small: Caller, stand_ins: StandIns
) -> None:
    """`small` calls a light copy of `result`. Every change was rehearsed, so none should fail."""
    for batch in rehearsal.batches[:_MOST_COMPARED]:
        _require_as_fitted(rehearsal, small, stand_ins, batch)
    _require_training(rehearsal, result)
