"""Fitting tensors to any differentiable loss."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from tnlayers.core._kernels import _checks
from tnlayers.core._operations import require_tensor
from tnlayers.core._tensor import Tensor

_WINDOW = 100


def _trainable(tensors: Sequence[Any]) -> list[torch.Tensor]:
    nodes = [n for t in tensors for n in ((*t.cores, *t.Us) if isinstance(t, Tensor) else (t,))]
    # A node may stand in several places, as the shared factor of INDSCAL does.
    return list({id(n): n for n in nodes if n is not None and n.requires_grad}.values())


def dof(t: Tensor) -> int:
    """The degrees of freedom: the number of values in nodes that require gradients."""
    return sum(node.numel() for node in _trainable([require_tensor(t)]))


def optimize(
    tensors: Any,
    loss_function: Callable[..., Any],
    optimizer: Callable[[list[torch.Tensor]], torch.optim.Optimizer] = torch.optim.Adam,
    tol: float | None = 1e-4,
    max_iter: float = 10_000,
    print_freq: int = 500,
    verbose: bool = False,
) -> torch.Tensor:
    """Lower a loss by changing, in place, the nodes that require gradients. Returns the last loss.

    Args:
        tensors: a `Tensor` or a list of them, which may hold plain torch tensors too.
        loss_function: takes them as its arguments, and returns a loss or several, which are summed.
        optimizer: makes an optimizer from a list of parameters.
        tol: stop once 100 steps lower the best loss by less than this fraction; `None` never does.
        max_iter: the most steps.
        print_freq, verbose: accepted and ignored.
    """
    tensors = list(tensors) if isinstance(tensors, list | tuple) else [tensors]
    parameters = _trainable(tensors)
    if not parameters:
        raise ValueError("there is nothing to optimize: create a tensor with requires_grad=True")
    if not all(parameter.is_leaf for parameter in parameters):
        raise ValueError(
            "a tensor was computed from others, so it cannot be changed; call as_leaf() on it"
        )
    _checks.tolerance(tol, "tol")
    steps, stepper = _checks.count(int(max_iter), "max_iter"), optimizer(parameters)

    def closure() -> Any:
        stepper.zero_grad()
        with torch.enable_grad():
            losses = loss_function(*tensors)
            loss = torch.stack(
                [part.sum() for part in (losses if isinstance(losses, list | tuple) else [losses])]
            ).sum()
            loss.backward()
        return loss.detach()

    sound, best, recent = [parameter.detach().clone() for parameter in parameters], math.inf, []
    for step in range(1, steps + 1):
        recent.append(torch.as_tensor(stepper.step(closure), device=parameters[0].device))
        if step % _WINDOW and step < steps:
            continue
        window, recent = torch.stack(recent), []
        if not bool(window.isfinite().all()) or not all(
            bool(p.isfinite().all()) for p in parameters
        ):
            for parameter, value in zip(parameters, sound, strict=True):
                parameter.detach().copy_(value)
            raise ValueError(
                f"the loss became NaN or infinite by step {step}; the tensors are back at their "
                "last sound values. Lower the learning rate, or check the loss"
            )
        sound, lowest = (
            [parameter.detach().clone() for parameter in parameters],
            float(window.min()),
        )
        if tol is not None and best - lowest <= tol * abs(lowest):
            break
        best = min(best, lowest)
    return window[-1]
