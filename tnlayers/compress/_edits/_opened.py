"""The composite that stands in for a module, so that its products are layers of their own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._modules import (
    ROWS,
    duplicate,
    has_own_matrix,
    is_layer,
    with_effective_weights,
)
from tnlayers.nn._attention import SplitAttention
from tnlayers.nn._composite import Composite
from tnlayers.nn._experts import ExpertStack
from tnlayers.nn._hosted import Hosted, host
from tnlayers.nn._machinery._effective import retyped
from tnlayers.nn._recurrent import opened_recurrent

_DENSE_TYPES = {
    "SplitAttention": nn.MultiheadAttention,
    "LowRankLSTM": nn.LSTM,
    "LowRankGRU": nn.GRU,
}


COMPOSITES = (*_DENSE_TYPES, "Hosted", "ExpertStack")


def opened(original: Any, recipe: Mapping[str, Any], share: bool) -> Composite | None:
    """The composite for a module or a parameter; `None` if the recipe is for another kind."""
    if isinstance(original, Composite):
        original = original.packed()
    kind = recipe["class"]
    if kind == "ExpertStack":
        is_stack = isinstance(original, torch.Tensor) and original.dim() == 3
        return ExpertStack(original, bool(recipe["transposed"]), share) if is_stack else None
    if kind != "Hosted":
        if type(original) is not _DENSE_TYPES[kind]:
            return None
        if kind == "SplitAttention":
            return SplitAttention(original, share)
        return opened_recurrent(original, share)
    inner_type = {cls.__name__: cls for cls in ROWS}[recipe["inner"]["type"]]
    if not isinstance(original, nn.Module):
        return None
    if not (is_layer(original) or has_own_matrix(original) or isinstance(original, Hosted)):
        return None
    inner = inner_type(**recipe["inner"]["arguments"], device="meta")
    if isinstance(original, Hosted):
        original = retyped(original, type(original))
        original.inner = inner
        return original
    original = with_effective_weights(original) or original
    # The caller puts a factorized layer in the child's place, so that needs no values.
    inner.requires_grad_(original.weight.requires_grad)
    absorbed = recipe.get("absorbed", ())
    if not set(absorbed) <= dict(original.named_parameters()).keys():
        return None
    result = host(original, inner, recipe["relation"], absorbed)
    return result if share else duplicate(result)  # type: ignore[return-value]
