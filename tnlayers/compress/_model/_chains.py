"""Chains: layers whose outputs reach only one more layer, unit by unit, and so can be narrowed."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError, RejectedBatchError, brief
from tnlayers.compress._model._caller import Caller
from tnlayers.compress._model._dataflow import Flow, is_depthwise, trace_flows
from tnlayers.compress._model._discover import Sharers, is_plain, sharers
from tnlayers.compress._model._layer import Chain, Layer
from tnlayers.compress._model._modules import aliases, named_tensors
from tnlayers.compress._model._reads import unrouted
from tnlayers.compress._model._registry import conv1d_types
from tnlayers.compress._model._resize import narrowed, width_of
from tnlayers.compress._skipped import skip
from tnlayers.nn._ranks import size
from tnlayers.nn._subset import SUBSET_CLASSES, InputSubset


def is_eligible(layer: Layer) -> bool:
    """Whether the layer may lose units: it is a plain one, used once, and shares nothing."""
    if layer.reason is not None or not layer.may_narrow or layer.is_factorized:
        return False
    is_plain_type = type(layer.module) in (*SUBSET_CLASSES, *conv1d_types())
    is_alone = len(layer.calls) == 1 and layer.shared_weights is None and not layer.bias_is_shared
    # The user's model holds such a layer in another form, which cannot be cut.
    is_opened = layer.parent_recipe is not None or hasattr(layer.module, "_replaces")
    has_groups = getattr(layer.dense, "groups", 1) > 1 and not is_depthwise(layer)
    return is_plain_type and is_alone and not has_groups and not is_opened


def _can_carry(module: nn.Module, used: set[str], shared: Sharers) -> bool:
    """Whether all that this module holds belongs to the chain's units, and to nothing else."""
    held = {name: tensor for name, tensor in named_tensors(module).items() if tensor.dim()}
    is_alone = all(len(shared[id(tensor)]) == 1 for tensor in held.values())
    return held.keys() == used and is_alone and all(map(is_plain, module.modules()))


def _chain(flow: Flow, names: Any, by_module: Mapping[nn.Module, Layer]) -> Chain | None:
    (consumer,), width = flow.consumers, width_of(flow.consumers[0].module, "inputs")
    parts = {layer.module: count for layer, count in flow.producers.items()}
    parts |= dict.fromkeys(flow.carriers, 1)
    is_whole = all(width_of(module, "outputs") == width * count for module, count in parts.items())
    has_groups = any(map(is_depthwise, (consumer, *flow.producers)))
    if not is_whole or has_groups or consumer in flow.producers or consumer.rows.is_wide:
        return None
    return Chain(
        width=width,
        producers={layer.name: count for layer, count in flow.producers.items()},
        carriers=tuple(names[module][0] for module in flow.carriers),
        params=sum(map(size, parts)),
        macs=sum(by_module[module].macs() for module in parts if module in by_module),
    )


def _without_overlaps(chains: Mapping[Layer, Chain]) -> dict[Layer, Chain]:
    """A layer is in one chain at most. Those that end in a 1 × 1 step come first."""
    taken: set[str] = set()
    kept = {}
    for layer in sorted(chains, key=lambda layer: layer.dense.weight[0, 0].numel()):
        members = {layer.name, *chains[layer].producers}
        if taken.isdisjoint(members):
            taken |= members
            kept[layer] = chains[layer]
    return kept


