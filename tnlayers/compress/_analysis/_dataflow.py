"""Following hidden units through a forward pass, to see where each layer's outputs go.

A tensor is *tracked* while one of its axes runs over the units of some sources, and each of its
entries depends on a single unit. Sources that meet in an element-wise operation form one `Flow`.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from tnlayers.compress._analysis._layer import Layer
from tnlayers.compress._analysis._paths import PathRecorder
from tnlayers.compress._blame import passed_on
from tnlayers.compress._calling import Caller, call_dense, has_tag, intercepted, name_of
from tnlayers.compress._modules import conv1d_types, named_tensors
from tnlayers.compress._trees import tensors_in
from tnlayers.nn._compression import replaced_type

# Element-wise, whether or not a given version of torch tags them so.
_ELEMENTWISE = (
    "_prelu_kernel _to_copy celu clone elu gelu hardshrink hardsigmoid hardswish hardtanh "
    "leaky_relu log_sigmoid_forward mish relu relu6 selu silu softplus softshrink threshold"
)
_RESIZABLE = nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d
# Each channel of an image goes through these by itself.
_CHANNELWISE = re.compile(r"(max|avg)_pool[23]d|upsample_|_pad(_nd|[123]d)$")


@dataclass(eq=False)
class Flow:
    """Sources whose units stay aligned, and all that reads them."""

    # Each layer, with the number of equal parts into which its output is cut.
    producers: dict[Layer, int] = field(default_factory=dict)
    # Modules with one value a unit, such as batch norms, and which of their tensors were used.
    carriers: dict[nn.Module, set[str]] = field(default_factory=dict)
    consumers: list[Layer] = field(default_factory=list)
    escapes: bool = False  # Something mixes the units, or the model returns them.
    merged_into: Flow | None = None

    def root(self) -> Flow:
        return self if self.merged_into is None else self.merged_into.root()

    def absorb(self, other: Flow) -> None:
        if other is self:
            return
        self.producers |= other.producers
        for module, names in other.carriers.items():
            self.carriers.setdefault(module, set()).update(names)
        self.consumers += other.consumers
        self.escapes |= other.escapes
        other.merged_into = self


class _Tracked(NamedTuple):
    flow: Flow
    axis: int  # counted from the end, as broadcasting does


class _Tracer(PathRecorder):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.flows: list[Flow] = []
        self._tracked = WeakIdKeyDictionary()
        self._is_inside = False
        for module in model.modules():
            own = module.named_parameters(recurse=False), module.named_buffers(recurse=False)
            for name, tensor in itertools.chain(*own):
                if tensor.dim() == 1 and len(tensor) > 1:
                    self._tracked[tensor] = _Tracked(Flow(carriers={module: {name}}), -1)

    def _found(self, tree: Any, is_output: bool = False) -> list[tuple[torch.Tensor, _Tracked]]:
        return [(t, self._tracked[t]) for t in tensors_in(tree, is_output) if t in self._tracked]

    def escape(self, tree: Any, is_output: bool = False) -> None:
        for _, tracked in self._found(tree, is_output):
            tracked.flow.root().escapes = True

    def call(self, layer: Layer, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        self.note(layer, layer.module.weight)
        self._is_inside = True
        try:
            y = call_dense(layer.module, x, *args, **kwargs)
        finally:
            self._is_inside = False
        tracked, axis = self._tracked.get(x), layer.unit_axis
        self.escape([args, kwargs])
        if tracked is not None and tracked.axis != axis:
            self.escape(x)
        elif tracked is not None and layer.is_depthwise:
            tracked.flow.root().carriers[layer.module] = set(named_tensors(layer.module))
            self._tracked[y] = tracked
            return y
        elif tracked is not None:
            tracked.flow.root().consumers.append(layer)
        self.flows.append(Flow({layer: 1}))
        self._tracked[y] = _Tracked(self.flows[-1], axis)
        return y

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = passed_on(func, args, kwargs)
        if self._is_inside:
            return result
        self.note(func, (args, kwargs))
        inputs = self._found([args, kwargs])
        if inputs and not self._follow(func, list(tensors_in([args, kwargs])), inputs, result):
            self.escape([args, kwargs])
        return result

    def _follow(
        self, func: Any, operands: list[torch.Tensor], inputs: list[Any], result: Any
    ) -> bool:
        """Track the result of an operation. Returns whether the operation keeps units apart."""
        name, outputs = name_of(func), list(tensors_in(result))
        (x, tracked), *_ = inputs
        if not outputs:
            return False
        if has_tag(func, torch.Tag.pointwise) or name.removesuffix("_") in _ELEMENTWISE.split():
            # Any operand that is not tracked has to be the same for all units.
            others = (t for t in operands if t not in self._tracked and t.dim() >= -tracked.axis)
            is_aligned = all(own.axis == tracked.axis for _, own in inputs)
            is_aligned = is_aligned and all(t.shape[tracked.axis] == 1 for t in others)
            return is_aligned and self._merge(inputs, outputs[0])
        is_image = x is operands[0] and x.dim() + tracked.axis == 1
        if "batch_norm" in name:
            is_aligned = all(t in self._tracked or not t.numel() for t in operands)
            return is_image and is_aligned and self._merge(inputs, outputs[0])
        if _CHANNELWISE.search(name):
            return is_image and x.dim() > 2 and self._merge(inputs, outputs[0])
        if name in ("split", "split_with_sizes", "chunk"):
            return self._split(x, tracked, outputs)
        if getattr(func, "is_view", False) or name == "_unsafe_view":
            return len(outputs) == 1 and self._view(x, tracked, outputs[0])
        return False

    def _merge(self, inputs: list[Any], output: torch.Tensor) -> bool:
        (_, first), *others = inputs
        if any(t.shape[own.axis] != output.shape[first.axis] for t, own in inputs):
            return False
        for _, other in others:
            first.flow.root().absorb(other.flow.root())
        self._tracked[output] = first
        return True

    def _view(self, x: torch.Tensor, tracked: _Tracked, view: torch.Tensor) -> bool:
        layout = x.shape[tracked.axis], x.stride(tracked.axis)
        axes = [k for k in range(-view.dim(), 0) if (view.shape[k], view.stride(k)) == layout]
        if len(axes) != 1 or view.storage_offset() != x.storage_offset():
            return False
        self._tracked[view] = _Tracked(tracked.flow, axes[0])
        return True

    def _split(self, x: torch.Tensor, tracked: _Tracked, parts: list[torch.Tensor]) -> bool:
        """A fused gate: one layer's output, cut into equal parts of which each has every unit."""
        flow = tracked.flow.root()
        is_even = all(len(parts) * p.shape[tracked.axis] == x.shape[tracked.axis] for p in parts)
        if not is_even or flow.carriers or list(flow.producers.values()) != [1]:
            return False
        flow.producers = dict.fromkeys(flow.producers, len(parts))
        for part in parts:
            self._tracked[part] = tracked
        return True


