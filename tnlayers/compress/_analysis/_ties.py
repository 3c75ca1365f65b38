"""Layers that share one weight, such as an embedding and an output head, are fitted as one."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from torch import nn

from tnlayers.compress._analysis._layer import NEVER_CALLED, Layer, Reason


def _joined(members: list[Layer]) -> list[Layer]:
    idle = [member for member in members if member.reason == NEVER_CALLED]
    blocked = [member for member in members if member.reason and member not in idle]
    if blocked or idle == members:
        cause = (blocked or members)[0]
        assert cause.reason is not None
        reason = cause.reason._replace(text=f"tied to {cause.name} ({cause.reason})")
        return [member.left_dense(reason) for member in members]
    # A head needs every row of the table, padding too, so the fit is made in its terms.
    fitted = max(members, key=lambda member: (not member.rows.is_lookup, member.row_count))
    reason = Reason(f"tied to {fitted.name}")
    tied = tuple(dataclasses.replace(own, reason=reason) for own in members if own is not fitted)
    return [dataclasses.replace(fitted, reason=None, tied=tied), *tied]


def join_ties(layers: list[Layer]) -> list[Layer]:
    """Make one member of each tied group stand for all, or leave them all dense."""
    groups: dict[frozenset[int], list[Layer]] = {}
    for layer in layers:
        if layer.shared_weights is not None:
            groups.setdefault(layer.shared_weights, []).append(layer)
    joined = {layer.number: layer for members in groups.values() for layer in _joined(members)}
    return [joined.get(layer.number, layer) for layer in layers]


def fitted_as(layers: Sequence[Layer]) -> dict[Layer, Layer]:
    """For each layer, the one whose fit gives it its weight: itself, unless it is tied."""
    owners = {member: layer for layer in layers for member in layer.tied}
    return {layer: owners.get(layer, layer) for layer in layers}


def is_transposed(layer: Layer, other: Layer) -> bool:
    """Whether, of two tied layers, one applies the transpose of the other's matrix."""
    return isinstance(layer.dense, nn.Embedding) != isinstance(other.dense, nn.Embedding)
