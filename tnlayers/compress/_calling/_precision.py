"""Running a model's products with the fastest kernel that is accurate enough.

torch emulates half precision on a CPU that has no instructions for it, several times more slowly
than it computes float32. Either way the sums are taken in float32, so widening each product's
operands changes only the time.
"""

from __future__ import annotations

import contextlib
import contextvars
import copy
from collections.abc import Iterable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.overrides import TorchFunctionMode

from tnlayers.compress._blame import passed_on
from tnlayers.compress._calling._caller import Caller
from tnlayers.compress._calling._placement import Placement
from tnlayers.compress._trees import map_tensors, tensors_in
from tnlayers.core._kernels import has_fast_bfloat16, prefers_onednn, product, rough_product

_CONVOLUTIONS = (F.conv1d, F.conv2d, F.conv3d)
_WIDENED = (F.linear, torch.addmm, *_CONVOLUTIONS)
_LARGE = 2**17  # entries of a weight, from which a faster kernel makes up for a mode's overhead
_MANY_INPUTS = 64
_is_rough = contextvars.ContextVar("rough passes", default=False)


@contextlib.contextmanager
def rough_passes() -> Iterator[None]:
    """Within the block, a caller that is `for_speed` may round its products to bfloat16."""
    token = _is_rough.set(True)
    try:
        yield
    finally:
        _is_rough.reset(token)


def _multiply(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    return rough_product(a, b) if _is_rough.get() else product(a, b)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, weight: torch.Tensor, bias: Any) -> torch.Tensor:
        ctx.save_for_backward(x if ctx.needs_input_grad[1] else None, weight)
        y = _multiply(x, weight.T).detach()  # The model could not write to a view.
        return y if bias is None else y.add_(bias)

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[Any, ...]:
        (x, weight), needs = ctx.saved_tensors, ctx.needs_input_grad
        rows = gradient.reshape(-1, gradient.shape[-1])
        return (
            _multiply(gradient, weight) if needs[0] else None,
            _multiply(rows.T, x.reshape(len(rows), -1)) if needs[1] else None,
            rows.sum(0) if needs[2] else None,
        )


def _is_plain_float(x: torch.Tensor, weight: torch.Tensor) -> bool:
    is_transformed = torch._C._are_functorch_transforms_active() or torch.compiler.is_compiling()
    if is_transformed or x.is_nested or torch.is_autocast_enabled(x.device.type):
        return False
    is_strided = x.layout is weight.layout is torch.strided
    return is_strided and x.dtype is weight.dtype is torch.float32 and x.numel() > 0


def _is_large_linear(x: torch.Tensor, weight: torch.Tensor, bias: Any) -> bool:
    is_large = weight.dim() == 2 <= x.dim() and weight.numel() >= _LARGE // 4
    fits = bias is None or bias.shape == weight.shape[:1]
    return _is_plain_float(x, weight) and is_large and fits and x.shape[-1] == weight.shape[1]


def _is_rounded_convolution(x: torch.Tensor, weight: torch.Tensor) -> bool:
    """One with few inputs to each output, as a depthwise one, takes longer to round than to run."""
    is_large = weight.shape[1:].numel() >= _MANY_INPUTS and weight.numel() >= _LARGE // 32
    is_allowed = _is_rough.get() and has_fast_bfloat16(x.device)
    return is_allowed and is_large and _is_plain_float(x, weight)


class FastProducts(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (F.linear, torch.addmm) and not kwargs and _are_plain(types):
            linear: Any = (*args, None)[:3] if func is F.linear else (args[1], args[2].T, args[0])
            if _is_large_linear(*linear):
                return _Linear.apply(*linear)
        is_convolution = func in _CONVOLUTIONS and len(args) > 1 and _are_plain(types)
        if is_convolution and _is_rounded_convolution(*args[:2]):
            return passed_on(func, *map_tensors(torch.Tensor.bfloat16, (args, kwargs))).float()
        return passed_on(func, args, kwargs)


def _are_plain(types: Iterable[type]) -> bool:
    return all(own in (torch.Tensor, nn.Parameter) for own in types)


class WidenedProducts(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _WIDENED and _are_plain(types):
            dtypes = {tensor.dtype for tensor in tensors_in([args, kwargs])}
            if dtypes in ({torch.bfloat16}, {torch.float16}) and "out" not in kwargs:
                args, kwargs = map_tensors(torch.Tensor.float, (args, kwargs))
                return passed_on(func, args, kwargs).to(*dtypes)
        return passed_on(func, args, kwargs)


def _faster_mode(model: nn.Module) -> type[TorchFunctionMode] | None:
    weight = next(model.parameters(), None)
    if weight is None:
        return None
    if weight.dtype is torch.float32:
        is_faster = has_fast_bfloat16(weight.device) or (weight.is_cpu and prefers_onednn())
        is_large = any(own.dim() >= 2 and own.numel() >= _LARGE for own in model.parameters())
        return FastProducts if is_faster and is_large else None
    if not weight.is_cpu or weight.dtype not in (torch.bfloat16, torch.float16):
        return None
    kind = "bf16" if weight.dtype is torch.bfloat16 else "fp16"
    has_kernels = torch.backends.mkldnn.is_available()
    is_native = has_kernels and getattr(torch.ops.mkldnn, f"_is_mkldnn_{kind}_supported")()
    return None if is_native else WidenedProducts


def for_speed(call: Caller, placement: Placement | None) -> Caller:
    """A caller of the same model, which gives the same results and is not to be timed."""
    faster = copy.copy(call)
    if placement is not None:
        faster.place(placement)
    elif call.placement is None and (mode := _faster_mode(call.model)):
        faster.context = mode
    return faster
