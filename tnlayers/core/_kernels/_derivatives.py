"""Knowing whether a derivative follows an array, and refusing one that would be wrong."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch.autograd import forward_ad

_ORDINALS = "first", "second", "third"


def tracks_gradient(*arrays: torch.Tensor) -> bool:
    """In reverse mode; or in forward mode, where any array may have a tangent at some level."""
    if torch.is_grad_enabled() and any(array.requires_grad for array in arrays):
        return True
    return forward_ad._current_level >= 0 and torch._C._is_fwd_grad_enabled()


@contextlib.contextmanager
def untracked() -> Iterator[None]:
    """`torch.no_grad`, for forward mode too."""
    with torch.no_grad(), forward_ad._set_fwd_grad_enabled(False):
        yield


def change_of(array: torch.Tensor) -> torch.Tensor:
    """Zero, with the derivatives of `array`."""
    return array - array.detach()


class _Zero(torch.autograd.Function):
    """Zero, whose first `order` derivatives are zero too. Asking for one more raises."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: torch.Tensor, order: int, message: str) -> torch.Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        x, ctx.order, ctx.message = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def _slope(ctx: Any) -> torch.Tensor:
        if not ctx.order:
            raise NotImplementedError(ctx.message)
        return _Zero.apply(ctx.saved_tensors[0], ctx.order - 1, ctx.message)

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return grad.nan_to_num(0, 0, 0) * _Zero._slope(ctx), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: torch.Tensor, *others: Any) -> torch.Tensor:
        return tangent.nan_to_num(0, 0, 0) * _Zero._slope(ctx)


def exact_to(
    order: int, result: torch.Tensor, sources: Sequence[torch.Tensor], what: str
) -> torch.Tensor:
    """`result`, of which a derivative above `order` with respect to `sources` raises."""
    if not tracks_gradient(*sources):
        return result
    handle = torch.stack(
        [(own.coalesce().values() if own.is_sparse else own).real.sum() for own in sources]
    ).sum()
    message = f"{what} has no {_ORDINALS[order]} derivative; detach its input, or its result"
    return result + _Zero.apply(handle, order, message).to(result.real.dtype)
