"""`Structure`: all that the methods are told of a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from torch import nn

from tnlayers.compress._analysis._dataflow import Flow, has_own_units, trace_flows
from tnlayers.compress._analysis._discover import find_layers
from tnlayers.compress._analysis._layer import Layer
from tnlayers.compress._analysis._select import Allowed, Selection, excluded_modules, select_layers
from tnlayers.compress._analysis._ties import join_ties
from tnlayers.compress._analysis._traced import TracedModel
from tnlayers.compress._errors import RejectedBatchError, brief
from tnlayers.compress._skipped import skip


@dataclass(frozen=True)
class Structure:
    model: nn.Module  # the user's
    work: nn.Module  # its working copy, which holds the layers
    layers: list[Layer]  # in execution order, where the model was run
    allowed: Mapping[str, Allowed]  # by the layer's name
    excluded: Collection[str]  # the names of the modules that `exclude` covers
    flows: Sequence[Flow] = ()  # of the traced sample
    # By method and layer, why a rehearsal has ruled that method out there.
    objections: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    @property
    def sources(self) -> list[Layer]:
        """The layers whose units are followed."""
        return [own for own in self.layers if self.allowed[own.name].methods and has_own_units(own)]

    def with_ties_joined(self) -> Structure:
        return dataclasses.replace(self, layers=join_ties(self.layers))

    def with_flows(self, model: TracedModel) -> Structure:
        try:
            sources = self.sources
            flows = trace_flows(model.call, sources, model.sample).flows if sources[1:] else []
        except RejectedBatchError as error:
            # The model ran before, so it is the tracing that it does not bear.
            cause, flows = brief(error.__cause__), []
            skip(f"No hidden units were removed: they cannot be followed ({cause}).")
        return dataclasses.replace(self, flows=flows)


def find_structure(model: nn.Module, work: nn.Module, selection: Selection) -> Structure:
    """As far as it shows without running the model."""
    layers, allowed = select_layers(work, find_layers(work, trained=True), selection)
    return Structure(model, work, layers, allowed, excluded_modules(work, selection))
