"""A rebuilt weight. A write to it reaches the factors or raises, and is never lost."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.overrides import get_default_nowrap_functions
from torch.utils._pytree import tree_leaves, tree_map

from tnlayers.nn._machinery._chunks import is_eager

_SETTERS = (torch.Tensor.data.__set__,)  # type: ignore[attr-defined]
_OPERATORS = "setitem iadd isub imul idiv itruediv ifloordiv imod ipow"
_WRITERS = {f"__{name}__" for name in _OPERATORS.split()}
_HARMLESS = ("requires_grad_", "detach_", "share_memory_")
_FLAG_SETTERS = (torch.Tensor.requires_grad_, torch.Tensor.requires_grad.__set__)  # type: ignore[attr-defined]


def lost_write() -> RuntimeError:
    return RuntimeError(
        "this weight is rebuilt from a factorized layer's factors, so a write to it would be lost. "
        "Change the layer's parameters, or turn the model dense with tnlayers.decompress; for a "
        "copy of your own, use weight.clone()"
    )


def written_by(func: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> list[Any]:
    """The arguments whose values a call of a torch function changes."""
    name = getattr(func, "__name__", "")
    is_in_place = name.endswith("_") and not name.endswith("__") and name not in _HARMLESS
    is_in_place = is_in_place or name in _WRITERS or func in _SETTERS or kwargs.get("inplace")
    first = args[0] if args else kwargs.get("tensor", kwargs.get("input"))
    leaves = tree_leaves([first if is_in_place else None, kwargs.get("out")])
    return [own for own in leaves if own is not None]


def changes_flag(func: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    """Whether a call freezes or unfreezes its first argument."""
    if func not in _FLAG_SETTERS:
        return False
    wanted = args[1] if len(args) > 1 else kwargs.get("requires_grad", True)
    return wanted != args[0].requires_grad


class _LikeAnyTensor(type(torch.Tensor)):  # type: ignore[misc]
    """`torch.testing` compares two tensors only if one is an instance of the other's class."""

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, torch.Tensor)


class RebuiltWeight(torch.Tensor, metaclass=_LikeAnyTensor):
    """Its views are of this class too. Whatever is computed from it is a plain tensor."""

    _is_whole = False  # It is the layer's `weight` itself, and no view of that.
    # The whole weight's values, and what passes them on to the factors, if anything can.
    _source: tuple[torch.Tensor, Callable[[torch.Tensor], None]] | None = None
    _is_hf_initialized = True  # transformers then does not try to initialise it.

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunctionSubclass():
            if changes_flag(func, args, kwargs) and args[0]._is_whole:
                raise lost_write()
            if written := [own for own in written_by(func, args, kwargs) if type(own) is cls]:
                return _written_through(written, func, args, kwargs)
            if all(own in (cls, torch.Tensor) for own in types):
                result = func(*args, **kwargs)
                may_view = (
                    args and type(args[0]) is cls and func not in get_default_nowrap_functions()
                )
                return _with_views_guarded(result, args[0]) if may_view else result
        # The other class of tensor gets its turn.
        args, kwargs = tree_map(
            lambda own: own._plain() if type(own) is cls else own, (args, kwargs)
        )
        return func(*args, **kwargs)

    @property
    def _is_param(self) -> bool:
        return False

    @_is_param.setter
    def _is_param(self, value: bool) -> None:
        # This is how `nn.Parameter(layer.weight)` ends, whose values are then the user's own.
        self.__class__ = nn.Parameter  # type: ignore[assignment]

    def _plain(self) -> torch.Tensor:
        with torch._C.DisableTorchFunctionSubclass():
            return self.as_subclass(torch.Tensor)

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self._plain())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._plain().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> torch.Tensor:
        return self.detach().clone().requires_grad_(self.requires_grad)


def _written_through(written: list[RebuiltWeight], func: Any, args: Any, kwargs: Any) -> Any:
    target, *others = written
    is_recorded = torch.is_grad_enabled() and target.requires_grad and func not in _SETTERS
    if (
        others
        or target._source is None
        or is_recorded
        or (func in _SETTERS and not target._is_whole)
    ):
        raise lost_write()
    values, write = target._source
    if func in _SETTERS:
        write(args[1].as_subclass(torch.Tensor))
        values.copy_(args[1].detach())
        return None
    before, result = values.clone(), func(*args, **kwargs)
    try:
        write(values)
    except BaseException:
        values.copy_(before)
        raise
    return result


def _with_views_guarded(result: Any, weight: RebuiltWeight) -> Any:
    if type(result) in (tuple, list):
        return type(result)(_with_views_guarded(part, weight) for part in result)
    if type(result) is torch.Tensor and torch._C._is_alias_of(result, weight):  # type: ignore[attr-defined]
        view: Any = result.as_subclass(RebuiltWeight)
        view._source = weight._source
        return view
    if isinstance(result, np.ndarray):
        result.flags.writeable = False
    return result


def read_only(
    weight: torch.Tensor, write: Callable[[torch.Tensor], None] | None = None
) -> torch.Tensor:
    """`write` takes the weight's new values, and raises if the factors cannot hold them."""
    if not is_eager() or type(weight) is not torch.Tensor:
        return weight
    guarded: Any = weight.as_subclass(RebuiltWeight)
    guarded._is_whole, guarded._source = True, write and (weight.detach(), write)
    return guarded
