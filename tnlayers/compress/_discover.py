"""Step 1: find the layers, their order, shapes and MACs, and which of them can be replaced."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.utils.flop_counter import FlopCounterMode

from tnlayers.compress._batches import Caller
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._modules import aliases, call_dense, intercepted, named_tensors
from tnlayers.compress._registry import ROWS, Format, as_standard, is_layer
from tnlayers.compress._rows import Rows
from tnlayers.nn import FactorizedLayer

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_UNSUPPORTED = (
    nn.modules.conv._ConvNd,
    nn.RNNBase,
    nn.MultiheadAttention,
    nn.Bilinear,
)

Shape = tuple[int, ...]


@dataclass(eq=False)
class Unit:
    """One layer, under all of its names and with all of its calls."""

    names: list[str]
    module: nn.Module
    reason: str | None = None  # why it stays dense
    by_user: bool = False
    formats: list[Format] = field(default_factory=list)
    forced: FactorizedLayer | None = None
    calls: list[tuple[Shape, Shape]] = field(default_factory=list)  # input and output shapes

    @property
    def name(self) -> str:
        return self.names[0]

    @functools.cached_property
    def dense(self) -> Any:
        return as_standard(self.module)

    @functools.cached_property
    def rows(self) -> Rows:
        return ROWS[type(self.dense)](self.dense)

    @property
    def row_count(self) -> int:
        return sum(self.rows.count(output) for _, output in self.calls)

    @property
    def is_retargeted(self) -> bool:
        """Whether its fit can make up for earlier layers; one that is called twice feeds itself."""
        return len(self.calls) == 1 and not self.rows.is_lookup

    def macs(self, layer: FactorizedLayer | None = None) -> int:
        """The MACs of this unit's calls, as it is or with `layer` in its place."""
        if layer is None:
            return sum(self.rows.macs(output) for _, output in self.calls)
        # A layer may contract differently in a larger batch, and the budget must hold there too.
        return sum(
            max(layer._macs(shape), -(-layer._macs((32, *shape)) // 32)) for shape, _ in self.calls
        )

    def leave(self, reason: str, by_user: bool = False) -> None:
        if self.reason is None:
            self.reason, self.by_user = reason, by_user


def check_weights(model: nn.Module) -> None:
    if next(model.parameters(), None) is None:
        raise CompressionError("the model has nothing to compress: it has no parameters")
    for name, tensor in named_tensors(model).items():
        if nn.parameter.is_lazy(tensor) or tensor.is_meta:
            raise CompressionError(
                f"{name!r} has no values yet; load the weights, or run a lazy model once, first"
            )
        if not tensor.is_floating_point() or tensor.is_sparse:
            continue
        # A buffer may be a mask, and hold infinities on purpose.
        is_parameter = isinstance(tensor, nn.Parameter)
        if bool((~tensor.isfinite() if is_parameter else tensor.isnan()).any()):
            raise CompressionError(
                f"the model's {name!r} holds NaN or infinite values; load a sound checkpoint"
            )


def _extent(tensor: torch.Tensor) -> tuple[int, int]:
    if tensor.is_meta:  # It has no address, so only the very same tensor counts as shared.
        return id(tensor), id(tensor) + 1
    last = sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + (last + 1) * tensor.element_size()


def _ties(names: dict[nn.Module, list[str]]) -> dict[nn.Module, str]:
    """For each module that shares a tensor's memory with another, the other's name."""
    spans = sorted(
        (
            (str(tensor.device), *_extent(tensor), module)
            for module in names
            for tensor in (*module.parameters(recurse=False), *module.buffers(recurse=False))
            if tensor.numel() and tensor.layout is torch.strided
        ),
        key=lambda span: span[:3],
    )
    tied: dict[nn.Module, str] = {}
    for k, (device, _, end, module) in enumerate(spans):
        for other_device, start, _, other in (spans[j] for j in range(k + 1, len(spans))):
            if other_device != device or start >= end:
                break
            if other is not module:
                tied.setdefault(module, names[other][0] or "the model")
                tied.setdefault(other, names[module][0] or "the model")
    return tied


def _obstacle(module: Any, parent: nn.Module) -> str | None:
    if isinstance(module, FactorizedLayer):
        return "already factorized"
    if parametrize.is_parametrized(module):
        return "its weight is parametrized"
    if isinstance(parent, nn.MultiheadAttention):
        return "its parent reads the weight and never calls it"
    if not is_layer(module):
        return f"{type(module).__name__} is not supported"
    if as_standard(module) is None:
        return f"{type(module).__name__} is a subclass, and may compute something else"
    if "forward" in vars(module):
        return "its forward is patched"
    if any(getattr(module, hooks) for hooks in _HOOKS):
        return "it has hooks"
    if set(named_tensors(module)) - {"weight", "bias"} or next(module.children(), None) is not None:
        return "it holds extra state"
    if type(module.weight) is not nn.Parameter or not module.weight.is_floating_point():
        return "its weight is not a plain real parameter"
    if getattr(module, "sparse", False):
        return "it has sparse gradients"
    return None if module.weight.numel() else "it is empty"


def find_units(model: nn.Module) -> list[Unit]:
    """Every layer with a weight matrix, in the order of definition."""
    names = aliases(model)
    tied = _ties(names)
    units = []
    for module, known_as in names.items():
        if known_as[0] and (
            is_layer(module) or isinstance(module, (FactorizedLayer, *_UNSUPPORTED))
        ):
            reason = _obstacle(module, model.get_submodule(known_as[0].rpartition(".")[0]))
            if reason is None and module in tied:
                reason = f"tied to {tied[module]}"
            units.append(Unit(known_as, module, reason))
    return units


def count_macs(call: Caller, batch: Any) -> int:
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        call(batch)
    return counter.get_total_flops() // 2


def trace(call: Caller, units: list[Unit], batch: Any) -> tuple[list[Unit], Any, Shape]:
    """Record each unit's calls on `batch`.

    Returns the units in the order of their first calls, the output, and the last layer's shape.
    """
    order: dict[Unit, None] = {}
    last: Shape = ()

    def record(unit: Unit, x: torch.Tensor) -> torch.Tensor:
        nonlocal last
        y = call_dense(unit.module, x)
        last = tuple(y.shape)
        unit.calls.append((tuple(x.shape), last))
        order.setdefault(unit)
        return y

    watched = [u for u in units if u.dense is not None and "forward" not in vars(u.module)]
    watched = [u for u in watched if not isinstance(u.dense, nn.EmbeddingBag)]
    with torch.no_grad(), intercepted({u.module: functools.partial(record, u) for u in watched}):
        output = call(batch)
    return [*order, *(unit for unit in units if unit not in order)], output, last
