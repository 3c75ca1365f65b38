"""Which layers may be replaced, and which chains narrowed, as the whole calibration shows."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import nn

from tnlayers.compress._errors import RejectedBatchError
from tnlayers.compress._model._chains import broken_by, is_eligible
from tnlayers.compress._model._composites import close_host
from tnlayers.compress._model._dataflow import trace_flows
from tnlayers.compress._model._layer import Chain, Layer
from tnlayers.compress._model._rehearsal import Stage
from tnlayers.compress._model._rehearse_chains import idle_reader, narrowing
from tnlayers.compress._model._rehearse_factors import factorizing
from tnlayers.compress._model._steady import Reseed
from tnlayers.compress._model._traced import TracedModel
from tnlayers.compress._skipped import skip

_CHEAP_MACS, _MOST_CHEAP = 2 * 10**10, 64  # of the batches whose paths in training are followed
_log = logging.getLogger(__name__)


class Structure(NamedTuple):
    layers: list[Layer]
    chains: dict[Layer, Chain]  # by the layer that ends each
    refused: dict[str, str]  # by name, why a layer's chain has to keep its width


class Findings(NamedTuple):
    """What `rehearse` found, as plain data. Batches are given by their places, layers by names."""

    batches: list[int]
    more_batches: list[int]
    dense: dict[str, str]  # why a layer cannot be replaced
    wide: dict[str, str]  # why the chain that a layer ends cannot be narrowed


def _follow_paths(model: TracedModel, structure: Structure, batches: Iterable[Any]) -> Findings:
    """Run every batch once. Small ones should come first: later ones count only if they differ."""
    eligible, found = list(filter(is_eligible, structure.layers)), Findings([], [], {}, {})
    steps: set[Any] = set()
    spent = 0.0
    for k, batch in enumerate(batches):
        try:
            trace = trace_flows(model.call, eligible, batch)
        except RejectedBatchError as error:
            _log.info("a batch could not be traced, and is rehearsed as it is: %s", error)
            found.batches.append(k)
            continue
        for end in broken_by(trace.flows, structure.chains, model.call.model):
            found.wide[end.name] = "some batches use its hidden units elsewhere too"
        spent += model.macs * model.sample_equivalents([batch])
        if not trace.path <= steps:
            found.batches.append(k)
        elif spent <= _CHEAP_MACS and len(found.more_batches) < _MOST_CHEAP:
            found.more_batches.append(k)
        steps |= trace.path
    _log.info("changes of structure are rehearsed on %d paths", len(found.batches))
    return found


def _trusted_chains(structure: Structure, found: Findings) -> dict[Layer, Chain]:
    return {
        end: chain
        for end, chain in structure.chains.items()
        if end.name not in found.wide and found.dense.keys().isdisjoint([end.name, *chain.upstream])
    }


def stage_for(
    model: nn.Module, traced: TracedModel, batches: Sequence[Any], found: Findings, reseed: Reseed
) -> Stage:
    both = ([batches[k] for k in own] for own in (found.batches, found.more_batches))
    return Stage(model, traced, next(both), next(both), reseed)


def rehearse(
    model: nn.Module,
    traced: TracedModel,
    structure: Structure,
    batches: Sequence[Any],
    reseed: Reseed,
    track: Callable[[Sequence[Any], str], Iterable[Any]],
) -> Findings:
    """Try every change that `structure` allows on copies of the user's `model`."""
    layers, found = (
        structure.layers,
        _follow_paths(traced, structure, track(batches, "Checking the model")),
    )
    if found.more_batches:
        new = stage_for(model, traced, batches, found, reseed).new_in_training()
        found = found._replace(more_batches=[found.more_batches[k] for k in new])
    stage = stage_for(model, traced, batches, found, reseed)
    free = [layer for layer in layers if layer.reason is None and (layer.formats or layer.forced)]
    for layer, why in stage.faults(factorizing, free).items():
        found.dense[layer.name] = f"with another layer in its place {why}"
    if chains := _trusted_chains(structure, found):
        for end, why in stage.faults(
            narrowing(traced, chains), list(chains), is_exact=True
        ).items():
            found.wide[end.name] = f"with fewer hidden units {why}"
    forced = {layer.name for layer in layers if layer.forced_width is not None}
    for end, chain in _trusted_chains(structure, found).items():
        reader = idle_reader(end, chain, layers)
        if reader is not None and forced.isdisjoint([end.name, *chain.producers]):
            found.wide[end.name] = (
                f"{reader.name!r}, which no batch calls, may read its hidden units"
            )
    return found


def _note_wide_chains(wide: Mapping[str, str]) -> None:
    for why in dict.fromkeys(wide.values()):
        names = [repr(name) for name, own in wide.items() if own == why]
        more = f" and {len(names) - 3} more" * (len(names) > 3)
        skip(f"The inputs of {', '.join(names[:3])}{more} were not narrowed: {why}.")


def trusted(structure: Structure, found: Findings, work: nn.Module) -> Structure:
    """The part of `structure` that has passed its rehearsal."""

    def checked(layer: Layer) -> Layer:
        if layer.name not in found.dense:
            return layer
        _log.info("%r stays dense: %s", layer.name, found.dense[layer.name])
        dense = dataclasses.replace(layer.left_dense(found.dense[layer.name]), forced=None)
        was_hosted = layer.label != layer.name and close_host(work, layer.label)
        return dataclasses.replace(dense, calls=()) if was_hosted else dense

    _note_wide_chains(found.wide)
    refused = {
        name: found.wide[end.name]
        for end, chain in structure.chains.items()
        for name in (end.name, *chain.producers)
        if end.name in found.wide
    }
    return Structure(
        list(map(checked, structure.layers)), _trusted_chains(structure, found), refused
    )
