"""Rounding the factors of convolutions to int8's grid, so that a quantizer finds nothing to lose.

The components of a factorized kernel partly cancel, so rounding each entry to its nearest value
costs several times what it costs a dense kernel. Here the entries that are not yet rounded make up
for the error of each one that is, as in GPTQ (Frantar et al., 2022).
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._calling import Caller, Forward
from tnlayers.core._kernels import _lapack, add_diagonal, cholesky, mean_diagonal, tiny
from tnlayers.nn._compression import has_inner_channels, pointwise_steps

_DAMPING = 0.01
_MOST_PIXELS = 4096  # of a batch


def rounded(weight: torch.Tensor, moment: torch.Tensor, levels: int) -> torch.Tensor:
    """`weight`, with each row in steps of its largest entry over `levels`, and that entry kept.

    `moment` is the sum of `x xᵀ` over its inputs.
    """
    # The inputs of most energy go first, while many others remain to make up for them.
    order = moment.diagonal().argsort(descending=True)
    moment = add_diagonal(moment[order][:, order], _DAMPING * mean_diagonal(moment) + tiny(moment))
    spread = cholesky(_lapack.cholesky_inverse(cholesky(moment))).T
    columns = weight.T[order]
    largest, place = columns.abs().max(0)
    step, signs = largest.clamp_min(tiny(weight)) / levels, columns.sign()
    for k in range(len(columns)):
        values = (columns[k] / step).round().clamp(-levels, levels)
        values = torch.where(place == k, signs[k] * levels, values) * step
        columns[k + 1 :].addr_(spread[k, k + 1 :] / spread[k, k], values - columns[k])
        columns[k] = values
    return columns[order.argsort()].T


def with_rounded_factors(
    model: nn.Module, batches: Sequence[Any], levels: int, forward: Forward | None = None
) -> nn.Module:
    """A copy, whose factorized convolutions have their 1 × 1 steps rounded."""

    def is_suited(module: Any) -> bool:
        return has_inner_channels(module) and module.groups == 1

    if not any(map(is_suited, model.modules())):
        return model
    model, moments = copy.deepcopy(model), dict[torch.Tensor, torch.Tensor]()

    def add(factor: torch.Tensor, images: torch.Tensor) -> None:
        pixels = images.movedim(1, -1).flatten(0, -2)
        generator = torch.Generator().manual_seed(0)
        chosen = torch.randperm(len(pixels), generator=generator, device="cpu")[:_MOST_PIXELS]
        pixels = pixels[chosen.to(pixels.device)]
        moments[factor] = pixels.T @ pixels + moments.get(factor, 0)

    def record(layer: Any, args: tuple[torch.Tensor, ...]) -> None:
        for factor, images in pointwise_steps(layer, args[0]):
            add(factor, images)

    hooks = [own.register_forward_pre_hook(record) for own in filter(is_suited, model.modules())]
    call = Caller(model, forward)
    for batch in batches:
        call(batch)
    for hook in hooks:
        hook.remove()
    for factor, moment in moments.items():
        if bool(moment.isfinite().all()):
            factor.copy_(rounded(factor.flatten(1), moment, levels).view_as(factor))
    return model
