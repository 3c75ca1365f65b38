"""The rehearsal of chains with fewer hidden units."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import NEVER_CALLED, Flow, Layer, Structure, TracedModel, unrouted
from tnlayers.compress._calling import call_dense, intercepted
from tnlayers.compress._edits import replay, unit_index
from tnlayers.compress._methods._narrow._chains import Chain
from tnlayers.compress._rehearsal import Change, Rehearsal, Script
from tnlayers.compress._skipped import skip_for
from tnlayers.core._kernels import working

_UNITS = 7  # that a chain keeps


def _busiest_units(model: TracedModel, chains: Mapping[Layer, Chain]) -> dict[Layer, torch.Tensor]:
    """A dead unit is zero at any scale, and would show nothing."""
    units = {layer: torch.arange(1, device="cpu") for layer in chains}

    def record(layer: Layer, x: torch.Tensor) -> torch.Tensor:
        sizes = working(x).abs().movedim(layer.unit_axis, 0).reshape(chains[layer].width, -1).sum(1)
        units[layer] = sizes.cpu().topk(min(_UNITS, len(sizes) - 1)).indices.sort().values
        return call_dense(layer.module, x)

    with intercepted({layer.module: functools.partial(record, layer) for layer in chains}):
        model.call(model.sample)
    return units


def _narrowing(
    work: nn.Module,
    chains: Mapping[Layer, Chain],
    units: Mapping[Layer, torch.Tensor],
    ends: Sequence[Layer],
    dense: nn.Module,
    changed: nn.Module,
    is_training: bool,
) -> Script:
    """A chain's end has to get its units of the dense input. It answers for all of that input."""
    inputs: dict[Layer, list[torch.Tensor]] = {end: [] for end in ends}
    pairs: list[tuple[Any, Any]] = []
    ending = {end.name: end for end in ends}
    beginning = {name: end for end in ends for name in chains[end].producers}

    def record(end: Layer, x: torch.Tensor) -> torch.Tensor:
        inputs[end].append(x.clone())
        return call_dense(end.module, x)

    def answer(name: str, module: nn.Module, x: torch.Tensor) -> torch.Tensor:
        axis = -1 - len(getattr(module, "kernel_size", ()))
        if (end := ending.get(name)) is not None:
            if not inputs[end]:  # The dense model made no such call.
                pairs.append(([], x))
                return call_dense(module, x)
            whole = inputs[end].pop(0)
            features = chains[end].features(units[end]).to(whole.device)
            pairs.append((whole.index_select(axis, features), x.clone()))
            x = whole
        y = call_dense(unrouted(work, name), x)
        if (end := beginning.get(name)) is None:
            return y
        features = chains[end].features(units[end], name)
        index = unit_index(features, y.shape[axis], chains[end].producers[name])
        return y.index_select(axis, index.to(y.device))

    def seen() -> list[tuple[Any, Any]]:
        found = list(pairs)
        pairs.clear()
        for own in inputs.values():
            own.clear()
        return found

    edits = (chains[end].edits(end.name, len(units[end]), units[end]) for end in ends)
    replay(changed, itertools.chain(*edits)).in_place(changed)
    modules = {name: changed.get_submodule(name) for name in (*ending, *beginning)}
    return Script(
        {dense.get_submodule(end.name): functools.partial(record, end) for end in ends},
        {module: functools.partial(answer, name, module) for name, module in modules.items()},
        seen,
    )


def _broken_by(
    flows: Iterable[Flow], chains: Mapping[Layer, Chain], work: nn.Module
) -> Iterator[Layer]:
    """The chains whose units go anywhere else in these flows, which are those of other batches."""
    by_producer = {name: end for end, chain in chains.items() for name in chain.producers}
    for flow in flows:
        for end in {by_producer[own.name] for own in flow.producers if own.name in by_producer}:
            members = {unrouted(work, name) for name in chains[end].upstream}
            used = {*flow.carriers, *(own.module for own in flow.producers)}
            if (
                flow.escapes
                or not used <= members
                or any(own.name != end.name for own in flow.consumers)
            ):
                yield end


def _idle_reader(end: Layer, chain: Chain, layers: Iterable[Layer]) -> Layer | None:
    """A layer beside the chain that is as wide, and that no batch calls; a head for a loss, say."""
    path = end.name
    while path and not all(name.startswith(f"{path}.") for name in chain.producers):
        path = path.rpartition(".")[0]
    idle = (own for own in layers if own.reason == NEVER_CALLED and own.dense is not None)
    beside = (own for own in idle if not path or own.name.startswith(f"{path}."))
    readers = (own for own in beside if not own.rows.is_lookup and not own.is_depthwise)
    return next((own for own in readers if own.dense.weight.shape[1] == chain.width), None)


def _change(chains: Mapping[Layer, Chain], structure: Structure, model: TracedModel) -> Change:
    return functools.partial(_narrowing, structure.work, chains, _busiest_units(model, chains))


def rehearse_chains(
    chains: Mapping[Layer, Chain], structure: Structure, rehearsal: Rehearsal
) -> dict[str, str]:
    """By the name of its end, why a chain has to keep its width."""
    broken = _broken_by(rehearsal.flows, chains, structure.work)
    wide = dict.fromkeys(broken, "some batches use its hidden units elsewhere too")
    if rest := {end: chain for end, chain in chains.items() if end not in wide}:
        change = _change(rest, structure, rehearsal.traced)
        faults = rehearsal.faults(change, list(rest), is_exact=True)
        wide |= {end: f"with fewer hidden units {why}" for end, why in faults.items()}
    for end, chain in chains.items():
        is_forced = any(structure.allowed[name].override for name in (end.name, *chain.producers))
        if not is_forced and (reader := _idle_reader(end, chain, structure.layers)):
            why = f"{reader.name!r}, which no batch calls, may read its hidden units"
            wide.setdefault(end, why)
    reasons = {end.name: why for end, why in wide.items()}
    skip_for(reasons, "The inputs of {} were not narrowed")
    return reasons


def rehearse_heads(
    chains: Mapping[Layer, Chain], structure: Structure, rehearsal: Rehearsal
) -> dict[str, str]:
    """Likewise, why an attention has to keep its heads."""
    if not chains:
        return {}
    change = _change(chains, structure, rehearsal.traced)
    faults = rehearsal.faults_in_any_use(change, list(chains), is_exact=True)
    reasons = {end.name: f"with fewer heads {why}" for end, why in faults.items()}
    skip_for(reasons, "The attention before {} kept its heads")
    return reasons
