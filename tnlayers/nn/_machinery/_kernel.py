"""The matrix product of a layer in inference on a CPU."""

from __future__ import annotations

import torch
import torch.nn.functional as F

from tnlayers.core._kernels import fast_products, product

_LEAST_ROWS = 4


def linear(x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
    """`F.linear` of matrices that no derivative follows, by the processor's fastest kernel."""
    # A counter of operations, or a quantizer's observer, would not know that kernel.
    is_watched = torch._C._len_torch_dispatch_stack() or torch._C._is_torch_function_mode_enabled()
    if is_watched or len(x) < _LEAST_ROWS or not type(x) is type(weight) is torch.Tensor:
        return F.linear(x, weight, bias)
    with fast_products():
        y = product(x, weight.T)
    return y if bias is None else y.add_(bias)
