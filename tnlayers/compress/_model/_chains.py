"""Chains: layers whose outputs reach only one more layer, unit by unit, and so can be narrowed."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._model._dataflow import Flow, is_depthwise, trace_flows, unit_axis
from tnlayers.compress._model._discover import Sharers, is_plain, sharers
from tnlayers.compress._model._layer import Chain, Layer
from tnlayers.compress._model._modules import aliases, call_dense, intercepted, named_tensors
from tnlayers.compress._model._reads import unrouted
from tnlayers.compress._model._registry import conv1d_types
from tnlayers.compress._model._resize import narrowed, unit_index, width_of
from tnlayers.compress._model._traced import TracedModel
from tnlayers.core._kernels import working
from tnlayers.nn._ranks import size
from tnlayers.nn._subset import SUBSET_CLASSES, InputSubset


def _is_eligible(layer: Layer) -> bool:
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


def _first_fault(model: TracedModel, chains: Mapping[Layer, Chain]) -> set[Layer]:
    """Run the model with all chains narrowed, for those that depend on their width after all.

    A chain's end is given its dense input, so that no chain sees the effect of another.
    """
    dense_inputs: dict[Layer, torch.Tensor] = {}
    faults: set[Layer] = set()
    current: set[Layer] = set(chains)  # the suspects, should the model raise

    def record(layer: Layer, x: torch.Tensor) -> torch.Tensor:
        dense_inputs[layer] = x.clone()
        return call_dense(layer.module, x)

    def produce(layer: Layer, module: nn.Module, index: Any, x: torch.Tensor) -> torch.Tensor:
        nonlocal current
        current = {layer}
        axis = -1 - len(getattr(module, "kernel_size", ()))
        return call_dense(module, x).index_select(axis, index.to(x.device))

    def consume(layer: Layer, units: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        expected = dense_inputs[layer].index_select(unit_axis(layer), units.to(x.device))
        limit = max(1e-3, 4 * torch.finfo(x.dtype).eps) * working(expected).norm()
        if x.shape != expected.shape or not working(x - expected).norm() <= limit:
            faults.add(layer)
        return call_dense(layer.module, dense_inputs[layer])

    work, handlers = model.call.model, dict[nn.Module, Any]()
    for layer, chain in chains.items():
        units = torch.arange(1, chain.width, 2, device="cpu")
        handlers[layer.module] = functools.partial(consume, layer, units)
        for name, parts in chain.producers.items():
            module, index = unrouted(work, name), unit_index(units, chain.width, parts)
            handlers[module] = functools.partial(produce, layer, module, index)
        for module in (unrouted(work, name) for name in chain.carriers):
            handlers[module] = narrowed(module, "outputs", units)
    with intercepted({layer.module: functools.partial(record, layer) for layer in chains}):
        model.call(model.sample)
    try:
        with intercepted(handlers):
            model.call(model.sample)
    except CompressionError:
        return current
    return faults


def find_chains(
    model: TracedModel, layers: list[Layer], excluded: Collection[str]
) -> dict[Layer, Chain]:
    """Each chain, by the layer that ends it. No module that `excluded` names is in one."""
    work = model.call.model
    eligible = [layer for layer in layers if _is_eligible(layer)]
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
        flows = trace_flows(model.call, eligible, model.sample)
    except CompressionError:
        return {}  # The model ran before, so it is the tracing that it does not bear.
    chains = {}
    for flow in flows:
        if flow.escapes or len(flow.consumers) != 1:
            continue
        is_movable = all(itertools.starmap(is_free, flow.carriers.items()))
        if is_movable and (chain := _chain(flow, names, by_module)) and chain.width > 1:
            chains[flow.consumers[0]] = chain
    chains = _without_overlaps(chains)
    while chains and (faults := _first_fault(model, chains)):
        chains = {layer: chain for layer, chain in chains.items() if layer not in faults}
    return chains


def with_chains(layers: list[Layer], chains: Mapping[Layer, Chain]) -> list[Layer]:
    """The layers, with each chain on the one that ends it, and the widths that `overrides` set."""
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
        if layer.forced_width is not None and layer.name not in carriers:
            raise CompressionError(
                f"overrides asks to narrow {layer.name!r}, which is in no chain. That takes layers "
                "whose outputs reach only one more layer, through element-wise functions, and an "
                "input to see that on"
            )
        if layer.formats or layer.forced is not None:
            return layer
        return layer.left_dense("none of the given formats applies", by_user=True)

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
