"""Adam in the eigenbasis of each tensor's own gradients (SOAP, Vyas et al., 2024).

A layer's inputs share a few strong directions. Plain Adam steps along them with every entry at
once, so it needs a rate at which all other directions hardly move.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch

_MOMENTUM, _VARIANCE, _COVARIANCE = 0.9, 0.98, 0.95
_LONGEST_SIDE = 1536
_LONG_SIDE = 1024  # Past this, a matrix's longer side would take most of a step's time.
_MOST_MACS = 4 * 10**9  # of one change of basis
_EVERY = 25
_KNEE = 0.3  # Steps shrink, as Newton's do, where gradients pass this share of their mean size.


def _turned(matrix: torch.Tensor, bases: Iterable[Any], back: bool = False) -> torch.Tensor:
    left, right = bases
    if left is not None:
        matrix = (left if back else left.T) @ matrix
    return matrix if right is None else matrix @ (right.T if back else right)


def _start(gradient: torch.Tensor) -> dict[str, Any]:
    def side(size: int) -> torch.Tensor | None:
        is_long = size > max(_LONG_SIDE, min(gradient.shape))
        is_cheap = size <= _LONGEST_SIDE and size * gradient.numel() <= _MOST_MACS
        is_turned = is_cheap and not is_long and min(gradient.shape) > 1
        return gradient.new_zeros(size, size) if is_turned else None

    moments = {name: torch.zeros_like(gradient) for name in ("mean", "square")}
    return moments | {"count": 0, "sums": list(map(side, gradient.shape)), "bases": [None, None]}


def _rebase(state: dict[str, Any]) -> None:
    changes: list[Any] = [None, None]
    for k, (total, old) in enumerate(zip(state["sums"], state["bases"], strict=True)):
        if total is not None and total.isfinite().all() and total.any():
            scaled = total / total.diagonal().max()
            scaled.diagonal().add_(1e-6)
            # Stored state comes back row by row, and a product's rounding depends on the layout.
            new = state["bases"][k] = torch.linalg.eigh(scaled).eigenvectors.contiguous()
            changes[k] = new if old is None else old.T @ new
    state["mean"] = _turned(state["mean"], changes)
    state["square"] = _turned(state["square"], (c if c is None else c.square() for c in changes))


class Soap(torch.optim.Optimizer):
    """Each group's `lr` is the size of a step in one entry. The first step only finds the bases."""

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        super().__init__(groups, {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for parameter in (p for p in group["params"] if p.grad is not None):
                gradient = parameter.grad.contiguous().view(len(parameter), -1)
                state = self.state[parameter]
                state.update(state or _start(gradient))
                count = state["count"]
                if count:
                    turned = _turned(gradient, state["bases"])
                    state["mean"].lerp_(turned, 1 - _MOMENTUM)
                    state["square"].mul_(_VARIANCE).addcmul_(turned, turned, value=1 - _VARIANCE)
                    move = state["square"].sqrt().add_(1e-15)
                    move *= (move / (_KNEE * move.mean())).clamp_min_(1)
                    move = _turned(torch.div(state["mean"], move, out=move), state["bases"], True)
                    rate = group["lr"] * (1 - _VARIANCE**count) ** 0.5 / (1 - _MOMENTUM**count)
                    parameter.sub_(move.reshape(parameter.shape), alpha=rate)
                # Past the start, every third gradient is enough to know the bases by.
                for total, own in zip(state["sums"], (gradient, gradient.T), strict=True):
                    if total is not None and (count < 12 or count % 3 == 0):
                        total.addmm_(own, own.T, beta=_COVARIANCE)
                if count in (0, 3, 11) or count % _EVERY == 0:
                    _rebase(state)
                state["count"] += 1