def find_chains(
    call: Caller, sample: Any, layers: list[Layer], excluded: Collection[str]
) -> dict[Layer, Chain]:
    """Each chain that this sample shows, by the layer that ends it.

    No module that `excluded` names is in one. `rehearse` tells which not to trust.
    """
    work = call.model
    eligible = [layer for layer in layers if is_eligible(layer)]
    if len(eligible) < 2:
        return {}
    names, shared = aliases(work), sharers(work)
    names |= {layer.module: layer.names for layer in layers}
    by_module = {layer.module: layer for layer in eligible}
    others = {layer.module for layer in layers} - by_module.keys()

    def is_free(module: nn.Module, used: set[str]) -> bool:
        is_allowed = module not in others and not any(name in excluded for name in names[module])
        return is_allowed and bool(names[module][0]) and _can_carry(module, used, shared)

    try:
        flows = trace_flows(call, eligible, sample).flows
    except RejectedBatchError as error:
        # The model ran before, so it is the tracing that it does not bear.
        skip(f"No hidden units were removed: they cannot be followed ({brief(error.__cause__)}).")
        return {}
    chains = {}
    for flow in flows:
        if flow.escapes or len(flow.consumers) != 1:
            continue
        is_movable = all(itertools.starmap(is_free, flow.carriers.items()))
        if is_movable and (chain := _chain(flow, names, by_module)) and chain.width > 1:
            chains[flow.consumers[0]] = chain
    return _without_overlaps(chains)


def broken_by(
    flows: Iterable[Flow], chains: Mapping[Layer, Chain], work: nn.Module
) -> Iterator[Layer]:
    """The chains whose units go anywhere else in these flows, which are those of another batch."""
    by_producer = {name: end for end, chain in chains.items() for name in chain.producers}
    for flow in flows:
        for end in {by_producer[own.name] for own in flow.producers if own.name in by_producer}:
            members = {unrouted(work, name) for name in chains[end].upstream}
            used = {*flow.carriers, *(own.module for own in flow.producers)}
            if flow.escapes or not used <= members or not set(flow.consumers) <= {end}:
                yield end


def with_chains(
    layers: list[Layer], chains: Mapping[Layer, Chain], refused: Mapping[str, str]
) -> list[Layer]:
    """The layers, with each chain on the one that ends it, and the widths that `overrides` set.

    `refused` says, by name, why a layer's chain was not trusted.
    """
    by_name = {layer.name: layer for layer in layers}
    changed: dict[str, Layer] = {}
    for layer, chain in chains.items():
        members = [layer, *(by_name[name] for name in chain.producers)]
        widths = {member.forced_width for member in members} - {None}
        if len(widths) > 1:
            raise CompressionError(
                f"overrides gives the chain that ends in {layer.name!r} several widths; give one"
            )
        for member in members:
            changed[member.name] = member
            if widths:
                changed[member.name] = dataclasses.replace(member, formats=())
        forced = next((subset_template(layer, width) for width in widths), None)
        changed[layer.name] = dataclasses.replace(changed[layer.name], chain=chain, forced=forced)
    carriers = {name for chain in chains.values() for name in chain.carriers}

    def outside_chains(layer: Layer) -> Layer:
        why = refused.get(layer.name)
        if layer.forced_width is not None and why is not None:
            raise CompressionError(f"overrides asks to narrow {layer.name!r}, but {why}")
        if layer.forced_width is not None and layer.name not in carriers:
            raise CompressionError(
                f"overrides asks to narrow {layer.name!r}, which is in no chain. That takes layers "
                "whose outputs reach only one more layer, through element-wise functions, and an "
                "input to see that on"
            )
        if layer.formats or layer.forced is not None:
            return layer
        return layer.left_dense(why or "none of the given formats applies", by_user=not why)

    return [changed.get(layer.name) or outside_chains(layer) for layer in layers]


def subset_template(layer: Layer, width: int | None = None) -> InputSubset:
    """The stand-in for a layer that keeps `width` of its inputs; by default all."""
    width = width or width_of(layer.module, "inputs")
    return SUBSET_CLASSES[type(layer.dense)]._template(layer.dense, width)


def narrowed_chain(
    find: Callable[[str], nn.Module], layer: Layer, units: torch.Tensor
) -> dict[str, nn.Module]:
    """By name, copies with only these units of the chain's modules, which `find` looks up."""
    assert layer.chain is not None
    upstream = layer.chain.upstream
    result = {name: narrowed(find(name), "outputs", units, n) for name, n in upstream.items()}
    return result | {layer.name: narrowed(find(layer.name), "inputs", units)}
