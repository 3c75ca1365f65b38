"""Attention as a chain, whose units are its heads.

A head is a group of the output projection's inputs. Where several query heads share their keys and
values, the unit is that whole group. What is found here is a guess, which the rehearsal checks.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping

from torch import nn

from tnlayers.compress._analysis import Layer, Node, Structure
from tnlayers.compress._edits import width_of
from tnlayers.compress._libraries import counts_heads, refers_to_heads
from tnlayers.compress._methods._narrow._chains import Chain, Count
from tnlayers.compress._modules import HEADS, parameter_count

# The names of a module's attributes that hold the width of all heads together, and of look-alikes.
_WIDTH = re.compile(r"dim|size|width|channels|features|embd|^d_", re.IGNORECASE)
_NO_WIDTH = re.compile(r"window|block|chunk|seq|pos|patch|kernel|vocab|rotary|rope")


def _parts(node: Node, multiple: int, heads: int) -> int:
    """Of a fused projection: whether it holds all queries and then all keys, or each head whole."""
    split = node.readers[0].shape[len(node.shape) - 1 :]
    is_by_head = len(split) > 1 and split[0] == heads and (heads != multiple or len(split) == 2)
    return 1 if is_by_head else multiple


def _counts(
    modules: Mapping[str, nn.Module], heads: Collection[int], widths: Collection[int], groups: int
) -> Iterator[Count]:
    for name, module in modules.items():
        for key, value in vars(module).items():
            if type(value) is not int or key.startswith("_"):
                continue
            is_width = value in widths and _WIDTH.search(key) and not _NO_WIDTH.search(key)
            if is_width or (value in heads and counts_heads(key)):
                yield Count(name, key, value // groups)


def _chain(end: Layer, structure: Structure, sources: Mapping[str, Layer]) -> Chain | None:
    nodes = structure.graph.before(end.name)
    attention = [own for own in nodes if own.is_attention and len(own.operands[0]) > 2]
    producers = {own.layer: own for own in structure.graph.nodes if own in nodes and own.layer}
    if len(attention) != 1 or not producers or not producers.keys() <= sources.keys():
        return None
    if refers_to_heads(structure.model) and structure.graph.is_cross_attention(end.name):
        return None
    heads, width = attention[0].operands[0][-3], width_of(end.module, "inputs")
    shared = (each for own in nodes if not own.layer for each in own.inputs if each not in nodes)
    if any(own.shape[-3:-2] == (heads,) for own in shared):
        return None  # Other blocks read the same values for each head.
    widths = {name: width_of(sources[name].module, "outputs") for name in producers}
    groups = heads * min(width, *widths.values()) // width
    if groups < 2 or width % heads or any(own % groups for own in (heads, *widths.values())):
        return None
    parts = dict.fromkeys(producers, 1)
    for name, own in widths.items():
        if own in (2 * width, 3 * width) and len(producers) < 3:
            parts[name] = _parts(producers[name], own // width, heads)
    runs = {name: own // parts[name] for name, own in widths.items()}
    running = sorted({own.module for own in nodes if not own.layer})
    modules = {name: structure.work.get_submodule(name) for name in running}
    return Chain(
        width=groups,
        producers=parts,
        carriers=(),
        params=sum(parameter_count(sources[name].module) for name in producers),
        macs=sum(sources[name].macs() for name in producers),
        method=HEADS,
        end_size=width // groups,
        sizes={name: own // groups for name, own in runs.items()},
        heads=heads // groups,
        counts=tuple(_counts(modules, (heads, groups), (width, *runs.values()), groups)),
    )


def find_heads(structure: Structure) -> dict[Layer, Chain]:
    """Each attention that the traced sample shows, by its output projection."""
    sources = {own.name: own for own in structure.sources_for(HEADS) if own.unit_axis == -1}
    chains = {end: _chain(end, structure, sources) for end in sources.values()}
    return {end: chain for end, chain in chains.items() if chain is not None}
