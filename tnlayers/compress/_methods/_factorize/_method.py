"""Which formats each layer is offered."""

from __future__ import annotations

import functools
from collections.abc import Mapping

from tnlayers.compress._analysis import NO_FORMAT, Allowed, Layer, Reason, Structure
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._methods._factorize._estimate import estimate_formats
from tnlayers.compress._methods._factorize._form import FACTORIZE, choices_in, forced_choice
from tnlayers.compress._methods._factorize._rehearse import factorizing
from tnlayers.compress._methods._protocol import Choice, Objections
from tnlayers.compress._modules import Format, formats_of, parameter_count
from tnlayers.compress._rehearsal import Rehearsal
from tnlayers.nn._compression import Template

_KEEP_TIES = ("lowrank", "skeleton")
_WHY_NOT = "its weight is tied, and only 'lowrank' and 'skeleton' keep a tie"


def _forced(layer: Layer, allowed: Mapping[str, Allowed]) -> Choice | None:
    """What `overrides` asks of this layer, or of one that is tied to it."""
    for member in (layer, *layer.tied):
        override = allowed[member.name].override
        if override is None or isinstance(override.how, str):
            continue
        name = override.how.name
        if layer.shared_weights is not None and name not in _KEEP_TIES:
            raise CompressionError(
                f"overrides gives {member.name!r} the format {name!r}; {_WHY_NOT}"
            )
        entry = next(entry for entry in formats_of(layer.dense) if entry.name == name)
        return forced_choice(layer, entry, override.rank)
    return None


def _offer(layer: Layer, structure: Structure, params: int) -> list[Choice] | Reason:
    if forced := _forced(layer, structure.allowed):
        return [forced]
    formats = list(structure.allowed[layer.name].formats)
    if layer.shared_weights is not None:
        formats = [
            own for own in formats_of(layer.dense) if own in formats and own.name in _KEEP_TIES
        ]
        if not formats:
            return Reason(_WHY_NOT, by_user=True)
    if layer.use.is_routed:
        # A tensor train's MACs are not in proportion to a call's rows, which vary here.
        formats = [entry for entry in formats if entry.name != "tt"] or formats
    offers = (choices_in(layer, entry, params, structure.multiple_of) for entry in formats)
    choices = [choice for own in offers for choice in own]
    return choices if formats else NO_FORMAT


def _to_rehearse(layer: Layer, allowed: Allowed) -> Template | None:
    if allowed.override is not None and isinstance(allowed.override.how, Format):
        return Template.of(allowed.override.how.layer, layer.dense, allowed.override.rank)
    return next((Template.of(entry.layer, layer.dense, 2) for entry in allowed.formats), None)


class Factorize:
    name = FACTORIZE
    estimate = staticmethod(estimate_formats)

    def choices(self, structure: Structure) -> Mapping[Layer, list[Choice] | Reason]:
        free, params = (
            (own for own in structure.layers if not own.reason),
            parameter_count(structure.model),
        )
        return {layer: _offer(layer, structure, params) for layer in free}

    def rehearse(self, structure: Structure, rehearsal: Rehearsal) -> Objections:
        templates = {
            layer: template
            for layer in structure.layers
            if not layer.reason and (template := _to_rehearse(layer, structure.allowed[layer.name]))
        }
        faults = rehearsal.faults(functools.partial(factorizing, templates), list(templates))
        # The model depends on more than such a layer's calls, so no estimate holds for it.
        why = {own.name: f"with another layer in its place {how}" for own, how in faults.items()}
        return Objections(to_method={}, to_any_change=why)
