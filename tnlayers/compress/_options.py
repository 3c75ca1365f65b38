"""The ways in which one unit can be stored, and what each takes."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from tnlayers.compress._discover import Unit
from tnlayers.core._fit import first_true
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._lowrank import LowRank
from tnlayers.nn._ranks import size

# A layer that saves less than this is slower than the dense one, for next to nothing.
_LEAST_SAVING = 0.04
_ALIGNMENT = 8
_BATCH = 32


@dataclass(frozen=True)
class Option:
    """`blank` is a layer without values, or `None` for the layer as it is."""

    blank: FactorizedLayer | None
    params: int
    macs: int
    level: int = 0
    latency: int = 0  # nanoseconds, where they were measured
    is_slow: bool = False  # By its shapes, it is expected to lose time though it may save MACs.

    @classmethod
    def of(cls, unit: Unit, blank: FactorizedLayer | None, level: int = 0) -> Option:
        members = unit.spread(blank).items()
        macs = {member: member.macs(own) for member, own in members}
        latency = sum(member.nanoseconds(own) for member, own in members)
        is_slow = False
        if blank is not None and not unit.rows.is_lookup:
            overhead = sum(blank._overhead((_BATCH, *shape)) for shape, _ in unit.calls) // _BATCH
            is_slow = macs[unit] + overhead > unit.macs()
        return cls(blank, size(blank or unit.module), sum(macs.values()), level, latency, is_slow)

    @property
    def name(self) -> str:
        return f"{type(self.blank).__name__}-{self.level}"

    @property
    def is_aligned(self) -> bool:
        """Whether the rank suits vector units; below 8, a power of two does."""
        return self.level % _ALIGNMENT == 0 or self.level in (1, 2, 4)

    @property
    def is_nested(self) -> bool:
        """Whether one fit gives every rank of its format."""
        return isinstance(self.blank, LowRank)


def ladder(unit: Unit, layer: type[FactorizedLayer]) -> list[Option]:
    """The ranks at which this format is smaller than the layer as it is, in rising order."""
    lowest = layer._blank(unit.dense, 1)

    @functools.cache
    def option(level: int) -> Option:
        return Option.of(unit, layer._blank(unit.dense, lowest._rank_at(level)), level)

    limit = size(unit.module) - _LEAST_SAVING * min(unit.dense.weight.numel(), size(unit.module))
    over = first_true(lambda level: option(level).params > limit, lowest._max_level())
    most = lowest._max_level() if over is None else over - 1
    # Every rank of a small layer, since one step there is a large part of a small model.
    step = _ALIGNMENT * max(most // (_ALIGNMENT * 64), 1)
    levels = [
        k for k in range(1, most + 1) if most <= 400 or k % step == 0 or k in (1, 2, 4, 8, 16)
    ]
    return [option(level) for level in levels]


def saving(unit: Unit, ladders: list[list[Option]], resource: str) -> list[list[Option]]:
    """Of each ladder, the options that save some of this resource; and no empty ladder."""
    if resource != "params":  # A ladder holds nothing else.
        limit = (1 - _LEAST_SAVING) * getattr(Option.of(unit, None), resource)
        ladders = [[o for o in options if getattr(o, resource) < limit] for options in ladders]
    return [options for options in ladders if options]
