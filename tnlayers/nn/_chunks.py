"""Running a layer on a few rows at a time, so that its intermediates stay small and in cache."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.autograd.forward_ad import unpack_dual

Weights = Sequence[torch.Tensor | None]

_ACCELERATOR_BYTES = 2**28


def is_eager() -> bool:
    """Whether this call just runs, and is not traced, compiled or transformed by `torch.func`."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
    )


def rows_at_once(entries: int, like: torch.Tensor, cache_bytes: int) -> int:
    """How many rows to take together, if the largest intermediate of each has `entries`."""
    room = cache_bytes if like.is_cpu else _ACCELERATOR_BYTES
    return max(room // max(entries * like.element_size(), 1), 1)


def in_chunks(
    function: Callable[..., torch.Tensor],
    x: torch.Tensor,
    weights: Weights,
    step: int,
    channels_last: bool = False,
) -> torch.Tensor:
    """`function(x, *weights)`, which treats each row of `x` apart, on `step` rows at a time.

    The backward pass computes each chunk again. Keeping the intermediates instead would take
    `rank` times the memory of the dense layer's activations.
    """
    if not is_eager() or x.shape[0] <= step or any(map(_has_tangent, (x, *weights))):
        return laid_out(function(x, *weights), channels_last)
    return _Chunked.apply(function, step, channels_last, x, *weights)


def laid_out(x: torch.Tensor, channels_last: bool) -> torch.Tensor:
    # Unlike `contiguous(memory_format=...)`, this takes any number of axes, and works under vmap.
    return x.movedim(1, -1).contiguous().movedim(-1, 1) if channels_last else x.contiguous()


def _has_tangent(tensor: torch.Tensor | None) -> bool:
    return tensor is not None and unpack_dual(tensor).tangent is not None


def _room_for(rows: int, chunk: torch.Tensor, channels_last: bool) -> torch.Tensor:
    if not channels_last:
        return chunk.new_empty(rows, *chunk.shape[1:])
    layout = torch.channels_last if chunk.dim() == 4 else torch.channels_last_3d
    return torch.empty_like(chunk[:1].expand(rows, *chunk.shape[1:]), memory_format=layout)


class _Chunked(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, function: Any, step: int, channels_last: bool, x: torch.Tensor, *weights: Any
    ) -> torch.Tensor:
        ctx.save_for_backward(x, *weights)
        ctx.settings = function, step, channels_last
        kind = x.device.type
        is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        ctx.autocast = (kind, torch.get_autocast_dtype(kind)) if is_cast else None
        for start in range(0, len(x), step):
            chunk = function(x[start : start + step], *weights)
            if not start:
                result = _room_for(len(x), chunk, channels_last)
            result[start : start + step] = chunk
        return result

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (function, step, channels_last), (x, *weights) = ctx.settings, ctx.saved_tensors
        needed = [k for k, flag in enumerate(ctx.needs_input_grad[3:]) if flag]
        is_differentiated = torch.is_grad_enabled()
        totals: list[Any] = [None] * (1 + len(weights))
        for start in range(0, len(x), step):
            with torch.enable_grad():
                inputs = [x[start : start + step], *weights]
                for k in needed:
                    own = inputs[k]
                    inputs[k] = own.view_as(own) if is_differentiated else own.detach()
                    inputs[k].requires_grad_()
                if ctx.autocast is None:
                    chunk = function(*inputs)
                else:
                    with torch.autocast(*ctx.autocast, cache_enabled=False):
                        chunk = function(*inputs)
            parts = torch.autograd.grad(
                chunk,
                [inputs[k] for k in needed],
                grad[start : start + step],
                create_graph=is_differentiated,
            )
            for k, part in zip(needed, parts, strict=True):
                if k:
                    totals[k] = totals[k] + part if start else part
                    continue
                if not start:
                    totals[0] = _room_for(len(x), part, channels_last)
                totals[0][start : start + step] = part
        return None, None, None, *totals
