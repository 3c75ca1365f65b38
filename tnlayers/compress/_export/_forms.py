"""Each low-rank linear layer in the equal form that ONNX Runtime runs fastest."""

from __future__ import annotations

import torch
from torch import nn

from tnlayers.compress._edits import under_all_names
from tnlayers.compress._modules import light_copy, put_in
from tnlayers.nn import LowRankLinear, SkeletonLinear
from tnlayers.nn._compression import is_tied
from tnlayers.nn._pair import linear_with

# In int8, each entry between two products is scaled and rounded anew, for about so many MACs.
_REQUANTIZING = 200


def _whole_factors(layer: SkeletonLinear) -> LowRankLinear:
    """A gather along the features can take longer than both products."""
    left, right = (own.contiguous() for own in layer.factorized().cores)
    result = LowRankLinear(layer.in_features, layer.out_features, False, "meta", rank=layer.rank)
    result.first, result.second = (
        linear_with(nn.Parameter(right.T.contiguous())),
        linear_with(nn.Parameter(left)),
    )
    result.bias = layer.bias
    return result.eval()


def _fastest(layer: SkeletonLinear | LowRankLinear, int8: bool) -> nn.Module:
    inputs, outputs = layer.in_features, layer.out_features
    if layer.rank * (inputs + outputs + _REQUANTIZING * int8) >= inputs * outputs:
        return layer.to_dense()
    return _whole_factors(layer) if isinstance(layer, SkeletonLinear) else layer


@torch.no_grad()
def in_fast_forms(model: nn.Module, int8: bool) -> nn.Module:
    """A light copy. Such a form may have more weights, so a tied layer keeps its own."""
    model = light_copy(model)
    pairs = (own for own in model.modules() if isinstance(own, SkeletonLinear | LowRankLinear))
    forms: dict[nn.Module, nn.Module] = {
        own: _fastest(own, int8) for own in pairs if not is_tied(own)
    }
    if model in forms:
        return forms[model]
    put_in(model, under_all_names(model, forms))
    return model
