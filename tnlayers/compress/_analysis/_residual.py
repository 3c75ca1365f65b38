"""How a network's layers read its residual stream, as autograd's graph of one pass shows."""

from __future__ import annotations

import functools
import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis._layer import Layer
from tnlayers.compress._analysis._traced import TracedModel
from tnlayers.compress._calling import call_dense, intercepted, with_autograd
from tnlayers.compress._errors import NoGradientError

_Node = Any  # of autograd's graph
_log = logging.getLogger(__name__)


def _graph(
    model: TracedModel, layers: Sequence[Layer]
) -> tuple[dict[Layer, set[_Node]], dict[_Node, Layer]]:
    """The nodes of each layer's inputs, and the layer whose output each starting node is."""
    inputs: dict[Layer, set[_Node]] = {layer: set() for layer in layers}
    starts: dict[_Node, Layer] = {}

    def mark(layer: Layer, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        inputs[layer] |= {x.grad_fn} - {None}
        y = call_dense(layer.module, x, *args, **kwargs)
        if not torch.is_grad_enabled():
            return y  # The model has switched autograd off here.
        y = y + y.new_zeros((), requires_grad=True)
        starts[y.grad_fn] = layer
        return y

    handlers = {layer.module: functools.partial(mark, layer) for layer in layers}
    with intercepted(handlers):
        with_autograd(lambda: model.call(model.sample))
    return inputs, starts


def _earlier(node: _Node) -> list[_Node]:
    return [own for own, _ in node.next_functions if own is not None]


def _sources(nodes: set[_Node], starts: Mapping[_Node, Layer]) -> dict[_Node, frozenset[Layer]]:
    """For these nodes and all before them, the layers whose outputs get there."""
    found = {node: frozenset({layer}) for node, layer in starts.items()}
    stack = list(nodes)
    while stack:
        if stack[-1] in found:
            stack.pop()
        elif missing := [own for own in _earlier(stack[-1]) if own not in found]:
            stack += missing
        else:
            node = stack.pop()
            found[node] = frozenset().union(*(found[own] for own in _earlier(node)))
    return found


def is_pre_norm(model: TracedModel, layers: Sequence[Layer]) -> bool:
    """Whether its blocks are those of a pre-norm transformer.

    There, linear layers read a normalized copy of the residual stream, which no skip carries on.
    A model that cannot be run with gradients is taken not to be one.
    """
    called = [layer for layer in layers if layer.calls and layer.is_watchable]
    try:
        inputs, starts = _graph(model, called)
    except NoGradientError as error:
        _log.info("the model is taken not to be pre-norm, as autograd fails on it: %s", error)
        return False
    sources = _sources(set().union(*inputs.values()), starts)
    feeders = {
        layer: set[Layer]().union(*(sources[n] for n in own)) for layer, own in inputs.items()
    }
    uses = Counter(own for group in feeders.values() for own in group if not own.rows.is_lookup)
    carried_on = {own for node in sources for own in _earlier(node)}
    of_copy = of_stream = 0
    for layer, own in feeders.items():
        # The stream is a sum of outputs that other layers read too.
        if len(own) > 1 and any(uses[feeder] > 1 for feeder in own):
            of_stream += layer.macs()
            if isinstance(layer.dense, nn.Linear) and carried_on.isdisjoint(inputs[layer]):
                of_copy += layer.macs()
    return of_copy > of_stream / 2
