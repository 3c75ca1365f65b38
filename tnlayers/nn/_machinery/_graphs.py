"""What layers do differently while they are traced into a graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.fx import Proxy


def as_one_node(layer: nn.Module, *args: Any) -> Any:
    """Record a call in `torch.fx`, as for torch's own layers. It picks its steps when it runs."""
    tracer: Any = next(arg for arg in args if isinstance(arg, Proxy)).tracer
    if tracer.root is not layer:
        return tracer.create_proxy("call_module", tracer.path_of_module(layer), args, {})

    def factorized_layer(*args: Any) -> Any:
        return layer(*args)

    return tracer.create_proxy("call_function", factorized_layer, args, {})


def is_onnx() -> bool:
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def kept_apart(factors: Sequence[torch.Tensor], x: torch.Tensor) -> list[torch.Tensor]:
    """The factors, in a form whose products an ONNX exporter cannot compute ahead and store."""
    if not is_onnx():
        return list(factors)
    zero = x[:0].sum().to(factors[0].dtype)
    return [factor + zero for factor in factors]
