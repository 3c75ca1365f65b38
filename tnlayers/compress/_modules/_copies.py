"""Copies of a model: whole ones, and light ones that share its weights."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from tnlayers.compress._blame import passed_on
from tnlayers.compress._errors import CompressionError, brief, raise_if_out_of_memory
from tnlayers.compress._modules._walk import is_plain, put_in
from tnlayers.compress._trees import leaves
from tnlayers.nn._experts import ExpertStack
from tnlayers.nn._machinery._rebuilt import written_by

_M = TypeVar("_M", bound=nn.Module)


_THREADING = ("_thread", "threading", "_contextvars")


def new_biases(changes: Mapping[Any, Any]) -> dict[nn.Parameter, nn.Parameter]:
    """For each bias that goes with its module, the one that all of its holders get instead."""
    biases: dict[nn.Parameter, nn.Parameter] = {}
    for old, new in changes.items():
        before, after = (getattr(module, "bias", None) for module in (old, new))
        if isinstance(before, nn.Parameter) and isinstance(after, nn.Parameter):
            new.bias = biases.setdefault(before, after)
    return biases


def _uncopyable(model: nn.Module) -> dict[int, Any]:
    """By `id`, what a copy gets for the things that a forward may keep, and deepcopy refuses.

    It shares locks and their kin with the model, and so guards whatever those guard.
    """
    found: dict[int, Any] = {}

    def is_shared(key: Any, value: Any) -> bool:
        if any(cls.__module__ in _THREADING for cls in type(value).__mro__):
            found[id(value)] = value
        return id(value) in found

    for leaf in leaves(list(map(vars, model.modules())), into_objects=True, skips=is_shared):
        if isinstance(leaf, torch.Tensor) and not leaf.is_leaf:  # Autograd has computed it.
            found[id(leaf)] = leaf.detach().clone()
    return found


def duplicate(model: nn.Module, substitutes: Mapping[Any, Any] | None = None) -> nn.Module:
    """A deep copy, in which the keys of `substitutes` are replaced instead of copied."""
    substitutes = {**(substitutes or {}), **new_biases(substitutes or {})}
    memo: dict[int, Any] = {id(old): new for old, new in substitutes.items()}
    try:
        try:
            result = copy.deepcopy(model, dict(memo))
        except (TypeError, RuntimeError) as error:
            raise_if_out_of_memory(error)
            result = copy.deepcopy(model, _uncopyable(model) | memo)
    except Exception as error:
        raise_if_out_of_memory(error)
        raise CompressionError(
            f"the model cannot be copied with copy.deepcopy ({brief(error)}); remove the attribute "
            "that prevents it, such as an open file"
        ) from error
    if any(isinstance(own, ExpertStack) for own in (*substitutes, *substitutes.values())):
        _sort_parts(result)
    return result


def _sort_parts(module: nn.Module) -> None:
    """Move each stack that took a parameter's place among the modules, and the other way round."""
    parts: dict[str, Any] = {**module._parameters, **module._modules}
    put_in(module, {name: part for name, part in parts.items() if part is not None})
    for child in module.children():
        _sort_parts(child)


class CopyOnWrite(TorchFunctionMode):
    """A working copy's parameters are views of the user's, which a model must not write to.

    Attributes:
        written: the `id` of each parameter that was changed.
    """

    def __init__(self, model: nn.Module, most_read: float = math.inf) -> None:
        """Reading `data` counts as a write, for a parameter of fewer than `most_read` entries."""
        super().__init__()
        self.written: set[int] = set()
        self._shared = {id(parameter) for parameter in model.parameters()}
        self._most_read = most_read

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        written = written_by(func, args, kwargs or {})
        self.written.update(self._shared.intersection(map(id, written)))
        if func == torch.Tensor.data.__get__ and args[0].numel() < self._most_read:  # type: ignore[attr-defined]
            written = args[:1]  # It is the usual way to write to a parameter.
        for tensor in written:
            if id(tensor) in self._shared:
                self._shared.remove(id(tensor))
                tensor.data = tensor.detach().clone()
        return passed_on(func, args, kwargs)


def parameter_views(model: nn.Module) -> dict[Any, Any]:
    views = {}
    for module in model.modules():
        # With `max_norm` or hooks, a layer may write to its weight.
        if is_plain(module) and getattr(module, "max_norm", None) is None:
            for own in module.parameters(recurse=False):
                if type(own) is nn.Parameter and not own.is_inference():
                    views[own] = nn.Parameter(own.detach(), False)
    return views


def light_copy(model: nn.Module) -> nn.Module:
    """A frozen copy in evaluation mode, whose parameters take no memory of their own."""
    result = duplicate(model, parameter_views(model)).requires_grad_(False)
    with CopyOnWrite(result):  # A module may change its weights with its mode, to merge an adapter.
        result.eval()
    return result


def with_parameters(module: _M, values: Mapping[Any, torch.Tensor]) -> _M:
    """A copy that has these values for some of its parameters, and views of the others."""
    new = {
        old: nn.Parameter(values.get(old, old).detach().to(old), old.requires_grad)
        for old in module.parameters()
    }
    return duplicate(module, new)  # type: ignore[return-value]
