"""The one choice that a branch offers, its form, and its rehearsal."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import Layer, Reason, Structure
from tnlayers.compress._edits import Edit, replay
from tnlayers.compress._methods._branches._find import Branch, find_branches
from tnlayers.compress._methods._dense import shift_bias
from tnlayers.compress._methods._protocol import (
    Choice,
    Cost,
    Curve,
    Cut,
    Fit,
    Form,
    Objections,
    StandIns,
)
from tnlayers.compress._modules import BRANCHES, parameter_count
from tnlayers.compress._rehearsal import Rehearsal, Script
from tnlayers.compress._skipped import skip_for
from tnlayers.core._fit import Metric
from tnlayers.nn._removed import RemovedBranch


class Weightless:
    """What the forms have in common that leave no weight to fit."""

    def fit(self, target: torch.Tensor, metric: Metric, effort: float) -> Fit:
        return []

    def from_estimate(self, kept: Fit, target: torch.Tensor, metric: Callable[[], Metric]) -> Fit:
        return []

    def approximation(self, fit: Fit) -> torch.Tensor:
        return torch.zeros((), device="cpu")

    def gain_parameter(self, stand_in: nn.Module) -> torch.Tensor | None:
        return None


@dataclass(frozen=True)
class Removed(Weightless):
    """The end of a branch, with a weight of zero. A bias takes up the mean of what it gave."""

    layer: Layer = field(repr=False)
    branch: Branch = field(repr=False)

    def stand_ins(self, fit: Fit, bias_shift: torch.Tensor | None, input_sizes: Any) -> StandIns:
        dense = self.layer.dense
        constant = RemovedBranch(dense, "", len(dense.weight), self.layer.unit_axis)
        shift_bias(constant, bias_shift)
        return {self.layer: constant}

    def blanks(self) -> StandIns:
        return self.stand_ins([], None, None)

    def edits(self, stand_ins: StandIns) -> list[Edit]:
        bias = stand_ins[self.layer].bias
        return [dataclasses.replace(own, bias=bias) for own in self.branch.removals]


def removal_choice(
    form: Form, end: Layer, others: Iterable[Layer], params: int, work: float
) -> Choice:
    """For a form that does away with these layers, and so many parameters in all."""
    others = list(others)
    cost = Cost(parameter_count(end.module) - params, -sum(own.macs() for own in others))
    cut = Cut(tuple(own.name for own in others), (), 0, 1, work)
    return Choice(cost, form, BRANCHES, BRANCHES, 0, cut)


def _removing(
    branches: Mapping[Layer, Branch],
    ends: Sequence[Layer],
    dense: nn.Module,
    changed: nn.Module,
    is_training: bool,
) -> Script:
    """Without its branches, the model has to give what it gives when their ends are constant."""
    forms = [Removed(end, branches[end]) for end in ends]
    constants = {end: own for form in forms for end, own in form.blanks().items()}
    for own in constants.values() if is_training else ():
        for bias in own.parameters():
            bias.zero_()  # A dropout inside the branch would scale it in the dense model alone.
    replay(changed, [edit for form in forms for edit in form.edits(constants)]).in_place(changed)
    return Script({dense.get_submodule(end.name): own for end, own in constants.items()}, {})


class Branches:
    name = BRANCHES

    def choices(self, structure: Structure) -> Mapping[Layer, list[Choice] | Reason]:
        offers: dict[Layer, list[Choice] | Reason] = {}
        for end, branch in find_branches(structure).items():
            if why := structure.objections.get(BRANCHES, {}).get(end.name):
                offers[end] = Reason(why)
                continue
            gone = (structure.model.get_submodule(own.name) for own in branch.removals)
            form = Removed(end, branch)
            params = sum(map(parameter_count, gone)) - parameter_count(form.blanks()[end])
            offers[end] = [removal_choice(form, end, branch.layers, params, branch.work)]
        return offers

    def rehearse(self, structure: Structure, rehearsal: Rehearsal) -> Objections:
        branches = find_branches(structure)
        faults = rehearsal.faults_in_any_use(functools.partial(_removing, branches), list(branches))
        kept = {end.name: f"without its branch {why}" for end, why in faults.items()}
        skip_for(kept, "The branches that end in {} were kept")
        return Objections(kept, {})

    def estimate(
        self,
        choices: list[Choice],
        target: torch.Tensor,
        metric: Metric,
        effort: float,
        share: float,
    ) -> list[Curve]:
        (choice,) = choices
        return [Curve({choice.name: float(metric.normsq(target))}, {choice.name: []}, True)]
