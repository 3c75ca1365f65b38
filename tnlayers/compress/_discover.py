"""Step 1: find the layers, their order, shapes and MACs, and which of them can be replaced."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._modules import aliases, named_tensors
from tnlayers.compress._registry import (
    CUSTOM,
    LAYER_CLASSES,
    ROWS,
    Format,
    as_standard,
    formats_of,
    is_layer,
)
from tnlayers.compress._rows import Rows
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._attention import SplitAttention

NEVER_CALLED = "never called on this input"
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_UNSUPPORTED = (nn.modules.conv._ConvNd, nn.RNNBase, nn.MultiheadAttention, nn.Bilinear)
_MOST_REBUILT = 2**29

Shape = tuple[int, ...]


@dataclass(eq=False)
class Unit:
    """One layer, under all of its names and with all of its calls."""

    names: list[str]
    module: nn.Module
    number: int
    reason: str | None = None  # why it stays dense
    by_user: bool = False
    formats: list[Format] = field(default_factory=list)
    forced: FactorizedLayer | None = None
    calls: list[tuple[Shape, Shape]] = field(default_factory=list)  # input and output shapes
    source: Unit | None = None  # an earlier unit that has the very same input rows
    rebuilds: bool = False  # It is factorized already, and is fitted anew from its whole weight.
    defers: bool = False  # The model reads its `weight`, though it needs none of the values.
    keeps_bias: bool = False  # Something else uses its bias, which therefore must not change.
    tie: Any = None  # equal for units that share their weight
    lead: Unit | None = None  # the one of those that stands for this unit
    twins: list[Unit] = field(default_factory=list)  # those that this unit stands for
    nanoseconds: Callable[[FactorizedLayer | None], int] = lambda layer: 0

    @property
    def name(self) -> str:
        return self.names[0]

    @functools.cached_property
    def dense(self) -> Any:
        module: Any = self.module
        return module.to_dense() if self.rebuilds else as_standard(module)

    @functools.cached_property
    def rows(self) -> Rows:
        return ROWS[type(self.dense)](self.dense)

    @functools.cached_property
    def smallest(self) -> FactorizedLayer:
        """A layer without values, for what all formats of this unit have in common."""
        return formats_of(self.dense)[0].layer._blank(self.dense, 1)

    @property
    def row_count(self) -> int:
        return sum(self.rows.count(output) for _, output in self.calls)

    @property
    def is_retargeted(self) -> bool:
        """Whether its fit can make up for earlier layers; one that is used twice feeds itself."""
        return len(self.calls) == 1 and not self.twins and not self.rows.is_wide

    @property
    def absorbs_mean(self) -> bool:
        has_bias = getattr(self.dense, "bias", None) is not None
        return has_bias and not (self.keeps_bias or self.twins or self.lead or self.rows.is_wide)

    def spread(self, blank: Any) -> dict[Unit, Any]:
        """This unit and its twins, each with the blank that goes with `blank`, or with `None`."""
        others = {twin: blank and twin.smallest._at(blank.rank) for twin in self.twins}
        return {self: blank} | others

    def macs(self, layer: Any = None) -> int:
        """The MACs of this unit's calls, as it is or with `layer` in its place."""
        if layer is None and not self.rebuilds:
            return sum(self.rows.macs(output) for _, output in self.calls)
        if layer is None:
            return sum(self.module._macs(shape) for shape, _ in self.calls)  # type: ignore[operator]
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


def _extent(tensor: torch.Tensor) -> tuple[str, int, int]:
    # Without an address, only the very same tensor counts as shared.
    if tensor.is_meta or not tensor.numel() or tensor.layout is not torch.strided:
        return "", id(tensor), id(tensor) + 1
    last = sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.stride(), strict=True))
    start = tensor.data_ptr()
    return str(tensor.device), start, start + (last + 1) * tensor.element_size()


def sharers(model: nn.Module) -> dict[int, list[tuple[nn.Module, torch.Tensor]]]:
    """By a tensor's `id`, each module that holds some of its memory, with the tensor it holds."""
    held = [
        (module, tensor)
        for module in model.modules()
        for tensor in (*module.parameters(recurse=False), *module.buffers(recurse=False))
    ]
    clusters: list[list[tuple[nn.Module, torch.Tensor]]] = []
    place, reach = None, 0
    for (device, start, end), pair in sorted(
        ((_extent(p[1]), p) for p in held), key=lambda s: s[0]
    ):
        if device != place or start >= reach:
            clusters.append([])
            place, reach = device, end
        clusters[-1].append(pair)
        reach = max(reach, end)
    return {id(tensor): cluster for cluster in clusters for _, tensor in cluster}


