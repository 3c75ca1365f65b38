"""Layers whose weight is computed on every call, as by `weight_norm` or a pruning mask."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from tnlayers.compress._modules._walk import evaluating
from tnlayers.nn._compression import note_replaced_type
from tnlayers.nn._hosted import retyped

_WEIGHT_NORM, _WEIGHT_NORM_HOOK = "weight_norm", "weight_norm_hook"
# Each hook that computes a weight, with the ends of the names of the tensors that it reads.
_HOOKS: dict[type, tuple[str, ...]] = {WeightNorm: ("g", "v"), SpectralNorm: ("orig", "u", "v")}


@torch.no_grad()
def with_effective_weights(module: Any) -> Any:
    """A twin that holds such weights as plain parameters; `None` if the module has none."""
    hooks = {key: own for key, own in module._forward_pre_hooks.items() if type(own) in _HOOKS}
    masks = {
        key: own
        for key, own in module._forward_pre_hooks.items()
        if isinstance(own, prune.BasePruningMethod)
    }
    names = (
        list(getattr(module, "parametrizations", ())) if parametrize.is_parametrized(module) else []
    )
    if not (hooks or names or masks):
        return None
    twin = retyped(module, parametrize.type_before_parametrizations(module))
    note_replaced_type(twin, type(twin).__name__)
    is_trainable = any(p.requires_grad for p in module.parameters())
    twin._modules.pop("parametrizations", None)
    with evaluating(module):
        values = {name: getattr(module, name) for name in names}
    if names == ["weight"] and isinstance(
        module.parametrizations.weight[0], parametrizations._WeightNorm
    ):
        note_replaced_type(twin, f"{_WEIGHT_NORM}:{module.parametrizations.weight[0].dim}")
    for key, hook in hooks.items():
        is_weight_norm = type(hook) is WeightNorm
        values[hook.name] = hook.compute_weight(module, *() if is_weight_norm else (False,))
        if is_weight_norm:
            note_replaced_type(twin, f"{_WEIGHT_NORM_HOOK}:{hook.dim}")
        del twin._forward_pre_hooks[key]
        for end in _HOOKS[type(hook)]:
            delattr(twin, f"{hook.name}_{end}")
        vars(twin).pop(hook.name, None)
    for key, mask in masks.items():
        name = mask._tensor_name
        values[name] = mask.apply_mask(module)
        del twin._forward_pre_hooks[key]
        for own in (name, f"{name}_orig", f"{name}_mask"):
            delattr(twin, own)
    twin._load_state_dict_pre_hooks.clear()
    twin._state_dict_hooks.clear()
    for name, value in values.items():
        twin._parameters[name] = nn.Parameter(value, is_trainable)
    return twin


def reparametrized(dense: nn.Module, replaces: str | None) -> nn.Module:
    """A plain layer under the weight norm that its original had, if any."""
    kind, _, dim = (replaces or "").partition(":")
    if kind == _WEIGHT_NORM_HOOK:
        WeightNorm.apply(dense, "weight", int(dim))
    return parametrizations.weight_norm(dense, dim=int(dim)) if kind == _WEIGHT_NORM else dense
