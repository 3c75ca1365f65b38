"""Layers that share one weight, such as an embedding and an output head, are fitted as one."""

from __future__ import annotations

import dataclasses

from torch import nn

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._model._layer import NEVER_CALLED, Layer
from tnlayers.compress._model._registry import format_name, formats_of

_KEEP_TIES = ("lowrank", "skeleton")
_WHY_NOT = "its weight is tied, and only 'lowrank' and 'skeleton' keep a tie"


def _all_dense(members: list[Layer], reason: str, by_user: bool) -> list[Layer]:
    return [dataclasses.replace(m.left_dense(reason, by_user), forced=None) for m in members]


def _joined(members: list[Layer]) -> list[Layer]:
    idle = [member for member in members if member.reason == NEVER_CALLED]
    blocked = [member for member in members if member.reason and member not in idle]
    if blocked or idle == members:
        cause = (blocked or members)[0]
        return _all_dense(members, f"tied to {cause.name} ({cause.reason})", cause.by_user)

    # A head needs every row of the table, padding too, so the fit is made in its terms.
    fitted = max(members, key=lambda member: (not member.rows.is_lookup, member.row_count))
    tying = {entry.name: entry for entry in formats_of(fitted.dense) if entry.name in _KEEP_TIES}
    formats = tuple(entry for entry in tying.values() if entry in fitted.formats)
    overrides = [(member.name, member.forced) for member in members if member.forced is not None]
    forced = None
    if overrides:
        name, template = overrides[0]
        if format_name(template) not in tying:
            raise CompressionError(
                f"overrides gives {name!r} the format {format_name(template)!r}; {_WHY_NOT}"
            )
        forced = tying[format_name(template)].layer._template(fitted.dense, template.rank)
    elif not formats:
        return _all_dense(members, _WHY_NOT, by_user=True)

    reason = f"tied to {fitted.name}"
    tied = tuple(
        dataclasses.replace(member, reason=reason, forced=None, tied_to=fitted.name)
        for member in members
        if member is not fitted
    )
    fitted = dataclasses.replace(fitted, reason=None, formats=formats, forced=forced, tied=tied)
    return [fitted, *tied]


def join_ties(layers: list[Layer]) -> list[Layer]:
    """Make one member of each tied group stand for all, or leave them all dense."""
    groups: dict[frozenset[int], list[Layer]] = {}
    for layer in layers:
        if layer.shared_weights is not None:
            groups.setdefault(layer.shared_weights, []).append(layer)
    joined = {layer.number: layer for members in groups.values() for layer in _joined(members)}
    return [joined.get(layer.number, layer) for layer in layers]


def in_order_of_use(layers: list[Layer]) -> list[Layer]:
    """The layers that may be replaced, a tied one in the place where its weight is first used."""
    by_name = {layer.name: layer for layer in layers}
    fitted = dict.fromkeys(by_name[layer.tied_to or layer.name] for layer in layers)
    return [layer for layer in fitted if layer.reason is None]


def is_transposed(layer: Layer, other: Layer) -> bool:
    """Whether, of two tied layers, one applies the transpose of the other's matrix."""
    return isinstance(layer.dense, nn.Embedding) != isinstance(other.dense, nn.Embedding)
