"""Layers whose weight is computed on every call, as by `weight_norm` or a pruning mask."""

from __future__ import annotations

from typing import Any

from torch import nn
from torch.nn.utils import parametrizations, parametrize
from torch.nn.utils.weight_norm import WeightNorm

from tnlayers.nn._compression import note_replaced_type
from tnlayers.nn._machinery._effective import plain_twin, weight_hooks

_WEIGHT_NORM, _WEIGHT_NORM_HOOK = "weight_norm", "weight_norm_hook"


def with_effective_weights(module: Any) -> Any:
    """Its `plain_twin`, which knows what it replaces; `None` if it has no such weights."""
    if (twin := plain_twin(module)) is None:
        return None
    note_replaced_type(twin, type(twin).__name__)
    if parametrize.is_parametrized(module) and list(module.parametrizations) == ["weight"]:
        first = module.parametrizations.weight[0]
        if isinstance(first, parametrizations._WeightNorm):
            note_replaced_type(twin, f"{_WEIGHT_NORM}:{first.dim}")
    for hook in weight_hooks(module).values():
        if isinstance(hook, WeightNorm):
            note_replaced_type(twin, f"{_WEIGHT_NORM_HOOK}:{hook.dim}")
    return twin


def reparametrized(dense: nn.Module, replaces: str | None) -> nn.Module:
    """A plain layer under the weight norm that its original had, if any."""
    kind, _, dim = (replaces or "").partition(":")
    if kind == _WEIGHT_NORM_HOOK:
        WeightNorm.apply(dense, "weight", int(dim))
    return parametrizations.weight_norm(dense, dim=int(dim)) if kind == _WEIGHT_NORM else dense
