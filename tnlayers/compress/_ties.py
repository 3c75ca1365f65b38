"""Layers that share one weight, such as an embedding and an output head, as one unit."""

from __future__ import annotations

from typing import Any

from torch import nn

from tnlayers.compress._discover import NEVER_CALLED, Unit
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._registry import format_name, formats_of


def _lead(members: list[Unit]) -> Unit:
    # A head needs every row of the table, padding too, so the fit is made in its terms.
    return max(members, key=lambda unit: (not unit.rows.is_lookup, unit.row_count))


def _join(members: list[Unit]) -> None:
    idle = [unit for unit in members if unit.reason == NEVER_CALLED]
    blocked = next((unit for unit in members if unit.reason and unit not in idle), None)
    if blocked is not None or idle == members:
        cause = blocked or members[0]
        for unit in members:
            unit.leave(f"tied to {cause.name} ({cause.reason})", cause.by_user)
            unit.forced = None
        return
    lead: Any = _lead(members)
    entry = next((e for e in formats_of(lead.dense) if e.name == "lowrank"), None)
    forced = next((unit for unit in members if unit.forced is not None), None)
    if forced is not None and forced.forced is not None:
        if entry is None or format_name(forced.forced) != "lowrank":
            raise CompressionError(
                f"overrides gives {forced.name!r} the format {format_name(forced.forced)!r}; its "
                "weight is tied, and only 'lowrank' keeps a tie"
            )
        lead.forced = entry.layer._blank(lead.dense, forced.forced.rank)
    elif entry is None or not any(e.name == "lowrank" for e in lead.formats):
        for unit in members:
            unit.leave("its weight is tied, and only 'lowrank' keeps a tie", by_user=True)
        return
    lead.reason, lead.formats = None, [entry]
    lead.twins = [unit for unit in members if unit is not lead]
    for twin in lead.twins:
        twin.reason, twin.forced, twin.lead = f"tied to {lead.name}", None, lead


def join_ties(units: list[Unit]) -> None:
    """Make one member of each tied group stand for all, or leave them all dense."""
    groups: dict[Any, list[Unit]] = {}
    for unit in units:
        if unit.tie is not None:
            groups.setdefault(unit.tie, []).append(unit)
    for members in groups.values():
        _join(members)


def in_order_of_use(units: list[Unit]) -> list[Unit]:
    """The candidates among `units`, a tied one in the place where its weight is first used."""
    return [u for u in dict.fromkeys(unit.lead or unit for unit in units) if u.reason is None]


def is_turned(unit: Unit, lead: Unit) -> bool:
    """Whether the unit applies the transpose of the matrix that its lead applies."""
    return isinstance(unit.dense, nn.Embedding) != isinstance(lead.dense, nn.Embedding)
