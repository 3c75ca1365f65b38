"""The ways in which one unit can be stored, and what each takes."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from tnlayers.compress._discover import Unit
from tnlayers.core.fit._search import first_true
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._ranks import size

# A layer that saves less than this is slower than the dense one, for next to nothing.
_LEAST_SAVING = 0.04
_ALIGNMENT = 8


@dataclass(frozen=True)
class Option:
    """`blank` is a layer without values, or `None` for the dense one."""

    blank: FactorizedLayer | None
    params: int
    macs: int
    level: int = 0

    @classmethod
    def of(cls, unit: Unit, blank: FactorizedLayer | None, level: int = 0) -> Option:
        return cls(blank, size(blank or unit.module), unit.macs(blank), level)

    @property
    def is_aligned(self) -> bool:
        """Whether the rank suits vector units; below 8, a power of two does."""
        return self.level % _ALIGNMENT == 0 or self.level in (1, 2, 4)


def ladder(unit: Unit, layer: type[FactorizedLayer]) -> list[Option]:
    """The ranks at which this format is smaller than the dense layer, in rising order."""
    lowest = layer._blank(unit.dense, 1)

    @functools.cache
    def option(level: int) -> Option:
        return Option.of(unit, layer._blank(unit.dense, lowest._rank_at(level)), level)

    limit = size(unit.module) - _LEAST_SAVING * unit.dense.weight.numel()
    over = first_true(lambda level: option(level).params > limit, lowest._max_level())
    most = lowest._max_level() if over is None else over - 1
    # Every rank of a small layer, since one step there is a large part of a small model.
    step = _ALIGNMENT * max(most // (_ALIGNMENT * 64), 1)
    levels = [
        k for k in range(1, most + 1) if most <= 400 or k % step == 0 or k in (1, 2, 4, 8, 16)
    ]
    return [option(level) for level in levels]


def ladders(unit: Unit, binding_macs_only: bool) -> list[list[Option]]:
    """One ladder for each format that can save this unit something."""
    found = [ladder(unit, entry.layer) for entry in unit.formats]
    if binding_macs_only:
        limit = (1 - _LEAST_SAVING) * unit.macs()
        found = [[option for option in options if option.macs < limit] for options in found]
    return [options for options in found if options]
