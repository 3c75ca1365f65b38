"""Batches and outputs are trees of tensors. This is the one walker of them.

A *container* is a mapping, a list, a tuple or a dataclass; it can be rebuilt with other leaves.
Any other *object*, such as a distribution, can only be looked into.
"""

from __future__ import annotations

import collections
import copy
import math
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

_CODE = (nn.Module, type, types.ModuleType, types.FunctionType, types.MethodType)
_OPAQUE = (torch.Tensor, int, float, str, types.NoneType, *_CODE)


def _is_record(value: Any) -> bool:
    return hasattr(type(value), "__dataclass_fields__")


def _attributes(value: Any) -> dict[str, Any]:
    slots = (
        name
        for cls in type(value).__mro__
        for name, member in vars(cls).items()
        if "__slots__" in vars(cls) and isinstance(member, types.MemberDescriptorType)
    )
    found = {name: getattr(value, name) for name in slots if hasattr(value, name)}
    return found | getattr(value, "__dict__", {})


def branches(tree: Any, into_objects: bool = False) -> Mapping[Any, Any] | None:
    """The parts of a tree by their keys, places or names; `None` for a leaf."""
    if isinstance(tree, _OPAQUE):
        return None
    if isinstance(tree, list | tuple):
        return dict(enumerate(tree))
    if isinstance(tree, Mapping):
        return tree
    if _is_record(tree):
        return _attributes(tree)
    if into_objects and isinstance(tree, set | frozenset | collections.deque):
        return dict(enumerate(tree))
    return (_attributes(tree) or None) if into_objects else None


def leaves(
    tree: Any, into_objects: bool = False, skips: Callable[[Any, Any], bool] | None = None
) -> Iterator[Any]:
    """In order. `skips(key, branch)` names the branches to leave out."""
    entered: dict[int, Any] = {}  # Objects may refer to each other.

    def walk(node: Any) -> Iterator[Any]:
        parts = branches(node, into_objects)
        if parts is None:
            yield node
        elif not into_objects or id(node) not in entered:
            entered[id(node)] = node
            for key, branch in parts.items():
                if skips is None or not skips(key, branch):
                    yield from walk(branch)

    return walk(tree)


def tensors_in(tree: Any, into_objects: bool = False) -> Iterator[torch.Tensor]:
    return (leaf for leaf in leaves(tree, into_objects) if isinstance(leaf, torch.Tensor))


def from_array(leaf: Any) -> Any:
    """A NumPy array of numbers as a tensor; anything else as it is."""
    is_array = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
    return torch.from_numpy(np.array(leaf, order="C")) if is_array else leaf


def map_tensors(
    function: Callable[[Any], Any], tree: Any, arrays: bool = True, kind: Any = torch.Tensor
) -> Any:
    """The same containers, with `function` applied to each leaf of this `kind`.

    A mapping becomes a dict. With `arrays`, those of NumPy count as tensors, except in a dataclass:
    that is the user's own type, and their code expects the fields that they gave it.
    """
    tree = from_array(tree) if arrays else tree
    if isinstance(tree, kind):
        return function(tree)
    parts = branches(tree)
    if parts is None:
        return tree
    is_record = not isinstance(tree, Mapping | list | tuple)
    arrays = arrays and not is_record
    mapped = {key: map_tensors(function, own, arrays, kind) for key, own in parts.items()}
    if isinstance(tree, Mapping):
        return mapped
    if not is_record:
        values = list(mapped.values())
        return type(tree)(*values) if hasattr(tree, "_fields") else type(tree)(values)
    result = copy.copy(tree)
    for name, value in mapped.items():
        object.__setattr__(result, name, value)  # It may be frozen.
    return result


def is_holder(value: Any) -> bool:
    """Whether this is an object that holds tensors, such as a batch of graphs."""
    is_object = branches(value) is None and not isinstance(value, _OPAQUE)
    return is_object and next(tensors_in(value, into_objects=True), None) is not None


def copied_to(device: torch.device, tree: Any) -> Any:
    """The same containers, with a copy on `device` of each object that holds tensors."""

    def moved(holder: Any) -> Any:
        held = tensors_in(holder, into_objects=True)
        return copy.deepcopy(holder, {id(own): own.detach().to(device, copy=True) for own in held})

    holders = {type(leaf) for leaf in leaves(tree) if is_holder(leaf)}
    return map_tensors(moved, tree, False, tuple(holders)) if holders else tree


def _values(tree: Any) -> list[torch.Tensor]:
    found = (
        own for own in map(from_array, leaves(tree, into_objects=True)) if torch.is_tensor(own)
    )
    return [part.to_dense() for own in found for part in (own.unbind() if own.is_nested else [own])]


def relative_gap(expected: Any, found: Any) -> float:
    """The largest relative error among the tensors of two outputs; infinite for other shapes."""
    ours, theirs, worst = _values(expected), _values(found), 0.0
    if [own.shape for own in ours] != [own.shape for own in theirs]:
        return math.inf
    for a, b in zip(ours, theirs, strict=True):
        if not torch.equal(a, b := b.to(a.device)):
            wide = torch.complex64 if a.is_complex() else torch.float32
            a, b = (own.detach().to(wide).nan_to_num(0, 0, 0) for own in (a, b))
            worst = max(worst, float((a - b).norm()) / max(float(a.norm()), 1e-30))
    return worst


def rounding_of(tree: Any) -> float:
    """The relative error by which two ways of computing these tensors may differ."""
    tensors = [own for own in tensors_in(tree, into_objects=True) if own.is_floating_point()]
    # A GPU's float32 convolutions are in TF32 by default, which has the digits of float16.
    dtypes = {
        own.dtype if own.is_cpu or own.dtype != torch.float32 else torch.float16 for own in tensors
    }
    return max([1e-3, *(8 * torch.finfo(dtype).eps for dtype in dtypes)])


def is_close(expected: Any, found: Any) -> bool:
    """Whether two outputs are equal, but for rounding."""
    return relative_gap(expected, found) <= rounding_of(expected)


def is_finite(tensor: torch.Tensor) -> bool:
    """The sum tells nearly always, and needs no memory."""
    return bool(tensor.sum().isfinite()) or bool(tensor.isfinite().all())
