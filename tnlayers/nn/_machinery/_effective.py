"""Weights that are computed on every call: by a parametrization, a norm's hook or a mask."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize, prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

# Each hook that computes a weight, with the ends of the names of the tensors that it reads.
_HOOKS: dict[type, tuple[str, ...]] = {
    WeightNorm: ("g", "v"),
    SpectralNorm: ("orig", "u", "v"),
    prune.BasePruningMethod: ("orig", "mask"),
}


def retyped(module: nn.Module, cls: type) -> Any:
    """A module of another class, with the same attributes, in containers of its own."""
    result: Any = object.__new__(cls)
    for name, value in vars(module).items():
        vars(result)[name] = copy.copy(value) if isinstance(value, dict | set) else value
    return result


def weight_hooks(module: nn.Module) -> dict[int, Any]:
    hooks = module._forward_pre_hooks.items()
    return {key: hook for key, hook in hooks if isinstance(hook, tuple(_HOOKS))}


def _computed(module: nn.Module, hook: Any) -> tuple[str, torch.Tensor]:
    if isinstance(hook, prune.BasePruningMethod):
        return hook._tensor_name, hook.apply_mask(module)
    return hook.name, hook.compute_weight(module, *[False] * isinstance(hook, SpectralNorm))


def refresh(module: nn.Module) -> None:
    """What a hook has computed is as old as the module's last call."""
    for hook in weight_hooks(module).values():
        setattr(module, *_computed(module, hook))


@torch.no_grad()
def plain_twin(module: Any) -> Any:
    """A twin that holds such weights as plain parameters; `None` if the module has none."""
    hooks = weight_hooks(module)
    chains = dict(module.parametrizations) if parametrize.is_parametrized(module) else {}
    if not (hooks or chains):
        return None
    twin = retyped(module, parametrize.type_before_parametrizations(module))
    twin._modules.pop("parametrizations", None)
    twin._load_state_dict_pre_hooks.clear()
    twin._state_dict_hooks.clear()
    for name, chain in chains.items():
        is_trainable = any(own.requires_grad for own in chain.parameters())
        modes = {own: own.training for own in chain.modules()}
        try:  # In training, a spectral norm would take a step.
            twin._parameters[name] = nn.Parameter(chain.eval()(), is_trainable)
        finally:
            for own, mode in modes.items():
                own.training = mode
    for key, hook in hooks.items():
        name, value = _computed(module, hook)
        ends = next(ends for kind, ends in _HOOKS.items() if isinstance(hook, kind))
        sources = [f"{name}_{end}" for end in ends]
        is_trainable = any(getattr(module, own).requires_grad for own in sources)
        del twin._forward_pre_hooks[key]
        vars(twin).pop(name, None)
        for own in sources:
            delattr(twin, own)
        twin._parameters[name] = nn.Parameter(value, is_trainable)
    return twin
