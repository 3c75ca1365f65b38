"""How much memory the statistics take, and so in how many passes they are gathered."""

from __future__ import annotations

from collections.abc import Sequence

from tnlayers.compress._analysis import Layer, by_input
from tnlayers.compress._errors import CompressionError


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


def plan_passes(layers: Sequence[Layer], limit: float) -> list[list[list[Layer]]]:
    """For each pass over the calibration, groups of layers whose moments take `limit` bytes."""
    passes: list[list[list[Layer]]] = []
    left = 0.0
    for group in _groups(layers):
        if _bytes_of(group) > left:
            passes.append([])
            left = limit
        passes[-1].append(group)
        left -= _bytes_of(group)
    return passes
