"""Whether a pass looks at the values of its input, and so might take another path on another one.

A pass that does not is the same list of operations for every batch of the same shapes.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from tnlayers.compress._blame import passed_on
from tnlayers.compress._calling._batches import batch_signature
from tnlayers.compress._calling._operations import (
    OperationMode,
    has_tag,
    name_of,
    storage_of,
    targets_of,
)
from tnlayers.compress._trees import tensors_in

_TO_PYTHON = ("tolist", "numpy", "__array__", "__dlpack__")


def _shows_values(operation: Any, args: Any) -> bool:
    """By its result, or by that result's shape."""
    if name_of(operation) == "index":
        return any(own.dtype in (torch.bool, torch.uint8) for own in tensors_in(args[1]))
    tags = torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape
    return not hasattr(operation, "tags") or any(has_tag(operation, tag) for tag in tags)


class ValueReads(OperationMode):
    """`found` tells whether anything that was computed from `batch` has been looked at."""

    def __init__(self, batch: Any) -> None:
        super().__init__()
        self.found = False
        self._derived = set(map(storage_of, tensors_in(batch)))

    def is_derived(self, tree: Any) -> bool:
        return not self._derived.isdisjoint(map(storage_of, tensors_in(tree)))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_derived, result = self.is_derived((args, kwargs)), passed_on(func, args, kwargs)
        self.found |= is_derived and _shows_values(func, args)
        written = set(map(storage_of, tensors_in((result, targets_of(func, args, kwargs or {})))))
        if is_derived:
            self._derived |= written
        else:
            self._derived -= written  # A new tensor may have the address of one that is gone.
        return result


class _Conversions(TorchFunctionMode):
    """These never reach the dispatcher."""

    def __init__(self, reads: ValueReads) -> None:
        super().__init__()
        self._reads = reads

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _TO_PYTHON:
            self._reads.found |= self._reads.is_derived(args)
        return passed_on(func, args, kwargs)


@contextlib.contextmanager
def watching_values(batch: Any) -> Iterator[ValueReads]:
    with ValueReads(batch) as reads, _Conversions(reads):
        yield reads


def shapes_of(batch: Any) -> str:
    """Equal for batches that differ only in the values of their tensors."""
    return f"{batch_signature(batch)} {[own.shape[:1] for own in tensors_in(batch)]}"
