"""A weight that is rebuilt only if its values are used.

Some models never call a layer, and pass its `weight` to `F.linear`; others read `weight.dtype` on
every pass. Rebuilding the weight for either would cost more than the factors save.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch.utils._pytree import tree_map_only

_FACTS = "dtype device shape ndim layout requires_grad is_cuda is_cpu is_meta is_sparse is_nested"
_QUESTIONS = "dim size numel element_size is_floating_point is_complex __len__"
_DESCRIPTIONS = [getattr(torch.Tensor, name).__get__ for name in _FACTS.split()]
_DESCRIPTIONS += [getattr(torch.Tensor, name) for name in _QUESTIONS.split()]
_DESCRIPTIONS += [torch.is_floating_point, torch.is_complex]


class _WeightOwner(Protocol):
    """What a deferred weight gets its values from."""

    def _weight(self) -> torch.Tensor: ...

    def _guarded_weight(self) -> torch.Tensor:
        """The same values, in a form that no write is silently lost in."""


def needs_no_values(function: Callable[..., Any]) -> bool:
    return function in _DESCRIPTIONS


def linear_arguments(args: Sequence[Any], kwargs: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    positional = ("input", "weight", "bias")[: len(args)]
    named = dict(zip(positional, args, strict=True)) | dict(kwargs)
    return named["input"], named["weight"], named.get("bias")


def _apply(function: Any, args: Any, kwargs: Any, cls: type) -> Any:
    if function is F.linear:
        x, weight, bias = linear_arguments(args, kwargs)
        if hasattr(getattr(weight, "layer", None), "in_features"):
            y, own = weight.layer.forward(x), weight.layer.bias
            if bias is not own:
                y = y if own is None else y - own.to(y.dtype)
                y = y if bias is None else y + bias.to(y.dtype)
            return y

    def rebuilt(weight: Any) -> torch.Tensor:
        return weight.layer._guarded_weight()

    args, kwargs = tree_map_only(cls, rebuilt, (args, kwargs))
    return function(*args, **kwargs)


class _Deferred(torch.Tensor):
    layer: _WeightOwner
    _is_hf_initialized = True  # transformers then does not try to initialise it.

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if needs_no_values(func):
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **(kwargs or {}))
        return _apply(func, args, kwargs or {}, cls)


class _Traced:
    """The same for `torch.compile` and `torch.export`, which cannot make a tensor subclass."""

    def __init__(self, layer: _WeightOwner, like: torch.Tensor, shape: Sequence[int]) -> None:
        self.layer, self.dtype, self.device, self.shape = layer, like.dtype, like.device, shape

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _apply(func, args, kwargs or {}, cls)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.layer._weight(), name)


def is_deferred(value: Any) -> bool:
    return isinstance(value, _Deferred | _Traced)


def deferred(layer: _WeightOwner, like: torch.Tensor, shape: Sequence[int]) -> Any:
    """Stands for `layer._weight()`, which has this shape and is otherwise like `like`."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return _Traced(layer, like, shape)
    empty = torch.empty((), dtype=like.dtype, device=like.device).expand(shape)
    weight = torch.Tensor._make_subclass(_Deferred, empty, like.requires_grad)
    weight.layer = layer
    return weight
