"""Index expressions, resolved by NumPy's rules into what they do to each mode."""

from __future__ import annotations

import operator
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from tnlayers.core._kernels import accepted_strings
from tnlayers.core._tensor import Tensor

NEW, FANCY = -1, -2  # in `Key.layout`, beside the numbers of the sliced modes


@dataclass
class Key:
    members: int | range | torch.Tensor | None = None  # along the batch axis
    picks: dict[int, int] = field(default_factory=dict)  # modes under an integer
    slices: dict[int, range] = field(default_factory=dict)
    points: dict[int, torch.Tensor] = field(
        default_factory=dict
    )  # index arrays, broadcast and flat
    point_shape: tuple[int, ...] = ()
    layout: list[int] = field(default_factory=list)  # where each axis of the result comes from

    @property
    def shape(self) -> list[int]:
        """The result's modes."""
        sizes = {NEW: (1,), FANCY: self.point_shape} | {
            n: (len(r),) for n, r in self.slices.items()
        }
        return [size for source in self.layout for size in sizes[source]]

    @property
    def order(self) -> list[int]:
        """The layout without new axes."""
        return [source for source in self.layout if source != NEW]

    def places(self, source: int) -> list[int]:
        """The axes of the result that come from `NEW` or from `FANCY`."""
        axes = [s for s in self.layout for _ in (self.point_shape if s == FANCY else (1,))]
        return [k for k, s in enumerate(axes) if s == source]


def as_index(index: range | torch.Tensor, device: torch.device) -> torch.Tensor:
    if isinstance(index, torch.Tensor):
        return index
    return index.start + index.step * torch.arange(len(index), device=device)


def _entry(value: Any, device: torch.device) -> Any:
    """`None`, `...`, a slice, an integer, or an integer or Boolean array."""
    if value is None or value is Ellipsis or isinstance(value, slice):
        return value
    array = value
    if not isinstance(value, torch.Tensor):
        try:
            plain = np.array(value, order="C")
        except (ValueError, TypeError) as error:
            raise IndexError(f"{value!r} is not an index array: {error}") from None
        if plain.dtype.kind == "f" and plain.size:
            return _entry(torch.from_numpy(plain), device)
        if plain.dtype.kind not in "biu" and plain.size:
            raise IndexError(
                f"an index must be an integer, a slice, None, ... or an array of integers or "
                f"Booleans; got {value!r}"
            )
        array = torch.from_numpy(plain if plain.dtype.kind == "b" else plain.astype(np.int64))
    if array.is_floating_point() and bool((array.frac() == 0).all()):
        array = array.long()
    if array.is_floating_point() or array.is_complex():
        raise IndexError(
            f"an index must be an integer, or hold whole numbers or Booleans; got {array.dtype}"
        )
    if array.dtype == torch.bool and array.dim() != 1:
        raise IndexError(f"a Boolean mask must run over one mode, got shape {tuple(array.shape)}")
    if array.dim() == 0:
        return operator.index(array)
    return array.to(device) if array.dtype == torch.bool else array.to(device, torch.long)


def _in_range(index: Any, size: int, where: str) -> Any:
    if isinstance(index, slice):
        return range(*index.indices(size))
    if isinstance(index, torch.Tensor) and index.dtype == torch.bool:
        if len(index) != size:
            raise IndexError(f"a mask of {len(index)} entries does not fit {where}, of size {size}")
        return index.nonzero()[:, 0]
    extremes = (
        [index]
        if isinstance(index, int)
        else [int(v) for v in index.aminmax()]
        if index.numel()
        else []
    )
    for value in extremes:
        if not -size <= value < size:
            raise IndexError(f"index {value} is out of range for {where}, of size {size}")
    return index % max(size, 1)


def _entries(t: Tensor, key: Any) -> list[Any]:
    """One entry for each axis, among `None`s and at most one `...` that stands for no axis."""
    if isinstance(key, Tensor):
        key = _from_formula(t, key)
    entries = [_entry(value, t.device) for value in (key if isinstance(key, tuple) else (key,))]
    matrix: Any = entries[-1] if entries else None
    alone = len(entries) == 1 or (
        t.batch and len(entries) == 2 and isinstance(entries[0], int | slice)
    )
    is_matrix = isinstance(matrix, torch.Tensor) and matrix.dim() == 2
    if alone and is_matrix and matrix.shape[1] == t.dim():
        entries = [*(entries[:-1] or [slice(None)] * t.batch), *matrix.unbind(1)]
    elif alone and is_matrix and not isinstance(key, tuple) and 1 < matrix.shape[1] < t.dim():
        warnings.warn(
            f"an index matrix with fewer columns than the {t.dim()} modes picks along the first "
            "mode, as in NumPy; write t[X, ...] to say so, or t[tuple(X.T)] for points",
            stacklevel=6,
        )
    used = sum(entry is not None and entry is not Ellipsis for entry in entries)
    ellipses = [k for k, entry in enumerate(entries) if entry is Ellipsis]
    if len(ellipses) > 1:
        raise IndexError("an index can hold only one '...'")
    if used > len(t.shape):
        raise IndexError(f"{used} indices are too many for shape {tuple(t.shape)}")
    at = ellipses[0] if ellipses else len(entries)
    entries[at:at] = [slice(None)] * (len(t.shape) - used)
    return entries


def _from_formula(t: Tensor, formula: Tensor) -> tuple[Any, ...]:
    if formula.batch or formula._modes != [2] * t.dim() or round(float(formula.sum().real)) != 1:
        raise IndexError(
            f"a Tensor index must be a formula over {t.dim()} symbols that one input satisfies"
        )
    present = accepted_strings(formula._absorbed())[0].tolist()
    return (*[slice(None)] * t.batch, *(slice(1, None) if bit else 0 for bit in present))


def parse(t: Tensor, key: Any) -> Key:
    entries, result = _entries(t, key), Key()
    has_arrays = any(isinstance(entry, torch.Tensor) for entry in entries[t.batch :])
    # Beside an array NumPy counts integers as arrays. If anything parts them, their axes lead.
    fancy = [k for k, entry in enumerate(entries) if isinstance(entry, torch.Tensor | int)]
    leads = has_arrays and fancy[-1] - fancy[0] >= len(fancy)
    entries = [entry for entry in entries if entry is not Ellipsis]
    if t.batch:
        first = entries.pop(0)
        if first is None:
            raise ValueError("None cannot come before the batch axis, which must stay first")
        if isinstance(first, torch.Tensor) and (has_arrays or first.dim() > 1):
            raise ValueError(
                "one fancy index cannot run over the batch axis and a mode; index them in two steps"
            )
        result.members = _in_range(first, t.shape[0], "the batch axis")

    sizes = iter(enumerate(t._modes))
    for entry in entries:
        if entry is None:
            result.layout.append(NEW)
            continue
        n, size = next(sizes)
        index = _in_range(entry, size, f"mode {n}")
        if isinstance(index, range):
            result.slices[n] = index
            result.layout.append(n)
        elif isinstance(index, int):
            result.picks[n] = index
        else:
            if not result.points:
                result.layout.insert(0 if leads else len(result.layout), FANCY)
            result.points[n] = index
    if result.points:
        try:
            arrays = torch.broadcast_tensors(*result.points.values())
        except RuntimeError:
            shapes = [tuple(array.shape) for array in result.points.values()]
            raise IndexError(f"index arrays of shapes {shapes} do not broadcast") from None
        result.point_shape = tuple(arrays[0].shape)
        result.points = {n: array.flatten() for n, array in zip(result.points, arrays, strict=True)}
    return result
