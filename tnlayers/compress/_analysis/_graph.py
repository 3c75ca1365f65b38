"""One forward pass as a graph of layers and operations, with the module calls that they lie in."""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from tnlayers.compress._analysis._layer import Layer, Shape
from tnlayers.compress._blame import passed_on
from tnlayers.compress._calling import Caller, OperationMode, call_dense, intercepted, name_of
from tnlayers.compress._trees import tensors_in

# These give their input again, as dropout does in evaluation mode.
_IDENTITIES = ("alias", "clone", "detach", "view", "_unsafe_view", "_to_copy")


@dataclass(eq=False)
class Node:
    operation: str  # torch's name for it; empty for a layer
    layer: str | None  # the layer's name
    inputs: list[Node]
    operands: list[Shape]
    shape: Shape  # of its first result
    module: str  # the innermost one that was running
    work: int  # roughly the entries that an operation writes; none for a view or a layer
    readers: list[Node] = field(default_factory=list)
    is_output: bool = False

    @property
    def is_attention(self) -> bool:
        return "attention" in self.operation or self.operation.endswith("_softmax")


class ModuleCall(NamedTuple):
    name: str
    nodes: list[Node]
    argument_shape: Shape | None  # of its first tensor
    result: Node | None  # what made the tensor that it returned, alone or first in a tuple
    outputs: int  # the length of that tuple; 0 for a lone tensor
    others: list[Node]  # what made the rest of that tuple, as far as anything reads it


@dataclass(frozen=True)
class Graph:
    """It holds only the nodes that lead to the model's output, in the order of their making."""

    nodes: Sequence[Node] = ()
    calls: Sequence[ModuleCall] = ()  # of the modules that are called once, the outer ones first

    @functools.cached_property
    def layers(self) -> dict[str, Node]:
        """Those that are called once."""
        counts = Counter(node.layer for node in self.nodes)
        return {own.layer: own for own in self.nodes if own.layer and counts[own.layer] == 1}

    def only_for(self, last: Node, passes: Callable[[Node], bool] = lambda node: True) -> set[Node]:
        """`last`, and all that is computed for it alone. The walk goes past nodes that `passes`."""
        found, frontier = {last}, [last]
        while frontier:
            for node in frontier.pop().inputs:
                if node not in found and not node.is_output and found.issuperset(node.readers):
                    found.add(node)
                    frontier += [node] * passes(node)
        return found

    def before(self, end: str) -> set[Node]:
        """What is computed for this layer alone, back to the layers before it, and with those."""
        if end not in self.layers:
            return set()
        return self.only_for(self.layers[end], lambda node: not node.layer) - {self.layers[end]}

    def is_cross_attention(self, end: str) -> bool:
        """Whether the layers before this one read different inputs."""
        return len({own.inputs[0] for own in self.before(end) if own.layer and own.inputs}) > 1

    def work_share(self, nodes: Iterable[Node]) -> float:
        """Their share of all that the model does outside of its layers."""
        return sum(node.work for node in nodes) / self._work

    @functools.cached_property
    def _work(self) -> int:
        return max(sum(node.work for node in self.nodes), 1)

    def calls_within(self, nodes: Collection[Node]) -> list[ModuleCall]:
        """The calls that compute some of these nodes, and no others."""
        return [own for own in self.calls if own.nodes and all(n in nodes for n in own.nodes)]


def _work_of(func: Any, operands: list[torch.Tensor], result: torch.Tensor) -> int:
    if getattr(func, "is_view", False) or name_of(func) == "_unsafe_view":
        return 0
    if "attention" not in name_of(func) or len(operands) < 3:
        return result.numel()
    # A runtime puts the queries, keys, values and results in order; and it passes over the scores.
    queries, keys = operands[:2]
    return 4 * queries.numel() + 3 * queries.shape[:-1].numel() * keys.shape[-2]


class _GraphRecorder(OperationMode):
    def __init__(self) -> None:
        super().__init__()
        self.nodes: list[Node] = []
        self.calls: list[ModuleCall] = []
        self.made_by = WeakIdKeyDictionary()
        self._running: list[tuple[str, int, Shape | None]] = []
        self._is_inside = False

    def _add(self, operation: str, layer: str | None, given: Any, result: Any, work: int) -> None:
        operands, outputs = list(tensors_in(given)), list(tensors_in(result))
        inputs = [self.made_by[own] for own in operands if own in self.made_by]
        shapes = [() if own.is_nested else tuple(own.shape) for own in (*operands, outputs[0])]
        if operation in _IDENTITIES and inputs and shapes[0] == shapes[-1]:
            self.made_by[outputs[0]] = inputs[0]
            return
        module = self._running[-1][0] if self._running else ""
        self.nodes.append(Node(operation, layer, inputs, shapes[:-1], shapes[-1], module, work))
        self.made_by.update((own, self.nodes[-1]) for own in outputs)

    def layer(self, layer: Layer, *args: Any, **kwargs: Any) -> torch.Tensor:
        self._is_inside = True
        try:
            y = call_dense(layer.module, *args, **kwargs)
        finally:
            self._is_inside = False
        self._add("", layer.name, (args, kwargs), y, 0)
        return y

    def enter(self, name: str, module: nn.Module, args: Any, kwargs: Any) -> None:
        x = next((own for own in (*args, *kwargs.values()) if torch.is_tensor(own)), None)
        shape = None if x is None or x.is_nested else tuple(x.shape)
        self._running.append((name, len(self.nodes), shape))

    def leave(self, module: nn.Module, args: Any, output: Any) -> None:
        name, start, shape = self._running.pop()
        count = len(output) if type(output) is tuple else 0
        first = output[0] if count else output
        result = self.made_by.get(first) if torch.is_tensor(first) else None
        rest = tensors_in(output[1:] if count else ())
        others = [self.made_by[own] for own in rest if own in self.made_by]
        nodes = self.nodes[start:]
        self.calls.append(ModuleCall(name, nodes, shape, result, count, others))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = passed_on(func, args, kwargs)
        if not self._is_inside and (first := next(tensors_in(result), None)) is not None:
            work = _work_of(func, list(tensors_in(args)), first)
            self._add(name_of(func), None, (args, kwargs), result, work)
        return result


def trace_graph(call: Caller, layers: Sequence[Layer], batch: Any) -> Graph:
    tracer = _GraphRecorder()
    watched = (own for own in layers if own.is_watchable)
    with contextlib.ExitStack() as stack:
        for name, module in call.model.named_modules():
            if not isinstance(module, torch.jit.ScriptModule):  # Those take no hooks.
                enter = functools.partial(tracer.enter, name)
                stack.enter_context(module.register_forward_pre_hook(enter, with_kwargs=True))
                stack.enter_context(module.register_forward_hook(tracer.leave, always_call=True))
        handlers = {own.module: functools.partial(tracer.layer, own) for own in watched}
        with torch.no_grad(), intercepted(handlers), tracer:
            output = call(batch)
    for own in filter(tracer.made_by.__contains__, tensors_in(output, True)):
        tracer.made_by[own].is_output = True
    live: set[Node] = set()
    for node in reversed(tracer.nodes):
        if node.is_output or node.readers:
            live.add(node)
            for earlier in dict.fromkeys(node.inputs):
                earlier.readers.append(node)
    counts = Counter(own.name for own in tracer.calls)
    calls = (
        own._replace(
            nodes=[node for node in own.nodes if node in live],
            others=[node for node in own.others if node in live],
        )
        for own in reversed(tracer.calls)
        if counts[own.name] == 1
    )
    return Graph([node for node in tracer.nodes if node in live], list(calls))
