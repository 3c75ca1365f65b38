"""A linear layer whose two factors are `nn.Linear` children, which its forward pass calls.

Quantizers and LoRA look for modules of that type, and so they find the factors.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from tnlayers.nn._base import Factors, parameter
from tnlayers.nn._linear_base import FactorizedLinear

_CHILDREN = {"in_factor": "first", "out_factor": "second"}


def linear_with(weight: nn.Parameter, bias: nn.Parameter | None = None) -> nn.Linear:
    layer = nn.Linear(1, 1, bias=False, device="meta")
    layer.out_features, layer.in_features = weight.shape
    layer.weight, layer.bias = weight, bias  # type: ignore[assignment]
    return layer


class LinearPair(FactorizedLinear):
    """`in_factor` is `first.weight`, and `out_factor` is `second.weight`."""

    first: Any
    second: Any

    def _create(self, rank: Any, device: Any, dtype: Any) -> None:
        self._set_rank(rank)
        for name, shape in self.factor_shapes().items():
            setattr(self, _CHILDREN[name], linear_with(parameter(shape, device, dtype)))

    def _factors(self) -> Factors:
        return [self.first.weight, self.second.weight]

    def __getattr__(self, name: str) -> Any:
        if name in _CHILDREN:
            return getattr(self, _CHILDREN[name]).weight
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _CHILDREN:
            getattr(self, _CHILDREN[name]).weight = value
        else:
            super().__setattr__(name, value)

    def _output(self, hidden: torch.Tensor) -> torch.Tensor:
        y, bias = self.second(hidden), self.bias
        if bias is None:
            return y
        bias = bias if bias.dtype is y.dtype else bias.to(y.dtype)
        # A second tensor of the output's size would cost more than the sum itself.
        return y + bias if torch.is_grad_enabled() or type(y) is not torch.Tensor else y.add_(bias)
