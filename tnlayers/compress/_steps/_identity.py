"""What a resumed run must have in common with an earlier one, to be given its results."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch

from tnlayers.compress._analysis import FEW_TOKENS, Structure, TracedModel
from tnlayers.compress._calling import first_tokens, slice_batch
from tnlayers.compress._errors import RejectedBatchError
from tnlayers.compress._executor import Executor
from tnlayers.compress._modules import named_tensors
from tnlayers.compress._request import Job

_MOST_BATCHES = 8
_MOST_MACS = 10**9  # for one of them


def identify_task(
    job: Job, structure: Structure, executor: Executor, seen: Callable[[], Any] = tuple
) -> None:
    """Tie all cached results to the model, its selected layers, and what else was `seen` of it."""

    def task() -> Any:
        layers = [
            (own.names, own.reason, own.calls, repr(structure.allowed[own.name]))
            for own in structure.layers
        ]
        return named_tensors(structure.work), layers, executor.random.seed, seen()

    request = job.request
    settings = (
        repr(request.asked),
        request.effort,
        request.runtime,
        request.multiple_of,
        job.new_tokens,
        request.stock,
        request.distill_steps,
        request.max_memory,
    )
    executor.identify(task, settings)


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
            if model.is_causal:
                batch = first_tokens(batch, FEW_TOKENS)
            executor.random.reseed("behaviour")
            with contextlib.suppress(RejectedBatchError):  # A step that needs it will say so.
                found += map(digits, model.rows(batch))
        return found

    return executor.once(describe)
