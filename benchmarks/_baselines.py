"""What one does without tnlayers: factorize every layer by one ratio, from its weights alone."""

from __future__ import annotations

import copy
from collections.abc import Callable

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

Replace = Callable[[nn.Module, float, bool], nn.Module | None]


@torch.no_grad()
def cost(model: nn.Module, resource: str, example: torch.Tensor | dict) -> int:
    if resource == "keep_params":
        return sum(p.numel() for p in model.parameters())
    with FlopCounterMode(display=False) as counter:
        if isinstance(example, dict):
            model(**{name: value[:1] for name, value in example.items()})
        else:
            model(example[:1])
    return counter.get_total_flops() // 2


def svd(layer: nn.Module, ratio: float, fit: bool) -> nn.Module | None:
    """Two `torch.nn` layers from the truncated SVD of the weight."""
    transposed = type(layer).__name__ == "Conv1D"
    if not (transposed or type(layer) is nn.Conv2d):
        return None
    weight = (layer.weight.T if transposed else layer.weight.flatten(1)).detach()
    outputs, inputs = weight.shape
    rank = max(int(ratio * outputs * inputs / (outputs + inputs)), 1)
    bias = layer.bias is not None
    if transposed:
        first, last = nn.Linear(inputs, rank, bias=False), nn.Linear(rank, outputs, bias=bias)
    else:
        first = nn.Conv2d(
            layer.in_channels, rank, layer.kernel_size, layer.stride, layer.padding, bias=False
        )
        last = nn.Conv2d(rank, outputs, 1, bias=bias)
    if fit:
        u, s, vh = torch.linalg.svd(weight, full_matrices=False)
        first.weight.data.copy_(vh[:rank].reshape(first.weight.shape))
        last.weight.data.copy_((u[:, :rank] * s[:rank]).reshape(last.weight.shape))
        last.bias = layer.bias
    return nn.Sequential(first, last)


def tensorly_tucker(layer: nn.Module, ratio: float, fit: bool) -> nn.Module | None:
    """tensorly-torch's Tucker convolution, on every 3 × 3 layer."""
    import tltorch

    if type(layer) is not nn.Conv2d or layer.kernel_size != (3, 3):
        return None
    # Its own rank rule would shrink the kernel's modes too, which only does worse.
    ranks = [max(round(ratio * size), 1) for size in layer.weight.shape[:2]]
    return tltorch.FactorizedConv.from_conv(
        layer,
        rank=[*ranks, 3, 3],
        factorization="tucker",
        implementation="factorized",
        decompose_weights=fit,
    )


def at_budget(
    model: nn.Module, replace: Replace, resource: str, keep: float, example: torch.Tensor
) -> nn.Module:
    """The model with `replace` applied at the largest ratio that meets the budget."""

    def build(ratio: float, fit: bool) -> nn.Module:
        memo = {id(m): new for m in model.modules() if (new := replace(m, ratio, fit)) is not None}
        return copy.deepcopy(model, memo).eval()

    limit, low, high = keep * cost(model, resource, example), 0.0, 1.0
    for _ in range(9):
        middle = (low + high) / 2
        fits = cost(build(middle, False), resource, example) <= limit
        low, high = (middle, high) if fits else (low, middle)
    return build(low, True)
