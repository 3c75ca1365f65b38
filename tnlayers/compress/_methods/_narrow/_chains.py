"""Chains: layers whose outputs reach only one more layer, unit by unit, and so can be narrowed."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._analysis import Flow, Layer, Structure
from tnlayers.compress._edits import Resize, width_of
from tnlayers.compress._modules import (
    Sharers,
    aliases,
    is_plain,
    named_tensors,
    parameter_count,
    sharers,
)


class Chain(NamedTuple):
    """What comes before a layer whose input units can be removed, since nothing else reads them."""

    width: int
    producers: dict[str, int]  # the layers that compute the units, and in how many equal parts
    carriers: tuple[str, ...]  # modules on the way that hold values for each unit
    params: int  # of the producers and carriers
    macs: int

    @property
    def upstream(self) -> dict[str, int]:
        """The producers and the carriers, each with its number of parts."""
        return self.producers | dict.fromkeys(self.carriers, 1)

    def resizes(self, end: str, kept: int, units: torch.Tensor | None = None) -> list[Resize]:
        """The edits that leave these units, in the chain that ends in the layer of this name."""
        return [
            Resize(end, "inputs", self.width, kept, 1, units),
            *(
                Resize(name, "outputs", parts * self.width, parts * kept, parts, units)
                for name, parts in self.upstream.items()
            ),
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
