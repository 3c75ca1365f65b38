"""The parts of a fitted layer that later steps scale, round or resize."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import nn

from tnlayers.nn._base import FactorizedLayer, Factors
from tnlayers.nn._conv_steps import StepwiseConv
from tnlayers.nn._hosted import Hosted
from tnlayers.nn._pair import LinearPair, linear_with


def output_factor(layer: nn.Module) -> torch.Tensor | None:
    """Of a linear layer in two factors, the one to which its weight is proportional."""
    return layer.out_factor if isinstance(layer, LinearPair) else None


def has_inner_channels(module: nn.Module) -> bool:
    """Whether it is a convolution in steps, between which each channel may take any scale."""
    return isinstance(module, StepwiseConv) and module._CAN_RESCALE


def inner_outputs(layer: Any, x: torch.Tensor) -> list[torch.Tensor]:
    """Of a layer that `has_inner_channels`: the result of each step but the last."""
    return layer._inner_outputs(x)


def rescaled(layer: Any, ranges: Factors) -> FactorizedLayer:
    """An equal layer, whose `inner_outputs` are divided by `ranges`, channel by channel."""
    result = copy.deepcopy(layer)
    result._rescale(ranges)
    return result


def pointwise_steps(layer: Any, x: torch.Tensor) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """Of a layer that `has_inner_channels`: the factor of each 1 × 1 step, with its input."""
    first = [] if layer._steps()[0] is None else [(layer._factors()[0], layer._as_batch(x))]
    return [*first, (layer.out_factor, layer._inner_outputs(x)[-1])]


def vocabulary_factor(layer: Any, outer: Any) -> nn.Module:
    """Of a low-rank table or head: the factor that runs over the vocabulary, as a dense layer.

    `outer` is the layer's host, or else the layer itself.
    """
    if layer.dense_type is nn.Linear:
        return linear_with(layer.out_factor, outer.bias)
    tokens, rank = layer.in_factor.shape
    table = nn.Embedding(tokens, rank, layer.padding_idx, device="meta")
    table.weight = layer.in_factor
    return table


def take_vocabulary(layer: Any, outer: Any, narrow: Any) -> None:
    """Give `layer` its `vocabulary_factor` back, at whatever size that has now."""
    count = len(narrow.weight)
    if layer.dense_type is nn.Linear:
        layer.out_factor, outer.bias = narrow.weight, narrow.bias
        outer.out_features = layer.out_features = layer.second.out_features = count
    else:
        layer.in_factor = narrow.weight
        outer.num_embeddings = layer.num_embeddings = count
    if isinstance(outer, Hosted):
        outer._weight_shape = count, *outer._weight_shape[1:]
    if layer._deferred is not None:
        layer._defer()
