"""Counting a model's multiply-accumulates, the same way on every device."""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils.flop_counter import flop_registry

from tnlayers.compress._blame import passed_on
from tnlayers.compress._calling._caller import Caller
from tnlayers.compress._calling._interception import call_dense, intercepted
from tnlayers.compress._calling._operations import OperationMode
from tnlayers.compress._modules import is_plain
from tnlayers.compress._trees import tensors_in


class _MacCounter(OperationMode):
    """torch's own formulas. Its `FlopCounterMode` hooks into autograd, and fails on some models.

    Fused attention is left out, since torch has a formula for only some devices' kernels.
    """

    def __init__(self) -> None:
        super().__init__()
        self.macs, self._is_paused = 0, False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        packet, kwargs = getattr(func, "overloadpacket", None), kwargs or {}
        result = passed_on(func, args, kwargs)
        if self._is_paused or packet is None or "attention" in packet.__name__:
            return result
        if "grouped_mm" in packet.__name__:
            self.macs += args[0].numel() * args[1].shape[-1]
        elif packet.__name__ == "_linear_pointwise":  # of `FastProducts`
            self.macs += args[0].numel() * len(args[1])
        elif packet in flop_registry:
            self.macs += flop_registry[packet](*args, **kwargs, out_val=result) // 2
        return result

    def recurrent(self, module: nn.Module, x: Any, *args: Any, **kwargs: Any) -> Any:
        """Its fused kernels have no formula."""
        weights = sum(own.numel() for own in module.parameters() if own.dim() == 2)
        self.macs += weights * math.prod(next(tensors_in(x)).shape[:-1])
        return self.uncounted(call_dense, module, x, *args, **kwargs)

    def uncounted(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        before, self._is_paused = self._is_paused, True
        try:
            return passed_on(function, args, kwargs)
        finally:
            self._is_paused = before


class _WithoutAttention(TorchFunctionMode):
    """Where there is no fused kernel for it, attention would be counted as its products."""

    def __init__(self, counter: _MacCounter) -> None:
        super().__init__()
        self._counter = counter

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is F.scaled_dot_product_attention:
            return self._counter.uncounted(func, *args, **(kwargs or {}))
        return passed_on(func, args, kwargs)


def count_macs(call: Caller, batch: Any) -> int:
    counter = _MacCounter()
    fused = (own for own in call.model.modules() if type(own) in (nn.RNN, nn.LSTM, nn.GRU))
    handlers = {own: functools.partial(counter.recurrent, own) for own in fused if is_plain(own)}
    with torch.no_grad(), intercepted(handlers), counter, _WithoutAttention(counter):
        call(batch)
    return counter.macs
