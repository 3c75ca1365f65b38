"""`parameter_groups`: a learning rate for each factor, from the dense model's."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from tnlayers.core._kernels import _checks, working
from tnlayers.nn._base import FactorizedLayer, uncast

_MOST_REBUILT = 2**24


def _deviation(tensor: torch.Tensor) -> float:
    if tensor.is_meta or not tensor.numel():
        return 0.0
    return float(torch.linalg.vector_norm(working(tensor))) / tensor.numel() ** 0.5


@torch.no_grad()
def _relative_sizes(layer: FactorizedLayer) -> Iterator[tuple[torch.Tensor, float]]:
    """Each factor, with its entries' size over that of the weight's entries."""
    factors = [factor for factor in layer._factors() if factor.numel()]
    sizes = list(map(_deviation, factors))
    if not all(0 < size < math.inf for size in sizes):
        # It has no values yet, or is zero. Its factors will have about the sizes of fresh ones.
        variance = layer._fresh_variance() or layer._usual_variance()
        yield from ((own, std / variance**0.5) for own, std in layer._deviations(variance))
        return
    if math.prod(layer._matrix_shape) <= _MOST_REBUILT:
        with uncast(factors[0]):
            weight = _deviation(layer.rebuild([working(own) for own in layer._factors()]))
    else:  # as if the factors' entries were independent
        weight = math.prod(sizes) / math.prod(std for _, std in layer._deviations(1.0))
    yield from ((own, size / weight) for own, size in zip(factors, sizes, strict=True))


def parameter_groups(
    model: nn.Module, lr: float, *, weight_decay: float | None = None, adaptive: bool = True
) -> list[dict[str, Any]]:
    """Optimizer groups in which a step moves each factorized weight as far as it would a dense one.

    A factor's entries are larger than its weight's, so at the dense model's rate it would learn
    too slowly. The rates follow from the factors' present sizes: call this after initialising.

    >>> from tnlayers import TTLinear
    >>> model = nn.Sequential(TTLinear(256, 256, rank=4), nn.ReLU(), nn.Linear(256, 10))
    >>> optimizer = torch.optim.AdamW(parameter_groups(model, 1e-3, weight_decay=0.1))

    Args:
        model: any module. Each of its trainable parameters is in one group; the first group holds
            all that are no factors.
        lr: the rate that suits the dense model.
        weight_decay: the dense model's, for AdamW or SGD. Give it here and not to the optimizer,
            so that each weight decays as fast as a dense one.
        adaptive: whether the optimizer normalises its steps, as Adam and RMSprop do. SGD does not.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(
            "parameter_groups takes the model, not its parameters: it has to know which factors "
            f"make up a layer. Got {type(model).__name__}"
        )
    _checks.tolerance(lr, "lr")
    _checks.tolerance(weight_decay, "weight_decay")
    groups: dict[torch.Tensor, dict[str, Any]] = {}
    for layer in (own for own in model.modules() if isinstance(own, FactorizedLayer)):
        entries, sizes = math.prod(layer._matrix_shape), list(_relative_sizes(layer))
        for factor, size in sizes:
            if not (isinstance(factor, nn.Parameter) and factor.requires_grad and factor.numel()):
                continue
            if adaptive:  # Each entry moves by the rate, and the factors' moves add in squares.
                scale = size / len(sizes) ** 0.5
            else:  # A factor's gradient sums over all the entries of the weight that it reaches.
                scale = size**2 * factor.numel() / entries / len(sizes)
            group = groups.setdefault(factor, {"params": [factor], "lr": lr * scale})
            if weight_decay is not None:
                group.setdefault("weight_decay", weight_decay / (scale * len(sizes)))
    others = [own for own in model.parameters() if own.requires_grad and own not in groups]
    usual = {"params": others, "lr": lr}
    usual |= {} if weight_decay is None else {"weight_decay": weight_decay}
    return [usual] * bool(others) + list(groups.values())
