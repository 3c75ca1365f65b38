"""The ways in which one layer can be stored, and what each takes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from tnlayers.compress._model import Layer
from tnlayers.core._fit import first_true
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._lowrank import LowRank
from tnlayers.nn._ranks import size
from tnlayers.nn._subset import SUBSET_CLASSES, InputSubset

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
        if isinstance(template, InputSubset):
            return cls._narrowing(layer, template, times or {})
        members = layer.with_tied(template).items()
        macs = {member: member.macs(own) for member, own in members}
        latency = sum(times[member](own) for member, own in members if times and member in times)
        is_slow = False
        if template is not None and not layer.rows.is_lookup:
            calls = layer.distinct_calls.items()
            overhead = sum(n * template._overhead((_BATCH, *call.input_shape)) for call, n in calls)
            is_slow = macs[layer] + layer.frequency * (overhead // _BATCH) > layer.macs()
        params = size(template or layer.module)
        return cls(template, params, sum(macs.values()), level, latency, is_slow)

    @classmethod
    def _narrowing(cls, layer: Layer, template: InputSubset, times: LayerTimes) -> Candidate:
        """It counts what the layers before save too, so its costs may be below zero."""
        chain, width = layer.chain, template.rank
        assert chain is not None
        params = size(template) - chain.params // chain.width * (chain.width - width)
        macs = layer.macs(template) - chain.macs // chain.width * (chain.width - width)
        # A dense layer's time is close to proportional to its width.
        upstream = sum(time(None) for other, time in times.items() if other.name in chain.producers)
        own = times[layer](None) if layer in times else 0
        latency = round((own + upstream) * width / chain.width) - upstream
        return cls(template, params, macs, width, latency)

    @property
    def name(self) -> str:
        return f"{type(self.template).__name__}-{self.level}"

    @property
    def is_aligned(self) -> bool:
        """Whether the rank suits vector units; below 8, a power of two does."""
        return self.level % _ALIGNMENT == 0 or self.level in (1, 2, 4)

    @property
    def is_low_rank(self) -> bool:
        return isinstance(self.template, LowRank)

    @property
    def is_degenerate(self) -> bool:
        """Whether it leaves a linear layer with one input, on which torchao's int8 fails."""
        is_linear = self.template is not None and self.template.dense_type is nn.Linear
        return is_linear and self.level == 1 and (self.is_low_rank or self.narrows)

    @property
    def narrows(self) -> bool:
        return isinstance(self.template, InputSubset)


def _levels(most: int, layer_params: int, model_params: int) -> list[int]:
    # Where a step of 8 is a large part of the whole model, every rank is offered.
    if most <= 400 and layer_params * min(_ALIGNMENT / max(most, 1), 1) > 0.002 * model_params:
        return list(range(1, most + 1))
    step = _ALIGNMENT * max(most // (_ALIGNMENT * 64), 1)
    return [k for k in range(1, most + 1) if k % step == 0 or k in (1, 2, 4, 8, 16) or most < 16]


@functools.lru_cache(4096)
def _template(cls: Any, arguments: tuple[Any, ...], level: int) -> FactorizedLayer:
    """The blocks of a deep model have the same templates, which are slow to make."""
    rank = 1 if level == 0 else _template(cls, arguments, 0)._rank_at(level)
    return cls(**dict(arguments), device="meta", rank=rank)


def narrowing_candidates(layer: Layer, model_params: int) -> list[Candidate]:
    """The widths at which the chain that ends in this layer is smaller, in rising order."""
    assert layer.chain is not None
    most = math.floor((1 - LEAST_SAVING) * layer.chain.width)
    widths = _levels(most, size(layer.module) + layer.chain.params, model_params)
    cls: Any = SUBSET_CLASSES[type(layer.dense)]
    arguments = tuple(cls._arguments(layer.dense).items())
    return [Candidate.of(layer, _template(cls, arguments, width)) for width in widths]


def candidates_in(layer: Layer, cls: Any, model_params: int) -> list[Candidate]:
    """The ranks at which this format is smaller than the layer as it is, in rising order."""
    arguments = tuple(cls._arguments(layer.dense).items())
    lowest = _template(cls, arguments, 0)

    @functools.cache
    def candidate(level: int) -> Candidate:
        return Candidate.of(layer, _template(cls, arguments, level), level)

    current = size(layer.module)
    limit = current - LEAST_SAVING * min(layer.dense.weight.numel(), current)
    over = first_true(lambda level: candidate(level).params > limit, lowest._max_level())
    most = lowest._max_level() if over is None else over - 1
    return [candidate(level) for level in _levels(most, current, model_params)]
