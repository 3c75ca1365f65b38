"""All methods together: their rehearsals, and what they offer."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from tnlayers.compress._analysis import NO_FORMAT, Layer, Reason, Structure
from tnlayers.compress._methods._branches import Branches
from tnlayers.compress._methods._correct import CORRECT, estimate_terms
from tnlayers.compress._methods._factorize import Factorize
from tnlayers.compress._methods._narrow import Heads, Narrow
from tnlayers.compress._methods._protocol import Choice, Method, Objections
from tnlayers.compress._progress import track
from tnlayers.compress._rehearsal import Rehearsal

METHODS: list[Method] = [Factorize(), Narrow(), Heads(), Branches()]
# A correction's choices come from the quantized model, and compete with no others.
ESTIMATORS = {own.name: own.estimate for own in METHODS} | {CORRECT: estimate_terms}


def rehearse_methods(structure: Structure, rehearsal: Rehearsal) -> list[Objections]:
    found: list[Objections] = []
    for method in track(METHODS, "Rehearsing changes"):
        found.append(method.rehearse(with_objections(structure, found), rehearsal))
    return found


def with_objections(structure: Structure, found: Sequence[Objections]) -> Structure:
    """`structure` without what the rehearsals of the methods, in their order, have ruled out."""
    dense = {name: why for own in found for name, why in own.to_any_change.items()}
    return dataclasses.replace(
        structure,
        layers=[
            own.left_dense(dense[own.name]) if own.name in dense else own
            for own in structure.layers
        ],
        objections={m.name: own.to_method for m, own in zip(METHODS, found, strict=False)},
    )


class Offers(NamedTuple):
    layers: list[Layer]  # all of the model's, with a reason on each that no choice changes
    choices: dict[Layer, list[Choice]]  # of the layers that the search decides on
    forced: dict[Layer, Choice]


def producers_in(choices: Iterable[Choice]) -> set[str]:
    return {name for choice in choices if choice.cut for name in choice.cut.producers}


def removed_by(plan: Mapping[Layer, Choice]) -> set[str]:
    """The names of the layers that go altogether."""
    removals = {layer.name: choice for layer, choice in plan.items() if choice.removes}
    return removals.keys() | producers_in(removals.values())


def list_offers(structure: Structure, only: Mapping[Layer, list[Choice]] | None = None) -> Offers:
    """What all methods offer; or else `only` these choices. Its layers' ties must be joined."""
    offers = [method.choices(structure) for method in METHODS] if only is None else [only]
    choices: dict[Layer, list[Choice]] = {}
    reasons: dict[Layer, Reason] = {}
    for layer, offered in itertools.product(structure.layers, offers):
        if isinstance(offer := offered.get(layer), Reason):
            reasons[layer] = offer
        elif offer is not None:
            choices.setdefault(layer, []).extend(offer)
    forced = {layer: own for layer, every in choices.items() for own in every if own.is_forced}
    # A layer that `overrides` changes gets that change, and no other.
    taken = {layer.name for layer in forced} | producers_in(forced.values())
    choices = {
        layer: [own for own in every if taken.isdisjoint(own.cut.modules if own.cut else ())]
        for layer, every in choices.items()
        if layer.name not in taken
    }
    changing = taken | producers_in(itertools.chain(*choices.values()))
    layers = [
        own
        if own in choices or own.name in changing
        else own.left_dense(reasons.get(own, NO_FORMAT))
        for own in structure.layers
    ]
    return Offers(layers, choices, forced)
