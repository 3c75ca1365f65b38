"""A layer in one format at one rank, and what that takes."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn

from tnlayers.compress._analysis import Layer
from tnlayers.compress._edits import Edit, Open, Replace
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._methods._dense import shift_bias
from tnlayers.compress._methods._protocol import (
    LEAST_SAVING,
    Choice,
    Cost,
    Fit,
    StandIns,
    breaks_groups,
    levels_to_offer,
)
from tnlayers.compress._modules import Format, format_name, formats_of, parameter_count
from tnlayers.core._fit import Metric, first_true
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._base import FactorOverflowError
from tnlayers.nn._compression import (
    Levels,
    Template,
    defer_weight,
    note_replaced_type,
    output_factor,
    replaced_type,
)

FACTORIZE = "factorize"


@dataclass(frozen=True)
class Factorized:
    layer: Layer = field(repr=False)
    template: Template

    @functools.cached_property
    def members(self) -> dict[Layer, Template]:
        """The layer and those tied to it, each with its own template."""
        templates = {self.layer: self.template}
        for tied in self.layer.tied:
            name = format_name(self.template.layer)
            (entry,) = (entry for entry in formats_of(tied.dense) if entry.name == name)
            templates[tied] = Template.of(entry.layer, tied.dense, self.template.rank)
        return templates

    def fit(self, target: torch.Tensor, metric: Metric, effort: float) -> Fit:
        return self.template.fit(target, metric, effort)

    def from_estimate(self, kept: Fit, target: torch.Tensor, metric: Callable[[], Metric]) -> Fit:
        return self.template.leading(*kept) if self.template.is_low_rank else kept

    def approximation(self, fit: Fit) -> torch.Tensor:
        return self.template.approximation(fit)

    def stand_ins(
        self, fit: Fit, bias_shift: torch.Tensor | None, input_sizes: torch.Tensor | None
    ) -> StandIns:
        layer = self.layer
        try:
            fitted = self.template.filled(layer.dense, fit, None if layer.tied else input_sizes)
        except FactorOverflowError as error:
            raise CompressionError(f"{layer.name!r} could not be fitted: {error}") from error
        shift_bias(fitted, bias_shift)
        tied = {own: self.members[own].sharing(own.dense, fitted) for own in layer.tied}
        return in_their_places({layer: fitted} | tied)

    def blanks(self) -> StandIns:
        made = {own: template.random(own.dense) for own, template in self.members.items()}
        return in_their_places({own: new.requires_grad_(False).eval() for own, new in made.items()})

    def gain_parameter(self, stand_in: nn.Module) -> torch.Tensor | None:
        return output_factor(stand_in)

    def edits(self, stand_ins: StandIns) -> list[Edit]:
        edits: list[Edit] = []
        for own in self.members:
            if own.parent_recipe is not None:
                edits.append(Open(own.name.rpartition(".")[0], own.parent_recipe))
            new = stand_ins[own]
            assert isinstance(new, FactorizedLayer)
            edits.append(Replace(own.name, new))
        return edits


def in_their_places(new: Mapping[Layer, FactorizedLayer]) -> StandIns:
    """Tell each new layer what it replaces, and how the model reads it."""
    for layer, module in new.items():
        note_replaced_type(module, replaced_type(layer.module) or type(layer.module).__name__)
        if layer.use.reads_weight:
            defer_weight(module)
    return dict(new)


def _choice(layer: Layer, name: str, template: Template, level: int) -> Choice:
    form = Factorized(layer, template)
    macs = {member: member.macs(own.macs) for member, own in form.members.items()}
    is_lookup, is_linear = layer.rows.is_lookup, isinstance(layer.dense, nn.Linear)
    return Choice(
        Cost(template.params, sum(macs.values())),
        form,
        FACTORIZE,
        name,
        level,
        is_degenerate=is_linear and level == 1 and template.is_low_rank,
        is_slow=not is_lookup and macs[layer] + layer.macs(template.overhead) > layer.macs(),
        keeps_rank=not template.is_low_rank and template.matrix_rank() is None,
        breaks_groups=template.is_low_rank and breaks_groups(layer, level),
    )


def forced_choice(layer: Layer, entry: Format, rank: Any, **shapes: Any) -> Choice:
    choice = _choice(layer, entry.name, Template.of(entry.layer, layer.dense, rank, **shapes), 0)
    return dataclasses.replace(choice, is_forced=True)


def choices_in(
    layer: Layer, entry: Format, model_params: int, multiple_of: int | None = None, **shapes: Any
) -> list[Choice]:
    """The ranks at which this format is smaller than the layer as it is, in rising order."""
    levels, current = Levels(entry.layer, layer.dense, **shapes), parameter_count(layer.module)
    limit = current - LEAST_SAVING * min(layer.dense.weight.numel(), current)
    over = first_true(lambda level: levels[level].params > limit, levels.most)
    most = levels.most if over is None else over - 1
    offered = levels_to_offer(most, current, model_params, multiple_of)
    if multiple_of:  # A format may have several ranks.
        offered = [k for k in offered if not np.remainder(levels[k].rank, multiple_of).any()]
    return [_choice(layer, entry.name, levels[level], level) for level in offered]


def template_of(choice: Choice) -> Template:
    assert isinstance(choice.form, Factorized)
    return choice.form.template
