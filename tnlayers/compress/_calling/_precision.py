"""Running a half-precision model on a CPU that has no instructions for it.

torch emulates those products, several times more slowly than it computes float32 ones. Either way
the sums are taken in float32, so widening each product's operands changes only the time.
"""

from __future__ import annotations

import copy
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.overrides import TorchFunctionMode

from tnlayers.compress._blame import passed_on
from tnlayers.compress._calling._caller import Caller
from tnlayers.compress._calling._placement import Placement
from tnlayers.compress._trees import map_tensors, tensors_in

_PRODUCTS = (F.linear, torch.addmm, F.conv1d, F.conv2d, F.conv3d)


def is_emulated(model: nn.Module) -> bool:
    weight = next(model.parameters())
    if not weight.is_cpu or weight.dtype not in (torch.bfloat16, torch.float16):
        return False
    if not torch.backends.mkldnn.is_available():
        return True
    kind = "bf16" if weight.dtype is torch.bfloat16 else "fp16"
    return not getattr(torch.ops.mkldnn, f"_is_mkldnn_{kind}_supported")()


class WidenedProducts(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _PRODUCTS and all(own in (torch.Tensor, nn.Parameter) for own in types):
            dtypes = {tensor.dtype for tensor in tensors_in([args, kwargs])}
            if dtypes in ({torch.bfloat16}, {torch.float16}) and "out" not in kwargs:
                args, kwargs = map_tensors(torch.Tensor.float, (args, kwargs))
                return passed_on(func, args, kwargs).to(*dtypes)
        return passed_on(func, args, kwargs)


def for_speed(call: Caller, placement: Placement | None) -> Caller:
    """A caller of the same model, which gives the same results and is not to be timed."""
    faster = copy.copy(call)
    if placement is not None:
        faster.place(placement)
    elif call.placement is None and is_emulated(call.model):
        faster.context = WidenedProducts
    return faster
