"""Running a layer on a few rows at a time, so that its intermediates stay small and in cache."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch._C import _functorch

from tnlayers.core._kernels import has_tangent, is_plain, untouched, working

Weights = Sequence[torch.Tensor | None]

_ACCELERATOR_BYTES = 2**28


def is_eager() -> bool:
    """Whether this call just runs, and is not traced, compiled or transformed by `torch.func`."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
    )


def is_plain_inference(*tensors: torch.Tensor) -> bool:
    """Whether no derivative, graph or cast follows these CPU tensors, so any kernel will do."""
    return is_plain(*tensors) and tensors[-1].is_cpu and not torch.is_autocast_enabled("cpu")


def is_cast(x: torch.Tensor) -> bool:
    """Whether autocast is on for its device."""
    kind = x.device.type
    return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def rows_at_once(entries: int, like: torch.Tensor, cache_bytes: int) -> int:
    """How many rows to take together, if the largest intermediate of each has `entries`."""
    room = cache_bytes if like.is_cpu else _ACCELERATOR_BYTES
    most = max(room // max(entries * like.element_size(), 1), 1)
    # A power of two divides evenly among threads, and into usual batch sizes.
    return 1 << (most.bit_length() - 1) if is_eager() else most


def in_chunks(
    function: Callable[..., torch.Tensor],
    x: torch.Tensor,
    weights: Weights,
    step: int,
    channels_last: bool = False,
    takes_out: bool = False,
) -> torch.Tensor:
    """`function(x, *weights)`, which treats each row of `x` apart, on `step` rows at a time.

    The backward pass computes each chunk again. Keeping the intermediates instead would take
    `rank` times the memory of the dense layer's activations. With `takes_out`, the function can
    write its result into a keyword argument `out`.
    """
    if not is_eager() or x.shape[0] <= step or any(map(has_tangent, (x, *weights))):
        return laid_out(function(x, *weights), channels_last)
    return _Chunked.apply((function, step, channels_last), takes_out, x, *weights)


def laid_out(x: torch.Tensor, channels_last: bool) -> torch.Tensor:
    # Unlike `contiguous(memory_format=...)`, this takes any number of axes, and works under vmap.
    return x.movedim(1, -1).contiguous().movedim(-1, 1) if channels_last else x.contiguous()


def _room_for(rows: int, chunk: torch.Tensor, channels_last: bool) -> torch.Tensor:
    layout = torch.channels_last if chunk.dim() == 4 else torch.channels_last_3d
    result = torch.empty(
        (rows, *chunk.shape[1:]),
        dtype=chunk.dtype,
        device=chunk.device,
        memory_format=layout if channels_last else torch.contiguous_format,
    )
    return untouched(result)


class _Chunked(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, settings: Any, takes_out: bool, x: torch.Tensor, *weights: Any
    ) -> torch.Tensor:
        ctx.save_for_backward(x, *weights)
        function, step, channels_last = ctx.settings = settings
        ctx.autocast = torch.get_autocast_dtype(x.device.type) if is_cast(x) else None
        result = _room_for(len(x), function(x[:0], *weights), channels_last)
        for rows, out in zip(x.split(step), result.split(step), strict=True):
            if takes_out and ctx.autocast is None:
                function(rows, *weights, out=out)
            else:
                out.copy_(function(rows, *weights))
        return result

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (function, step, channels_last), (x, *weights) = ctx.settings, ctx.saved_tensors
        needed = [k for k, flag in enumerate(ctx.needs_input_grad[2:]) if flag]
        is_differentiated = torch.is_grad_enabled()
        totals: list[Any] = [None] * (1 + len(weights))
        # A vectorized Jacobian sends many gradients at once, which no plain tensor has room for.
        is_batched, pieces = not is_eager() or _functorch.is_legacy_batchedtensor(grad), []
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
                    with torch.autocast(x.device.type, ctx.autocast, cache_enabled=False):
                        chunk = function(*inputs)
            parts = torch.autograd.grad(
                chunk,
                [inputs[k] for k in needed],
                grad[start : start + step],
                create_graph=is_differentiated,
            )
            for k, part in zip(needed, parts, strict=True):
                if k:  # In half precision, a long sum would lose its later terms.
                    totals[k] = totals[k] + part if start else working(part)
                elif is_batched:
                    pieces.append(part)
                else:
                    if not start:
                        totals[0] = _room_for(len(x), part, channels_last)
                    totals[0][start : start + step] = part
        if pieces:
            totals[0] = torch.cat(pieces)
        return None, None, *totals
