"""A buffer that holds a permutation, and survives code that takes all buffers for numbers.

Casts such as `Module.type` turn it into floats. Weight averaging multiplies it, and writes back a
result that is truncated: 4.9999 becomes 4. An averaged model always starts as a copy, so each copy
keeps a spare of the permutation where no such code looks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from tnlayers.nn._machinery._chunks import is_eager


def is_permutation(order: torch.Tensor) -> bool:
    return torch.equal(order.sort().values, torch.arange(len(order), device=order.device))


def _as_indices(order: torch.Tensor) -> torch.Tensor:
    if not order.is_floating_point():
        return order
    indices = order.detach().round().long()
    if not indices.is_meta and not is_permutation(indices):
        raise RuntimeError(
            f"a skeleton layer's `order` holds indices, which a cast to {order.dtype} or an "
            "average with another model's has destroyed; leave tensors of integers as they are"
        )
    return indices


class Ordered(nn.Module):
    """It has the buffer `order`, which its code reads through `_order()`."""

    order: torch.Tensor
    _spare: torch.Tensor | None = None
    _checked: tuple[int, int] | None = None  # the buffer's `id` and version when it was last sound

    def _order(self) -> torch.Tensor:
        order, spare = self.order, self._spare
        if order.is_floating_point():  # A loader has put it there.
            order = order.round().long()
        if spare is None or spare.shape != order.shape:
            return order
        is_plain = is_eager() and type(order) is torch.Tensor and not order.is_inference()
        if is_plain and self._checked == (id(order), order._version):
            return order
        # Truncation only ever lowers an entry, and so the sum.
        is_sound = order.sum() == order.shape[0] * (order.shape[0] - 1) // 2
        if not is_plain or order.is_meta:
            return torch.where(is_sound, order, spare.to(order.device))
        if bool(is_sound):
            self._keep_spare()
        else:
            order.data.copy_(spare)
        self._checked = id(order), order._version
        return order

    def _keep_spare(self) -> None:
        order = self._buffers.get("order")
        self._spare = None if order is None or order.is_meta else order.to(torch.long, copy=True)
        self._checked = None

    def __setattr__(self, name: str, value: Any) -> None:
        is_order = name == "order" and isinstance(value, torch.Tensor)
        super().__setattr__(name, _as_indices(value) if is_order else value)
        if is_order and self._spare is not None:
            self._keep_spare()

    def __getstate__(self) -> dict[str, Any]:
        self._order()
        return super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._keep_spare()

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Any:
        order = self._order()
        super()._apply(fn, recurse)
        if self.order.dtype != order.dtype:
            self._buffers["order"] = order.to(self.order.device)
        if self._spare is not None:
            self._keep_spare()
        return self

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._order()
        super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if isinstance(order := state_dict.get(f"{prefix}order"), torch.Tensor):
            state_dict[f"{prefix}order"] = _as_indices(order)
        super()._load_from_state_dict(state_dict, prefix, *args)
        if self._spare is not None:
            self._keep_spare()
