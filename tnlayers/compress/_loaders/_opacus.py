"""Per-sample gradients for Opacus, which would look for them in the children that hold factors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._loaders._wrapping import wrap
from tnlayers.nn import FactorizedLayer


class _Unhooked(nn.Module):
    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.layer.forward(x)


def _per_sample(
    layer: nn.Module, inputs: Sequence[torch.Tensor], pulls: torch.Tensor
) -> dict[nn.Parameter, torch.Tensor]:
    if len(inputs) != 1:
        raise NotImplementedError(
            f"under Opacus a {type(layer).__name__} takes one input, whose first axis runs over "
            "the samples; give bags as the rows of a matrix, with padding_idx"
        )
    module = _Unhooked(layer)
    trained = {name: own for name, own in module.named_parameters() if own.requires_grad}

    def pulled(values: dict[str, Any], x: torch.Tensor, pull: torch.Tensor) -> torch.Tensor:
        x = x.to(next(iter(values.values())).dtype) if x.is_floating_point() else x
        return (torch.func.functional_call(module, values, x[None]) * pull).sum()

    values = {name: own.detach() for name, own in trained.items()}
    found = torch.func.vmap(torch.func.grad(pulled), (None, 0, 0))(values, inputs[0], pulls)
    return {own: found[name] for name, own in trained.items()}


def _iterate_submodules(original: Any, hooks: Any, module: nn.Module) -> Iterator[nn.Module]:
    # With no parameter of its own, a layer that calls its children leaves all to them.
    is_ours = isinstance(module, FactorizedLayer) and (
        any(own.requires_grad for own in module.parameters(recurse=False))
        or any(isinstance(own, nn.ParameterList) for own in module.children())
    )
    if not is_ours:
        yield from original(hooks, module)
    elif any(own.requires_grad for own in module.parameters()):
        hooks.GRAD_SAMPLERS.setdefault(type(module), _per_sample)
        yield module


def _requires_grad(original: Any, module: nn.Module, **options: Any) -> bool:
    return original(
        module, **options | ({"recurse": True} if isinstance(module, FactorizedLayer) else {})
    )


def _validate(original: Any, cls: type, module: nn.Module, *args: Any, **kwargs: Any) -> Any:
    """Opacus refuses buffers, as they might learn from the data. Ours never change."""
    buffers = {own: own._buffers for own in module.modules() if isinstance(own, FactorizedLayer)}
    try:
        for layer in buffers:
            vars(layer)["_buffers"] = {}
        return original(cls, module, *args, **kwargs)
    finally:
        for layer, own in buffers.items():
            vars(layer)["_buffers"] = own


def patch(module: Any) -> None:
    owner = getattr(module, "GradSampleHooks", None) or module.GradSampleModule
    wrap(owner, "iterate_submodules", _iterate_submodules)
    wrap(module, "requires_grad", _requires_grad)
    wrap(owner, "validate", _validate)
