"""Chains: layers whose outputs reach only one more layer, unit by unit, and so can be narrowed."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._analysis import Flow, Layer, Structure
from tnlayers.compress._edits import Edit, Resize, SetAttribute, width_of
from tnlayers.compress._modules import (
    NARROW,
    Sharers,
    aliases,
    is_plain,
    named_tensors,
    parameter_count,
    sharers,
)


class Count(NamedTuple):
    """An attribute of a module that is in proportion to a chain's width, as `num_heads` is."""

    module: str
    attribute: str
    per_unit: int


class Chain(NamedTuple):
    """What comes before a layer whose input units can be removed, since nothing else reads them."""

    width: int
    producers: dict[str, int]  # the layers that compute the units, and in how many equal parts
    carriers: tuple[str, ...]  # modules on the way that hold values for each unit
    params: int  # of the producers and carriers
    macs: int
    method: str = NARROW
    # A unit of attention is so many features of the end's input, and of a part of each producer.
    end_size: int = 1
    sizes: Mapping[str, int] = MappingProxyType({})
    heads: int = 1  # in a unit
    counts: tuple[Count, ...] = ()

    @property
    def upstream(self) -> dict[str, int]:
        """The producers and the carriers, each with its number of parts."""
        return self.producers | dict.fromkeys(self.carriers, 1)

    def _size(self, name: str | None) -> int:
        return self.end_size if name is None else self.sizes.get(name, 1)

    def features(self, units: torch.Tensor, name: str | None = None) -> torch.Tensor:
        """Those of these units in a part of the module of this name; by default, in the end."""
        size = self._size(name)
        return (units[:, None] * size + torch.arange(size, device=units.device)).flatten()

    def edits(self, end: str, kept: int, units: torch.Tensor | None = None) -> list[Edit]:
        """Those that leave these units, in the chain that ends in the layer of this name."""

        def resize(name: str | None, parts: int) -> Resize:
            size, side = parts * self._size(name), "outputs" if name else "inputs"
            features = None if units is None else self.features(units, name)
            return Resize(name or end, side, size * self.width, size * kept, parts, features)

        return [
            resize(None, 1),
            *itertools.starmap(resize, self.upstream.items()),
            *(SetAttribute(own.module, own.attribute, own.per_unit * kept) for own in self.counts),
        ]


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
    has_groups = any(own.is_depthwise for own in (consumer, *flow.producers))
    if not is_whole or has_groups or consumer in flow.producers or consumer.rows.is_wide:
        return None
    return Chain(
        width=width,
        producers={layer.name: count for layer, count in flow.producers.items()},
        carriers=tuple(names[module][0] for module in flow.carriers),
        params=sum(map(parameter_count, parts)),
        macs=sum(by_module[module].macs() for module in parts if module in by_module),
    )


def find_chains(structure: Structure) -> dict[Layer, Chain]:
    """Each chain that the traced sample shows, by the layer that ends it.

    A layer may end one chain and begin the next. `rehearse` tells which chains not to trust.
    """
    if not structure.flows:
        return {}
    layers, shared = structure.layers, sharers(structure.work)
    names = aliases(structure.work) | {layer.module: layer.names for layer in layers}
    by_module = {layer.module: layer for layer in structure.sources}
    others = {layer.module for layer in layers} - by_module.keys()

    def is_free(module: nn.Module, used: set[str]) -> bool:
        is_excluded = module in others or any(name in structure.excluded for name in names[module])
        return not is_excluded and bool(names[module][0]) and _can_carry(module, used, shared)

    chains = {}
    for flow in structure.flows:
        members = (layer.module for layer in (*flow.producers, *flow.consumers))
        if flow.escapes or len(flow.consumers) != 1 or not others.isdisjoint(members):
            continue
        is_movable = all(itertools.starmap(is_free, flow.carriers.items()))
        if is_movable and (chain := _chain(flow, names, by_module)) and chain.width > 1:
            chains[by_module[flow.consumers[0].module]] = chain
    return chains
