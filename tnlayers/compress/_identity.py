"""What a resumed run must have in common with an earlier one, to be given its results."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._errors import RejectedBatchError
from tnlayers.compress._model import Layer, TracedModel, describe_batch, named_tensors, slice_batch
from tnlayers.compress._runtime import Executor

_MOST_BATCHES = 8
_MOST_MACS = 10**9  # for one of them


def task_of(
    work: nn.Module, layers: Sequence[Layer], traced: TracedModel | None, executor: Executor
) -> tuple[Any, ...]:
    """All that a cached result depends on, but for the calibration."""
    choices = [
        (
            own.names,
            own.reason,
            [entry.name for entry in own.formats],
            repr(own.forced),
            own.calls,
            own.forced_width,
        )
        for own in layers
    ]
    task = named_tensors(work), choices, executor.random.seed
    if traced is None:
        return task
    return (
        *task,
        describe_batch(traced.timed_batch),
        behaviour_of(traced, [traced.sample], executor),
    )


def behaviour_of(model: TracedModel, batches: Sequence[Any], executor: Executor) -> list[str]:
    """Code cannot be compared, so what it computes stands for it: outputs' sizes and directions.

    They have so few digits that another machine's rounding seldom changes one.
    """

    def digits(rows: torch.Tensor) -> str:
        rows, generator = rows.nan_to_num(0, 0, 0), executor.random.generator("behaviour")
        left, right = (torch.randn(n, 2, generator=generator, device="cpu") for n in rows.shape)
        size = float(rows.norm())
        direction = (left.to(rows).T @ rows @ right.to(rows)).flatten() / (size or 1)
        return f"{size:.3g} {[round(own, 2) + 0.0 for own in direction.tolist()]}"

    def describe() -> list[str]:
        found: list[str] = []
        for batch in batches[:: -(len(batches) // _MOST_BATCHES + 1)]:
            if model.is_separable:
                batch = slice_batch(batch, 0, _MOST_MACS // max(model.macs, 1) + 1)
            executor.random.reseed("behaviour")
            with contextlib.suppress(RejectedBatchError):  # A step that needs it will say so.
                found += map(digits, model.rows(batch))
        return found

    return executor.once(describe)
