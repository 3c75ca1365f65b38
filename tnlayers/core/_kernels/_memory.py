"""Allocating a large result, whose first touch can take longer than computing it."""

from __future__ import annotations

import ctypes
import functools
import mmap
import sys
from typing import Any

import torch

_HUGE_PAGE = 2**21


@functools.cache
def _madvise() -> Any:
    return getattr(ctypes.CDLL(None), "madvise", None) if sys.platform == "linux" else None


def untouched(result: torch.Tensor) -> torch.Tensor:
    """`result`, fresh from `empty`, with Linux asked to back it by huge pages, as NumPy does."""
    size = result.numel() * result.element_size()
    if size >= 2 * _HUGE_PAGE and result.is_cpu and type(result) is torch.Tensor and _madvise():
        start = result.data_ptr()
        skipped = -start % _HUGE_PAGE
        length = (size - skipped) // _HUGE_PAGE * _HUGE_PAGE
        advice = getattr(mmap, "MADV_HUGEPAGE", 0)
        _madvise()(ctypes.c_void_p(start + skipped), ctypes.c_size_t(length), advice)
    return result


def is_plain(*arrays: torch.Tensor) -> bool:
    """Whether a result may be written in place: no derivative or compiler follows these arrays."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or (torch.is_grad_enabled() and any(array.requires_grad for array in arrays))
        or any(map(has_tangent, arrays))
    )


def has_tangent(array: torch.Tensor | None) -> bool:
    return array is not None and torch.autograd.forward_ad.unpack_dual(array).tangent is not None
