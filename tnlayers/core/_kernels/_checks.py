"""Validation of the arrays, ranks and tolerances that users pass in."""

from __future__ import annotations

import math
import numbers
import operator
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

Device = torch.device | str | int | None


def as_float_tensor(data: Any, device: Device = None) -> torch.Tensor:
    """`data` as a floating or complex tensor; a tensor that is one already is not copied."""
    if isinstance(data, np.ndarray):
        # The copy also straightens negative strides and read-only memory, which torch refuses.
        data = torch.from_numpy(np.array(data, order="C"))
    if not isinstance(data, torch.Tensor):
        hint = "; its to_tensor() gives a Tensor" if hasattr(data, "to_tensor") else ""
        raise TypeError(
            f"expected a torch tensor or a NumPy array, got {type(data).__name__}{hint}"
        )
    if not (data.is_floating_point() or data.is_complex()):
        data = data.to(torch.get_default_dtype())
    return data if device is None else data.to(device)


def require_finite(data: torch.Tensor, what: str) -> None:
    # A finite sum settles it in one cheap pass; one that is not may only have overflowed.
    if not (data.is_meta or bool(data.detach().sum().isfinite()) or bool(data.isfinite().all())):
        raise ValueError(f"{what} holds NaN or infinite values, which cannot be decomposed")


def is_count(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def count(value: Any, name: str) -> int:
    if not is_count(value):
        raise TypeError(f"{name} must be a whole number of at least 1, got {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, got {value}")
    return operator.index(value)


def optional_counts(value: Any, length: int, name: str) -> list[int | None]:
    """One count, or `None`, for each of `length` places; a single value serves all of them."""
    if isinstance(value, torch.Tensor | np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return [None if value is None else count(value, name)] * length
    if len(value) != length:
        raise ValueError(f"{name} must be one number or {length} of them, got {len(value)}")
    return [None if entry is None else count(entry, name) for entry in value]


def counts(value: Any, length: int, name: str) -> tuple[int, ...]:
    return tuple(count(entry, name) for entry in optional_counts(value, length, name))


def tolerance(value: float | None, name: str) -> float | None:
    if value is not None and not 0 <= value < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}")
    return value


def algorithm(name: str | None) -> str | None:
    if name not in (None, "svd", "eig"):
        raise ValueError(f"algorithm must be 'svd', 'eig' or None, got {name!r}")
    return name


def listed(value: Any) -> list[Any]:
    """One value or a sequence of them, as a list."""
    if isinstance(value, torch.Tensor | np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def mode(value: Any, modes: int, name: str = "dim") -> int:
    if not is_count(value) or not -modes <= value < modes:
        raise ValueError(f"{name} must be a mode from {-modes} to {modes - 1}, got {value!r}")
    return int(value) % modes


def modes(value: Any, total: int, name: str = "dim") -> list[int]:
    """Distinct modes; `None` or "all" stands for every one."""
    if value is None or (isinstance(value, str) and value == "all"):
        return list(range(total))
    found = [mode(entry, total, name) for entry in listed(value)]
    if len(set(found)) < len(found):
        raise ValueError(f"{name} names a mode twice: {value!r}")
    return found


def require_room(shape: Sequence[int], like: torch.Tensor) -> None:
    """Refuse a dense array that is larger than the whole memory of its device."""
    if like.device.type == "cuda":
        limit = torch.cuda.get_device_properties(like.device).total_memory
    elif like.device.type == "cpu" and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        limit = 2**63
    needed = math.prod(shape) * like.element_size()
    if needed > limit:
        size = f"{needed / 1e9:.3g}" if needed < 10**300 else f"1e+{int(math.log10(needed)) - 9}"
        raise MemoryError(
            f"the dense array of shape {tuple(shape)} needs {size} GB, "
            f"and {like.device} has {limit / 1e9:.3g} GB"
        )


def require_inexact(node: torch.Tensor) -> torch.Tensor:
    if not (node.is_floating_point() or node.is_complex()):
        raise TypeError(
            f"cores cannot be {node.dtype}: truncating them does not truncate the entries; "
            "convert the dense array, as in t.torch().long()"
        )
    return node


def search_keywords(given: Iterable[str], function: str) -> None:
    """Those of `cross`, which tntorch's programs also pass to functions that are built on it."""
    known = (
        "ranks_tt kickrank eps max_iter val_size device suppress_warnings detach_evaluations "
        "record_samples"
    )
    for name in given:
        if name not in known.split():
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")
