"""Finding the layers whose weights the model reads by itself, and not by calling them."""

from __future__ import annotations

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.overrides import TorchFunctionMode

from tnlayers.compress._batches import Caller, tensors_in
from tnlayers.compress._discover import Unit
from tnlayers.compress._modules import call_dense, intercepted, put_in
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._deferred import deferred, linear_arguments, needs_no_values


class _Routed(nn.Module):
    """Stands for a linear layer, and turns `F.linear` on its weight into a call of it."""

    inner: Any

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def __getattr__(self, name: str) -> Any:
        inner = self._modules["inner"]
        return inner if name == "inner" else getattr(inner, name)

    @property
    def weight(self) -> torch.Tensor:
        return deferred(self, self.inner.weight, self.inner.weight.shape)

    def _weight(self) -> torch.Tensor:
        return self.inner.weight

    def forward(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        return self.inner(*args, **kwargs)


class _Watch(TorchFunctionMode):
    def __init__(self, units: list[Unit]) -> None:
        super().__init__()
        self.is_inside = False
        self.routed: set[Unit] = set()
        self._owners: dict[int, list[Unit]] = {}
        for unit in units:
            for parameter in unit.module.parameters():
                self._owners.setdefault(id(parameter), []).append(unit)

    def call(self, unit: Unit, *args: Any, **kwargs: Any) -> torch.Tensor:
        self.is_inside = True
        try:
            return call_dense(unit.module, *args, **kwargs)
        finally:
            self.is_inside = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for tensor in () if self.is_inside else tensors_in([args, kwargs]):
            for unit in self._owners.get(id(tensor), ()):
                self._note(unit, tensor, func, args, kwargs)
        return func(*args, **kwargs)

    def _note(self, unit: Unit, tensor: torch.Tensor, func: Any, args: Any, kwargs: Any) -> None:
        bias, is_applied = getattr(unit.module, "bias", None), False
        if func is F.linear and type(unit.module) is nn.Linear and unit.tie is None:
            _, weight, given = linear_arguments(args, kwargs)
            is_applied = weight is unit.module.weight
            if is_applied:
                self.routed.add(unit)
                unit.keeps_bias |= given is not bias
        if tensor is bias:
            unit.keeps_bias |= not (is_applied or needs_no_values(func))
        elif is_applied or needs_no_values(func):
            unit.defers = True
        else:
            unit.leave("the model uses its weight directly")


def follow_reads(call: Caller, units: list[Unit], batch: Any) -> None:
    """Note on each unit how its weight is read, and make the model call those that it applies."""
    watched = [u for u in units if u.reason is None and not isinstance(u.module, FactorizedLayer)]
    watch = _Watch(watched)
    # A call of a layer that stays dense is no direct use of the weight that it is tied by.
    watched += [u for u in units if u.tie and u.reason and "forward" not in vars(u.module)]
    with intercepted({u.module: functools.partial(watch.call, u) for u in watched}), watch:
        call(batch)
    for unit in watch.routed:
        put_in(call.model, dict.fromkeys(unit.names, _Routed(unit.module)))
