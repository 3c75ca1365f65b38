"""`Structure`: all that the methods are told of a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from torch import nn

from tnlayers.compress._analysis._dataflow import Flow, has_own_units, trace_flows
from tnlayers.compress._analysis._discover import find_layers
from tnlayers.compress._analysis._graph import Graph, trace_graph
from tnlayers.compress._analysis._layer import Layer
from tnlayers.compress._analysis._select import Allowed, Selection, excluded_modules, select_layers
from tnlayers.compress._analysis._ties import join_ties
from tnlayers.compress._analysis._traced import TracedModel
from tnlayers.compress._errors import RejectedBatchError, brief
from tnlayers.compress._modules import NARROW
from tnlayers.compress._skipped import skip


@dataclass(frozen=True)
class Structure:
    model: nn.Module  # the user's
    work: nn.Module  # its working copy, which holds the layers
    layers: list[Layer]  # in execution order, where the model was run
    allowed: Mapping[str, Allowed]  # by the layer's name
    excluded: Collection[str]  # the names of the modules that `exclude` covers
    multiple_of: int | None = None  # what the user wants of ranks and widths
    flows: Sequence[Flow] = ()  # of the traced sample
    graph: Graph = field(default_factory=Graph)  # likewise; empty unless a method needs it
    # By method and layer, why a rehearsal has ruled that method out there.
    objections: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    def sources_for(self, method: str) -> list[Layer]:
        """The layers that this method may change, and that could lose units."""
        allowed = (own for own in self.layers if method in self.allowed[own.name].methods)
        return [own for own in allowed if has_own_units(own)]

    @property
    def sources(self) -> list[Layer]:
        """The layers whose units are followed."""
        return self.sources_for(NARROW)

    def with_ties_joined(self) -> Structure:
        return dataclasses.replace(self, layers=join_ties(self.layers))

    def with_flows(self, model: TracedModel) -> Structure:
        methods = {name for own in self.allowed.values() for name in own.methods}
        sources, flows, graph = self.sources, [], Graph()
        try:
            if sources[1:]:
                flows = trace_flows(model.call, sources, model.sample).flows
            if methods - {NARROW}:
                graph = trace_graph(model.call, self.layers, model.sample)
        except RejectedBatchError as error:
            # The model ran before, so it is the tracing that it does not bear.
            cause = brief(error.__cause__)
            skip(f"No hidden units were removed: they cannot be followed ({cause}).")
        return dataclasses.replace(self, flows=flows, graph=graph)


def find_structure(model: nn.Module, work: nn.Module, selection: Selection) -> Structure:
    """As far as it shows without running the model."""
    layers, allowed = select_layers(work, find_layers(work, trained=True), selection)
    excluded = excluded_modules(work, selection)
    return Structure(model, work, layers, allowed, excluded, selection.multiple_of)
