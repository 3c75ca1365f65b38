"""Large float32 matrix products at the machine's speed, for the fits of a compression.

The kernel follows from the processor's make and instructions, and never from a timing. So the same
seed gives the same result on the same machine. No global setting of torch is changed.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import platform
from collections.abc import Iterator
from pathlib import Path

import torch

from tnlayers.core._kernels import _lapack

_LEAST_MACS = 2**21  # Below this, the other kernels take longer to start than they save.
_BLOCK = 2**22  # entries
_PANEL = 256
_is_on = contextvars.ContextVar("fast products", default=False)


@contextlib.contextmanager
def fast_products() -> Iterator[None]:
    """Outside of this block, the functions here are the plain `@`."""
    token = _is_on.set(True)
    try:
        yield
    finally:
        _is_on.reset(token)


@functools.cache
def prefers_onednn() -> bool:
    """torch sends float32 products to MKL, which does not use AVX-512 on AMD's processors."""
    make = platform.processor()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as file:
        make = file.read(4096)
    is_wide = torch.backends.cpu.get_cpu_capability() == "AVX512"
    has_both = torch.backends.mkl.is_available() and torch.backends.mkldnn.is_available()
    return "AuthenticAMD" in make and is_wide and has_both


@functools.cache
def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    has_kernels = device.type == "cpu" and torch.backends.mkldnn.is_available()
    return has_kernels and torch.cpu._is_avx512_bf16_supported()


def _is_worthwhile(a: torch.Tensor, b: torch.Tensor) -> bool:
    is_tracked = torch.is_grad_enabled() and (a.requires_grad or b.requires_grad)
    is_allowed = _is_on.get() and (not a.is_cpu or bool(torch.backends.mkldnn.enabled))
    return is_allowed and not is_tracked and a.numel() * b.shape[-1] >= _LEAST_MACS


def product(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """`a @ b`, to the precision of its operands."""
    is_suited = a.is_cpu and a.dtype is b.dtype is torch.float32 and prefers_onednn()
    if not is_suited or not _is_worthwhile(a, b) or b.shape[:-2].numel() > 1 or b.dim() > a.dim():
        return a @ b
    weight = b.reshape(b.shape[-2:]).T
    return torch.ops.mkldnn._linear_pointwise(a, weight, None, "none", [], "")


def rounds(a: torch.Tensor, b: torch.Tensor) -> bool:
    """Whether `rough_product` takes these operands to bfloat16."""
    return a.dtype is torch.float32 and has_fast_bfloat16(a.device) and _is_worthwhile(a, b)


def rough_product(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """`a @ b`; but where that is faster, only to three digits. `b` may be rounded already."""
    if b.dtype is a.dtype and not rounds(a, b):
        return product(a, b)
    if b.shape[:-2].numel() > 1 or b.dim() > a.dim():
        return (a.bfloat16() @ b.bfloat16()).float()
    b = b.reshape(b.shape[-2:])
    if b.dtype is torch.bfloat16 or b.numel() <= _BLOCK:
        return (a.bfloat16() @ b.bfloat16()).float()
    # Rounded copies of a vocabulary's size would take longer to allocate than to multiply.
    step = max(_BLOCK // min(b.shape), 1)
    if len(b) > b.shape[1]:
        parts = zip(a.split(step, -1), b.split(step), strict=True)
        return functools.reduce(torch.Tensor.add_, (rough_product(*own) for own in parts))
    # Logits can share an offset that is far larger than their spread, and would take all digits.
    centre = b[:, :step].mean(1, keepdim=True)
    result, offset, a = a.new_empty(*a.shape[:-1], b.shape[1]), a @ centre, a.bfloat16()
    for part, target in zip(b.split(step, 1), result.split(step, -1), strict=True):
        target.copy_(a @ (part - centre).bfloat16()).add_(offset)
    return result


def cholesky_ex(matrix: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """As `torch.linalg.cholesky_ex`. A large one is taken a panel at a time, on `product`."""
    is_suited = matrix.is_cpu and matrix.dtype is torch.float32 and prefers_onednn()
    if not is_suited or not _is_worthwhile(matrix, matrix) or matrix.shape[-1] <= 2 * _PANEL:
        return _lapack.cholesky_ex(matrix)
    root = torch.zeros_like(matrix, memory_format=torch.contiguous_format)
    for start in range(0, matrix.shape[-1], _PANEL):
        panel, done = matrix[..., start:, start : start + _PANEL], root[..., start:, :start]
        if start:
            panel = panel - product(done, done[..., :_PANEL, :].contiguous().mT)
        corner, failed = _lapack.cholesky_ex(panel[..., :_PANEL, :])
        if bool(failed.any()):
            return root, failed
        below = _lapack.solve_triangular(corner, panel[..., _PANEL:, :].mT, upper=False)
        root[..., start:, start : start + _PANEL] = torch.cat([corner, below.mT], -2)
    return root, failed