def is_plain(module: nn.Module) -> bool:
    """Whether a call of it runs its class's `forward`, and nothing else."""
    return "forward" not in vars(module) and not any(getattr(module, hooks) for hooks in _HOOKS)


def _obstacle(module: Any, parent: nn.Module, trained: bool) -> str | None:
    if isinstance(module, FactorizedLayer):
        if not trained or type(module) not in LAYER_CLASSES.values():
            return "already factorized"
        if math.prod(module._matrix_shape) > _MOST_REBUILT:
            return "already factorized, and too large to rebuild"
    if any(map(parametrize.is_parametrized, module.modules())):
        return "its weight is parametrized"
    if isinstance(parent, nn.MultiheadAttention) and not isinstance(parent, SplitAttention):
        return "its parent reads the weight and never calls it"
    if "forward" in vars(module):
        return "its forward is patched"
    if not all(map(is_plain, module.modules())):
        return "it has hooks"
    if isinstance(module, FactorizedLayer) or type(module) in CUSTOM:
        return None
    if trained and type(module) is nn.MultiheadAttention:
        return "its weights are tied, or are not plain parameters"
    if not is_layer(module):
        return f"{type(module).__name__} is not supported"
    if as_standard(module) is None:
        return f"{type(module).__name__} is a subclass, and may compute something else"
    if set(named_tensors(module)) - {"weight", "bias"} or next(module.children(), None) is not None:
        return "it holds extra state"
    if type(module.weight) is not nn.Parameter or not module.weight.is_floating_point():
        return "its weight is not a plain real parameter"
    if getattr(module, "sparse", False):
        return "it has sparse gradients"
    return None if module.weight.numel() else "it is empty"


def _weights(module: nn.Module) -> frozenset[int]:
    return frozenset(id(p) for name, p in module.named_parameters() if name != "bias")


def _can_stay_tied(first: Any, second: Any) -> bool:
    kinds = {getattr(module, "_DENSE", type(module)) for module in (first, second)}
    if _weights(first) != _weights(second) or kinds & CUSTOM.keys():
        return False
    settings = [(getattr(m, "padding_idx", None), getattr(m, "groups", 1)) for m in (first, second)]
    if any(getattr(module, "max_norm", None) is not None for module in (first, second)):
        return False
    return kinds == {nn.Linear, nn.Embedding} or (len(kinds) == 1 and settings[0] == settings[1])


def _note_ties(unit: Unit, shared: Any, names: Any, layers: set[nn.Module], trained: bool) -> None:
    inside = set(unit.module.modules())
    for name, tensor in named_tensors(unit.module).items():
        for other, held in (pair for pair in shared[id(tensor)] if pair[0] not in inside):
            if trained and name == "bias" and held is tensor:
                unit.keeps_bias = True
            elif trained and other in layers and _can_stay_tied(unit.module, other):
                unit.tie = _weights(unit.module)
            else:
                unit.leave(f"tied to {names[other][0] or 'the model'}")


def find_units(model: nn.Module, trained: bool = False) -> list[Unit]:
    """Every layer with a weight matrix, in the order of definition.

    Tied and factorized layers are candidates only if they are `trained`, and so to be fitted.
    """
    names = aliases(model)
    units: list[Unit] = []
    parts = {part for m in names if type(m) in CUSTOM for part in m.modules() if part is not m}
    for module, known_as in names.items():
        is_unit = is_layer(module) or isinstance(module, (FactorizedLayer, *_UNSUPPORTED))
        if is_unit and known_as[0] and module not in parts and type(module) is not SplitAttention:
            parent = model.get_submodule(known_as[0].rpartition(".")[0])
            unit = Unit(known_as, module, len(units), _obstacle(module, parent, trained))
            if isinstance(module, FactorizedLayer) and unit.reason is None:
                unit.rebuilds, unit.defers = True, module._deferred is not None
            units.append(unit)
    shared, layers = sharers(model), {unit.module for unit in units}
    for unit in units:
        _note_ties(unit, shared, names, layers, trained)
    return units
