"""The rehearsal of chains with fewer hidden units."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._model._chains import narrowed_chain
from tnlayers.compress._model._dataflow import is_depthwise, unit_axis
from tnlayers.compress._model._layer import NEVER_CALLED, Chain, Layer
from tnlayers.compress._model._modules import call_dense, intercepted
from tnlayers.compress._model._reads import unrouted
from tnlayers.compress._model._rehearsal import Change, Script
from tnlayers.compress._model._replace import change_in_place
from tnlayers.compress._model._resize import unit_index
from tnlayers.compress._model._traced import TracedModel
from tnlayers.core._kernels import working

_UNITS = 7  # that a chain keeps


def _busiest_units(model: TracedModel, chains: Mapping[Layer, Chain]) -> dict[Layer, torch.Tensor]:
    """A dead unit is zero at any scale, and would show nothing."""
    units = {layer: torch.arange(1, device="cpu") for layer in chains}

    def record(layer: Layer, x: torch.Tensor) -> torch.Tensor:
        sizes = (
            working(x).abs().movedim(unit_axis(layer), 0).reshape(chains[layer].width, -1).sum(1)
        )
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

    def record(end: Layer, x: torch.Tensor) -> torch.Tensor:
        inputs[end].append(x.clone())
        return call_dense(end.module, x)

    def produce(end: Layer, module: nn.Module, parts: int, x: torch.Tensor) -> torch.Tensor:
        y, index = call_dense(module, x), unit_index(units[end], chains[end].width, parts)
        return y.index_select(-1 - len(getattr(module, "kernel_size", ())), index.to(y.device))

    def consume(end: Layer, module: nn.Module, x: torch.Tensor) -> torch.Tensor:
        if not inputs[end]:  # The dense model made no such call.
            pairs.append(([], x))
            return call_dense(module, x)
        whole = inputs[end].pop(0)
        pairs.append((whole.index_select(unit_axis(end), units[end].to(whole.device)), x.clone()))
        return call_dense(end.module, whole)

    def seen() -> list[tuple[Any, Any]]:
        found = list(pairs)
        pairs.clear()
        for own in inputs.values():
            own.clear()
        return found

    modules: dict[str, nn.Module] = {}
    handlers: dict[nn.Module, Any] = {}
    for end in ends:
        with_chain = dataclasses.replace(end, chain=chains[end])
        modules |= narrowed_chain(changed.get_submodule, with_chain, units[end])
        handlers[modules[end.name]] = functools.partial(consume, end, modules[end.name])
        for name, parts in chains[end].producers.items():
            handlers[modules[name]] = functools.partial(produce, end, unrouted(work, name), parts)
    change_in_place(changed, {changed.get_submodule(name): own for name, own in modules.items()})
    recorders = {dense.get_submodule(end.name): functools.partial(record, end) for end in ends}
    return Script(recorders, handlers, seen)


def idle_reader(end: Layer, chain: Chain, layers: Iterable[Layer]) -> Layer | None:
    """A layer beside the chain that is as wide, and that no batch calls; a head for a loss, say."""
    path = end.name
    while path and not all(name.startswith(f"{path}.") for name in chain.producers):
        path = path.rpartition(".")[0]
    idle = (own for own in layers if own.reason == NEVER_CALLED and own.dense is not None)
    beside = (own for own in idle if not path or own.name.startswith(f"{path}."))
    readers = (own for own in beside if not own.rows.is_lookup and not is_depthwise(own))
    return next((own for own in readers if own.dense.weight.shape[1] == chain.width), None)


def narrowing(model: TracedModel, chains: Mapping[Layer, Chain]) -> Change:
    return functools.partial(_narrowing, model.call.model, chains, _busiest_units(model, chains))
