"""The last layer of a chain, which reads only some of its inputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import Graph, Layer
from tnlayers.compress._edits import Assign, Edit, narrowed
from tnlayers.compress._methods._dense import plain_stand_in
from tnlayers.compress._methods._narrow._chains import Chain
from tnlayers.compress._methods._protocol import Choice, Cost, Cut, Fit, StandIns, breaks_groups
from tnlayers.core._fit import Metric, on_units, removal_order


class KeptInputs(nn.Module):
    """It computes what the narrower chain will, from the input of the whole one."""

    kept: torch.Tensor

    def __init__(self, inner: nn.Module, kept: torch.Tensor, axis: int) -> None:
        super().__init__()
        self.inner, self._axis = inner, axis
        self.register_buffer("kept", kept)

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if self._axis == -1:  # `gather` is several times faster on the last axis.
            return self.inner(input.gather(-1, self.kept.expand(*input.shape[:-1], -1)))
        return self.inner(input.index_select(self._axis, self.kept))


@dataclass(frozen=True)
class Narrowed:
    """Its fit is the weight's columns for the units that stay, and then those units."""

    layer: Layer = field(repr=False)
    chain: Chain
    kept: int

    @property
    def taps(self) -> int:
        """The columns that each unit has."""
        return self.chain.end_size * math.prod(self.layer.dense.weight.shape[2:])

    def fit(self, target: torch.Tensor, metric: Metric, effort: float) -> Fit:
        order = torch.arange(self.kept, device=target.device)
        if self.kept < self.chain.width:
            order, _ = removal_order(target[0], metric, self.taps, self.kept)
        return self.from_estimate([order], target, lambda: metric)

    def from_estimate(self, kept: Fit, target: torch.Tensor, metric: Callable[[], Metric]) -> Fit:
        units = kept[0][: self.kept].sort().values
        return [on_units(target[0], metric(), units, self.taps), units]

    def approximation(self, fit: Fit) -> torch.Tensor:
        columns, units = fit
        columns = columns.reshape(len(columns), self.kept, -1)
        whole = columns.new_zeros(len(columns), self.chain.width, columns.shape[2])
        return whole.index_copy(1, units, columns).flatten(1)[None]

    def stand_ins(self, fit: Fit, bias_shift: torch.Tensor | None, input_sizes: Any) -> StandIns:
        layer, (columns, units) = self.layer, fit
        features = self.chain.features(units).to(layer.dense.weight.device)
        like = narrowed(layer.dense, "inputs", len(features), features)
        inner = plain_stand_in(layer, like, columns, bias_shift)
        return {layer: KeptInputs(inner, features, layer.unit_axis)}

    def blanks(self) -> StandIns:
        columns = self.layer.dense.weight[:, : self.kept * self.chain.end_size]
        return self.stand_ins([columns, torch.arange(self.kept, device="cpu")], None, None)

    def gain_parameter(self, stand_in: nn.Module) -> torch.Tensor | None:
        return stand_in.inner.weight if isinstance(stand_in.inner, nn.Linear) else None

    def edits(self, stand_ins: StandIns) -> list[Edit]:
        name, stand_in = self.layer.name, stand_ins[self.layer]
        assert isinstance(stand_in, KeptInputs)
        units = stand_in.kept[:: self.chain.end_size] // self.chain.end_size
        return [*self.chain.edits(name, self.kept, units), Assign(name, stand_in.inner)]


def narrowing_choice(layer: Layer, chain: Chain, kept: int, graph: Graph) -> Choice:
    """Its cost counts what the layers before save too, and so may be below zero."""
    whole, gone = Choice.unchanged(layer).cost, chain.width - kept
    own = Cost(layer.dense.weight.numel() * gone // chain.width, whole.macs * gone // chain.width)
    cost = Cost(
        whole.params - own.params - chain.params // chain.width * gone,
        whole.macs - own.macs - chain.macs // chain.width * gone,
    )
    work, heads = graph.work_share(graph.before(layer.name)), chain.heads
    return Choice(
        cost,
        Narrowed(layer, chain, kept),
        method=chain.method,
        format=chain.method,
        level=kept * chain.end_size,
        cut=Cut(tuple(chain.producers), chain.carriers, kept * heads, chain.width * heads, work),
        input_saving=own,
        is_degenerate=kept * chain.end_size == 1 and isinstance(layer.dense, nn.Linear),
        breaks_groups=breaks_groups(layer, kept * chain.end_size),
    )
