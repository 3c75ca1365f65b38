"""Residual branches: layers whose result is only added to something else."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from torch import nn

from tnlayers.compress._analysis import Graph, Layer, ModuleCall, Node, Structure
from tnlayers.compress._edits import Remove, tnlayers_modules
from tnlayers.compress._modules import BRANCHES, is_plain, sharers


class Branch(NamedTuple):
    layers: tuple[Layer, ...]  # all but the one that ends it
    removals: tuple[Remove, ...]  # of the modules that go
    work: float  # its share of what the model does outside of its layers


def _added(graph: Graph) -> Iterator[set[Node]]:
    """For each term of a sum, all that is computed for that term alone."""
    for node in graph.nodes:
        if node.operation in ("add", "add_") and len(node.operands) == 2:
            for term in node.inputs:
                is_alone = term.readers == [node] and node.inputs.count(term) == 1
                if is_alone and not term.is_output and term.shape == node.shape:
                    yield graph.only_for(term)


def _removal(call: ModuleCall, end: Layer, last: Node) -> Remove | None:
    """What takes a module's place, if anything can. Only the branch's end is given its value."""
    shape, axis = call.argument_shape, end.unit_axis
    if call.result is None or shape is None or len(shape) < -axis:
        return None
    if last not in call.nodes:
        return Remove(call.name, outputs=call.outputs)
    expected = list(shape)
    expected[axis] = last.shape[axis]
    if call.result is not last or tuple(expected) != last.shape:
        return None
    path = end.name.removeprefix(call.name).lstrip(".")
    return Remove(call.name, path, last.shape[axis], axis, call.outputs)


def _is_inside(name: str, removals: Collection[Remove]) -> bool:
    return any(f"{name}.".startswith(f"{own.name}.") for own in removals)


class _BranchFinder:
    def __init__(self, structure: Structure) -> None:
        self._structure, self._graph = structure, structure.graph
        self._modules = dict(structure.model.named_modules())
        self._shared, self._edited = sharers(structure.model), tnlayers_modules(structure.model)
        self._layers = {
            own.name: own
            for own in structure.layers
            if BRANCHES in structure.allowed[own.name].methods
            and own.name in self._graph.layers
            and not (own.reason or own.rows.is_lookup or own.use.is_routed)
            and own.label == own.name
        }

    def _can_go(self, name: str) -> bool:
        """Whether the user's model has this module, and nothing else needs any of it."""
        if not name or name not in self._modules:
            return False
        parts: Mapping[str, nn.Module] = dict(self._modules[name].named_modules(prefix=name))
        is_alone = all(len(self._shared[id(own)]) == 1 for own in parts[name].parameters())
        is_free = parts.keys().isdisjoint(self._structure.excluded)
        is_as_built = all(is_plain(own) and own not in self._edited for own in parts.values())
        return is_alone and is_free and is_as_built

    def branch(self, nodes: set[Node]) -> tuple[Layer, Branch] | None:
        names = [own.layer for own in self._graph.nodes if own in nodes and own.layer]
        if not names or not self._layers.keys() >= set(names):
            return None
        end, last = self._layers[names[-1]], self._graph.layers[names[-1]]
        config = getattr(self._structure.model, "config", None)
        if getattr(config, "is_encoder_decoder", False) and self._graph.is_cross_attention(
            end.name
        ):
            return None  # `generate` expects its keys and values in the cache.
        # What follows the end, such as a norm or a gain, stays, and works on the constant.
        inside = self._graph.only_for(last)
        if sum(bool(own.layer) for own in inside) != len(names):
            return None
        removals: list[Remove] = []
        for call in self._graph.calls_within(inside):
            # It may hand on more than its result, as T5's attention does its position biases.
            is_spare = inside.issuperset(call.others)
            if is_spare and not _is_inside(call.name, removals) and self._can_go(call.name):
                removals += filter(None, [_removal(call, end, last)])
        if not all(_is_inside(name, removals) for name in names):
            return None
        others = tuple(self._layers[name] for name in names[:-1])
        return end, Branch(others, tuple(removals), self._graph.work_share(inside))


def find_branches(structure: Structure) -> dict[Layer, Branch]:
    """The innermost ones that the traced sample shows, by the layer that ends each."""
    if not structure.graph.nodes:
        return {}
    found = dict(filter(None, map(_BranchFinder(structure).branch, _added(structure.graph))))
    return {end: own for end, own in found.items() if found.keys().isdisjoint(own.layers)}