def has_own_units(layer: Layer) -> bool:
    """Whether the layer could lose units: it is a plain one, used once, and shares nothing."""
    if layer.reason is not None or layer.is_factorized:
        return False
    is_plain_type = type(layer.module) in (*_RESIZABLE, *conv1d_types())
    is_alone = len(layer.calls) == 1 and layer.shared_weights is None and not layer.use.shares_bias
    # The user's model holds such a layer in another form, which cannot be cut.
    is_opened = layer.parent_recipe is not None or replaced_type(layer.module) is not None
    has_groups = getattr(layer.dense, "groups", 1) > 1 and not layer.is_depthwise
    return is_plain_type and is_alone and not has_groups and not is_opened


class Trace(NamedTuple):
    flows: list[Flow]
    path: set[Any]  # as `PathRecorder` gives it


def trace_flows(call: Caller, layers: Sequence[Layer], batch: Any) -> Trace:
    """The flows that start at these layers. Any other module's use of a flow is an escape."""
    tracer = _Tracer(call.model)
    handlers = {layer.module: functools.partial(tracer.call, layer) for layer in layers}
    with torch.no_grad(), intercepted(handlers), tracer:
        output = call(batch)
    tracer.escape(output, is_output=True)
    tracer.note_output(output)
    return Trace(list(dict.fromkeys(flow.root() for flow in tracer.flows)), tracer.path)
