"""A linear layer whose two factors are `nn.Linear` children, which its forward pass calls.

Quantizers and LoRA look for modules of that type, and so they find the factors.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.nn._base import Factors, parameter
from tnlayers.nn._linear_base import FactorizedLinear
from tnlayers.nn._machinery._chunks import is_eager
from tnlayers.nn._machinery._effective import refresh
from tnlayers.nn._machinery._graphs import is_onnx

_CHILDREN = {"in_factor": "first", "out_factor": "second"}
_QUANTIZERS = ("torchao.", "optimum.quanto.", "bitsandbytes.")


def linear_with(weight: nn.Parameter, bias: nn.Parameter | None = None) -> nn.Linear:
    layer = nn.Linear(1, 1, bias=False, device="meta")
    layer.out_features, layer.in_features = weight.shape
    layer.weight, layer.bias = weight, bias  # type: ignore[assignment]
    return layer


def is_plain_linear(layer: nn.Module) -> bool:
    """Whether it is neither wrapped nor quantized."""
    if not isinstance(layer, nn.Linear) or type(layer).forward is not nn.Linear.forward:
        return False
    return not type(layer.weight).__module__.startswith(_QUANTIZERS)


def key_in_child(key: str) -> str:
    """The name of a `LowRankLinear`'s factor, from its name in format version 1."""
    owner, dot, name = key.rpartition(".")
    return f"{owner}{dot}{_CHILDREN[name]}.weight" if name in _CHILDREN else key


def current_keys(saved: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """`saved`, with any key of format version 1 changed to the one among `known` that it means."""
    return {
        key_in_child(key) if key_in_child(key) in known else key: value
        for key, value in saved.items()
    }


class LinearPair(FactorizedLinear):
    """`in_factor` is `first.weight`, and `out_factor` is `second.weight`.

    Format version 1 held the two as parameters of the layer itself. Its state dicts and pickles are
    converted as they load.
    """

    first: Any
    second: Any

    def _create(self, rank: Any, device: Any, dtype: Any) -> None:
        self._set_rank(rank)
        for name, shape in self.factor_shapes().items():
            setattr(self, _CHILDREN[name], linear_with(parameter(shape, device, dtype)))
        self._link_parts()

    def _factors(self) -> Factors:
        first, second = self.first, self.second
        if is_plain_linear(first) and is_plain_linear(second):
            for child in (first, second):
                if child._forward_pre_hooks:
                    refresh(child)
            return [first.weight, second.weight]
        # A quantizer or an adapter has taken a child over, and only its calls show its matrix.
        like = self._like()
        return [
            child(torch.eye(child.in_features, dtype=like.dtype, device=like.device)).T
            for child in (first, second)
        ]

    def _like(self) -> torch.Tensor:
        weight = self.second.weight
        # The weight of `quantize_dynamic`'s layer is a method, and that layer computes in float32.
        return weight if isinstance(weight, torch.Tensor) else torch.zeros((), device="cpu")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        for name in _CHILDREN:
            if prefix + name in state_dict:
                state_dict[key_in_child(prefix + name)] = state_dict.pop(prefix + name)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in [name for name in _CHILDREN if name in self._parameters]:
            child = linear_with(self._parameters.pop(name))  # type: ignore[arg-type]
            self._modules[_CHILDREN[name]] = child.train(self.training)
        self._link_parts()

    def __getattr__(self, name: str) -> Any:
        if name in _CHILDREN:
            return getattr(self, _CHILDREN[name]).weight
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _CHILDREN:
            getattr(self, _CHILDREN[name]).weight = value
        else:
            super().__setattr__(name, value)

    def _through(self, child: nn.Module, x: torch.Tensor) -> torch.Tensor:
        if self._is_tied and is_onnx():
            # On a matrix the product is a Gemm, which reads the table as it is, and stores no copy.
            return child(x.reshape(-1, x.shape[-1])).unflatten(0, x.shape[:-1] or (1,))
        return child(x)

    def _output(self, hidden: torch.Tensor) -> torch.Tensor:
        y, bias = self._through(self.second, hidden), self.bias
        if bias is None:
            return y
        if type(y) is not torch.Tensor or bias.dtype is not y.dtype:
            bias = bias.to(y.dtype)
        # A second tensor of the output's size would cost more than the sum itself.
        is_own = type(y) is torch.Tensor and not torch.is_grad_enabled() and is_eager()
        return y.add_(bias) if is_own else y + bias
