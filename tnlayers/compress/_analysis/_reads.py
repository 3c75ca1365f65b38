"""Finding the layers whose weights the model reads by itself, and not by calling them."""

from __future__ import annotations

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.overrides import TorchFunctionMode

from tnlayers.compress._analysis._layer import Layer
from tnlayers.compress._blame import by_model, passed_on
from tnlayers.compress._calling import Caller, call_dense, intercepted
from tnlayers.compress._modules import factor_ids, put_in
from tnlayers.compress._trees import tensors_in
from tnlayers.nn._machinery._deferred import deferred, linear_arguments, needs_no_values


class _Routed(nn.Module):
    """Stands for a linear layer, and turns `F.linear` on its weight into a call of it."""

    inner: Any

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def __getattr__(self, name: str) -> Any:
        inner = self._modules["inner"]
        return inner if name == "inner" else by_model(getattr, inner, name)

    @property
    def weight(self) -> torch.Tensor:
        return deferred(self, self.inner.weight, self.inner.weight.shape)

    def _weight(self) -> torch.Tensor:
        return self.inner.weight

    def _guarded_weight(self) -> torch.Tensor:
        return self.inner.weight

    def forward(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        return by_model(self.inner, *args, **kwargs)


class _ReadWatcher(TorchFunctionMode):
    """Sees every use of these layers' parameters outside of their own calls."""

    def __init__(self, layers: list[Layer]) -> None:
        super().__init__()
        self.applied: set[Layer] = set()  # Their weight goes to `F.linear`.
        self.inspected: set[Layer] = set()  # Its dtype or shape is asked for.
        self.used: set[Layer] = set()  # Its values are used in any other way.
        self.bias_used: set[Layer] = set()
        self._is_inside = False
        self._owners: dict[int, list[Layer]] = {}
        for layer in layers:
            for parameter in layer.module.parameters():
                self._owners.setdefault(id(parameter), []).append(layer)

    def call(self, layer: Layer, *args: Any, **kwargs: Any) -> torch.Tensor:
        self._is_inside = True
        try:
            return call_dense(layer.module, *args, **kwargs)
        finally:
            self._is_inside = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for tensor in () if self._is_inside else tensors_in([args, kwargs]):
            for layer in self._owners.get(id(tensor), ()):
                self._note(layer, tensor, func, args, kwargs)
        return passed_on(func, args, kwargs)

    def _note(self, layer: Layer, tensor: torch.Tensor, func: Any, args: Any, kwargs: Any) -> None:
        module, bias = layer.module, getattr(layer.module, "bias", None)
        if func is F.linear and type(module) is nn.Linear and layer.shared_weights is None:
            _, weight, given_bias = linear_arguments(args, kwargs)
            if weight is module.weight:
                self.applied.add(layer)
                if given_bias is not bias:
                    self.bias_used.add(layer)
                return
        if tensor is not bias:
            (self.inspected if needs_no_values(func) else self.used).add(layer)
        elif not needs_no_values(func):
            self.bias_used.add(layer)

    def noted(self, layer: Layer) -> Layer:
        """The layer, with what was seen of it."""
        changed = layer.with_use(
            reads_weight=layer.use.reads_weight or layer in self.applied or layer in self.inspected,
            shares_bias=layer.use.shares_bias or layer in self.bias_used,
        )
        if layer in self.used:
            return changed.left_dense("the model uses its weight directly")
        return changed


def follow_reads(call: Caller, layers: list[Layer], batch: Any) -> list[Layer]:
    """The layers, with how their weights are read. The model now calls those that it applies."""
    watched = [layer for layer in layers if layer.reason is None and not layer.is_factorized]
    watcher = _ReadWatcher(watched)
    # A call of a layer that stays dense is no direct use of the weight that it is tied by.
    for layer in layers:
        if layer.shared_weights and layer.reason and "forward" not in vars(layer.module):
            watched.append(layer)
    handlers = {layer.module: functools.partial(watcher.call, layer) for layer in watched}
    with intercepted(handlers), watcher:
        call(batch)
    for layer in watcher.applied:
        put_in(call.model, dict.fromkeys(layer.names, _Routed(layer.module)))
    watcher.used.update(
        own for own in layers if not call.written.isdisjoint(factor_ids(own.module))
    )
    return [watcher.noted(layer) for layer in layers]


def unrouted(model: nn.Module, name: str) -> nn.Module:
    """The working copy's module of this name, without what `follow_reads` put around it."""
    module = model.get_submodule(name)
    return module.inner if isinstance(module, _Routed) else module
