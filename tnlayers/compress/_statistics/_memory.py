"""How much memory the statistics take, and so in how many passes they are gathered."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._model import Layer, by_input
from tnlayers.compress._runtime import Executor, free_bytes


def _bytes_of(group: list[Layer]) -> int:
    """The bytes of the moments of layers that share their input."""
    entries = group[0].rows.input_entries + sum(layer.rows.output_entries for layer in group)
    return entries * max(group[0].dense.weight.element_size(), 4)


def _groups(layers: Sequence[Layer]) -> list[list[Layer]]:
    members = (member for layer in layers for member in (layer, *layer.tied))
    return by_input(member for member in members if member.calls)


def require_memory(layers: Sequence[Layer], max_memory: int | None) -> None:
    largest = max(_groups(layers), key=_bytes_of, default=None)
    if max_memory is not None and largest is not None and _bytes_of(largest) > max_memory:
        raise CompressionError(
            f"max_memory={max_memory:,} is too little: the statistics of {largest[0].name!r} alone "
            f"take {_bytes_of(largest):,} bytes. Allow that much, or exclude that layer"
        )


def plan_passes(
    layers: Sequence[Layer], max_memory: int | None, executor: Executor
) -> list[list[list[Layer]]]:
    """For each pass over the calibration, the groups of layers that it observes."""
    limit = max_memory or executor.once(lambda: free_bytes(executor.device)) / 4
    if max_memory and executor.device.type != "cpu":
        limit /= 2  # The model's activations and weights have to pass through too.
    passes: list[list[list[Layer]]] = []
    left = 0.0
    for group in _groups(layers):
        if _bytes_of(group) > left:
            passes.append([])
            left = limit
        passes[-1].append(group)
        left -= _bytes_of(group)
    # What is stashed in main memory competes there with the next pass.
    competes = len(passes) > 1 and executor.device.type == "cpu"
    executor.limit_stash(0 if competes else max_memory or free_bytes(torch.device("cpu")) / 4)
    return passes
