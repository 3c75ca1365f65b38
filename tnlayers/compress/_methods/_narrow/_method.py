"""Which widths each chain is offered, and what they are estimated to lose."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping

import torch

from tnlayers.compress._analysis import Layer, Reason, Structure
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._methods._narrow._chains import Chain, find_chains
from tnlayers.compress._methods._narrow._form import Narrowed, narrowing_choice
from tnlayers.compress._methods._narrow._heads import find_heads
from tnlayers.compress._methods._narrow._rehearse import rehearse_chains, rehearse_heads
from tnlayers.compress._methods._protocol import (
    LEAST_SAVING,
    Choice,
    Curve,
    Objections,
    levels_to_offer,
)
from tnlayers.compress._modules import HEADS, NARROW, parameter_count
from tnlayers.compress._rehearsal import Rehearsal
from tnlayers.core._fit import Metric, removal_order, rough_removal_order

# On a wide layer, the best order of the units takes ten times as long as a rough one.
_WIDE, _LEAST_EXACT_EFFORT = 1024, 0.02


def trusted_chains(structure: Structure, method: str = NARROW) -> dict[Layer, Chain]:
    found = find_chains(structure) if method == NARROW else find_heads(structure)
    refused = structure.objections.get(method, {})
    return {end: own for end, own in found.items() if end.name not in refused}


def _forced_widths(chains: Mapping[Layer, Chain], asked: Mapping[str, int]) -> dict[Layer, int]:
    """The widths that `overrides` gives to layers, by the ends of their chains.

    A layer may be in two chains. The first that shares no layer with an earlier one takes its
    width, where those that end in a 1 × 1 step count as earlier.
    """
    order = sorted(chains, key=lambda end: end.dense.weight[0, 0].numel())
    members = {end: {end.name, *chains[end].producers} for end in order}
    owners: dict[str, Layer] = {}
    for end in order:
        if members[end].isdisjoint(owners):
            owners |= dict.fromkeys(members[end], end)
    owners = {name: end for end in reversed(order) for name in members[end]} | owners
    widths: dict[Layer, int] = {}
    for name in asked.keys() & owners.keys():
        if widths.setdefault(owners[name], asked[name]) != asked[name]:
            raise CompressionError(
                f"overrides gives the chain that ends in {owners[name].name!r} several widths; "
                "give one"
            )
    return widths


def _require_in_chains(
    asked: Iterable[str], chains: Mapping[Layer, Chain], refused: Mapping[str, str]
) -> None:
    inside = {name for end, chain in chains.items() for name in (end.name, *chain.upstream)}
    for name in (name for name in asked if name not in inside):
        if name in refused:
            raise CompressionError(f"overrides asks to narrow {name!r}, but {refused[name]}")
        raise CompressionError(
            f"overrides asks to narrow {name!r}, which is in no chain. That takes layers whose "
            "outputs reach only one more layer, through element-wise functions, and an input to "
            "see that on"
        )


class Narrow:
    name = NARROW

    def choices(self, structure: Structure) -> Mapping[Layer, list[Choice] | Reason]:
        chains, objections = trusted_chains(structure), structure.objections.get(NARROW, {})
        refused = {
            name: objections[end.name]
            for end, chain in (find_chains(structure) if objections else {}).items()
            for name in (end.name, *chain.producers)
            if end.name in objections
        }
        overrides = {name: own.override for name, own in structure.allowed.items()}
        asked = {name: own.rank for name, own in overrides.items() if own and own.how == NARROW}
        _require_in_chains(asked, chains, refused)
        offers: dict[Layer, list[Choice] | Reason] = {
            layer: Reason(refused[layer.name])
            for layer in structure.layers
            if layer.name in refused
        }
        forced, params = _forced_widths(chains, asked), parameter_count(structure.model)
        graph = structure.graph
        for end, chain in chains.items():
            if end in forced:
                choice = narrowing_choice(end, chain, min(forced[end], chain.width), graph)
                offers[end] = [dataclasses.replace(choice, is_forced=True)]
                continue
            most = math.floor((1 - LEAST_SAVING) * chain.width)
            size = parameter_count(end.module) + chain.params
            widths = levels_to_offer(most, size, params, structure.multiple_of)
            offers[end] = [narrowing_choice(end, chain, width, graph) for width in widths]
        return offers

    def rehearse(self, structure: Structure, rehearsal: Rehearsal) -> Objections:
        return Objections(rehearse_chains(find_chains(structure), structure, rehearsal), {})

    def estimate(
        self,
        choices: list[Choice],
        target: torch.Tensor,
        metric: Metric,
        effort: float,
        share: float,
    ) -> list[Curve]:
        """One order of the units gives every width."""
        form = choices[-1].form
        assert isinstance(form, Narrowed)
        is_dear = target.shape[2] > _WIDE and effort < _LEAST_EXACT_EFFORT
        find_order = rough_removal_order if is_dear else removal_order
        order, errors = find_order(target[0], metric, form.taps)
        by_width = errors.tolist()
        losses = {choice.name: by_width[choice.level // form.chain.end_size] for choice in choices}
        return [Curve(losses, {choices[-1].name: [order]}, is_exact=True)]


class Heads(Narrow):
    name = HEADS

    def choices(self, structure: Structure) -> Mapping[Layer, list[Choice] | Reason]:
        offers: dict[Layer, list[Choice] | Reason] = {}
        for end, chain in find_heads(structure).items():
            why, unit = (
                structure.objections.get(HEADS, {}).get(end.name),
                structure.multiple_of or 1,
            )
            counts = (kept for kept in range(1, chain.width) if kept * chain.end_size % unit == 0)
            choices = [narrowing_choice(end, chain, kept, structure.graph) for kept in counts]
            offers[end] = Reason(why) if why else choices
        return offers

    def rehearse(self, structure: Structure, rehearsal: Rehearsal) -> Objections:
        return Objections(rehearse_heads(find_heads(structure), structure, rehearsal), {})
