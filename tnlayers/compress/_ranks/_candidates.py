"""The ways in which one layer can be stored, and what each takes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from tnlayers.compress._model import Layer
from tnlayers.core._fit import first_true
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._lowrank import LowRank
from tnlayers.nn._ranks import size

# A layer that saves less than this is slower than the dense one, for next to nothing.
LEAST_SAVING = 0.04
_ALIGNMENT = 8
_BATCH = 32

# By layer, the nanoseconds that it takes as a given template, or as it is for `None`.
LayerTimes = Mapping[Layer, Callable[[FactorizedLayer | None], int]]


@dataclass(frozen=True)
class Candidate:
    """One format at one rank; with no `template`, the layer as it is."""

    template: FactorizedLayer | None
    params: int
    macs: int
    level: int = 0  # the rank, or its place in the order of sizes if the format has several
    latency: int = 0  # nanoseconds, where they were measured
    is_slow: bool = False  # By its shapes, it is expected to lose time though it may save MACs.

    @classmethod
    def of(
        cls,
        layer: Layer,
        template: FactorizedLayer | None,
        level: int = 0,
        times: LayerTimes | None = None,
    ) -> Candidate:
        members = layer.with_tied(template).items()
        macs = {member: member.macs(own) for member, own in members}
        latency = sum(times[member](own) for member, own in members if times and member in times)
        is_slow = False
        if template is not None and not layer.rows.is_lookup:
            shapes = [(_BATCH, *call.input_shape) for call in layer.calls]
            overhead = sum(map(template._overhead, shapes)) // _BATCH
            is_slow = macs[layer] + overhead > layer.macs()
        params = size(template or layer.module)
        return cls(template, params, sum(macs.values()), level, latency, is_slow)

    @property
    def name(self) -> str:
        return f"{type(self.template).__name__}-{self.level}"

    @property
    def is_aligned(self) -> bool:
        """Whether the rank suits vector units; below 8, a power of two does."""
        return self.level % _ALIGNMENT == 0 or self.level in (1, 2, 4)

    @property
    def is_nested(self) -> bool:
        """Whether one fit gives every rank of its format."""
        return isinstance(self.template, LowRank)


def candidates_in(layer: Layer, cls: type[FactorizedLayer]) -> list[Candidate]:
    """The ranks at which this format is smaller than the layer as it is, in rising order."""
    lowest = cls._template(layer.dense, 1)

    @functools.cache
    def candidate(level: int) -> Candidate:
        return Candidate.of(layer, cls._template(layer.dense, lowest._rank_at(level)), level)

    current = size(layer.module)
    limit = current - LEAST_SAVING * min(layer.dense.weight.numel(), current)
    over = first_true(lambda level: candidate(level).params > limit, lowest._max_level())
    most = lowest._max_level() if over is None else over - 1
    levels: Sequence[int] = range(1, most + 1)
    # A small layer gets every rank, since one step there is a large part of a small model.
    if most > 400:
        step = _ALIGNMENT * max(most // (_ALIGNMENT * 64), 1)
        levels = [level for level in levels if level % step == 0 or level in (1, 2, 4, 8, 16)]
    return [candidate(level) for level in levels]
