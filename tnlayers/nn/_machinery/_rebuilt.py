"""A rebuilt weight. A write to it reaches the factors or raises, and is never lost."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.overrides import get_default_nowrap_functions
from torch.utils._pytree import tree_leaves, tree_map

from tnlayers.nn._machinery._chunks import is_eager
from tnlayers.nn._machinery._initialisers import FILLERS, cosine

_SETTERS = (torch.Tensor.data.__set__,)  # type: ignore[attr-defined]
_OPERATORS = "setitem iadd isub imul idiv itruediv ifloordiv imod ipow"
_WRITERS = {f"__{name}__" for name in _OPERATORS.split()}
_HARMLESS = ("requires_grad_", "detach_", "share_memory_")
_FLAG_SETTERS = (torch.Tensor.requires_grad_, torch.Tensor.requires_grad.__set__)  # type: ignore[attr-defined]


class LostWriteError(RuntimeError):
    """The factors cannot hold what was written to their product."""


@dataclass
class _Source:
    values: torch.Tensor  # of the whole weight
    write: Callable[[torch.Tensor, bool], None]
    was_drawn: bool = False


def lost_write() -> RuntimeError:
    return LostWriteError(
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


class _LikeAnyTensor(type(torch.Tensor)):  # type: ignore[misc]
    """`torch.testing` compares two tensors only if one is an instance of the other's class."""

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, torch.Tensor)


class RebuiltWeight(torch.Tensor, metaclass=_LikeAnyTensor):
    """Its views are of this class too. Whatever is computed from it is a plain tensor."""

    _is_whole = False  # It is the layer's `weight` itself, and no view of that.
    _source: _Source | None = None  # if anything can pass new values on to the factors
    _made_of: Sequence[nn.Parameter] = ()  # what is frozen or unfrozen with it
    _is_hf_initialized = True  # transformers then does not try to initialise it.

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunctionSubclass():
            if func in _FLAG_SETTERS and args[0]._is_whole:
                wanted = args[1] if len(args) > 1 else kwargs.get("requires_grad", True)
                if not args[0]._made_of and wanted != args[0].requires_grad:
                    raise lost_write()
                for parameter in args[0]._made_of:
                    parameter.requires_grad_(wanted)
                return args[0] if func is _FLAG_SETTERS[0] else None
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
    # The functions of `torch.nn.init` come here before they switch gradients off.
    is_recorded = torch.is_grad_enabled() and target.requires_grad and func not in _SETTERS
    is_recorded = is_recorded and getattr(func, "__module__", None) != nn.init.__name__
    if (
        others
        or target._source is None
        or is_recorded
        or (func in _SETTERS and not target._is_whole)
    ):
        raise lost_write()
    source, values = target._source, target._source.values
    if func in _SETTERS:
        source.write(args[1].as_subclass(torch.Tensor), False)
        values.copy_(args[1].detach())
        return None
    before, result = values.clone(), func(*args, **kwargs)
    is_drawn = func.__name__ in FILLERS and target.numel() == values.numel()
    # A truncated normal is one draw, and then several steps that mend it.
    is_mended = source.was_drawn and (values.is_meta or cosine(values, before) > 0.2)
    source.was_drawn = is_drawn or is_mended
    try:
        source.write(values, source.was_drawn)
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
    weight: torch.Tensor,
    write: Callable[[torch.Tensor, bool], None] | None = None,
    made_of: Sequence[nn.Parameter] = (),
    is_fresh: bool = False,
) -> torch.Tensor:
    """`write` takes new values, and whether they were drawn. It raises if they cannot be held."""
    if not is_eager() or type(weight) is not torch.Tensor:
        return weight
    guarded: Any = weight.as_subclass(RebuiltWeight)
    guarded._is_whole, guarded._source = True, write and _Source(weight.detach(), write)
    guarded._made_of, guarded._is_hf_initialized = made_of, not is_fresh
    return guarded
