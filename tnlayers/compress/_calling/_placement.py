"""Running a model on a device that need not hold its weights.

Each operation fetches its own operands, so this needs no blocks, and it serves a parent that reads
its child's weight. The weights stay where they are, where the fits read them.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from tnlayers.compress._blame import passed_on
from tnlayers.compress._errors import CompressionError, brief, raise_if_out_of_memory
from tnlayers.compress._trees import map_tensors, tensors_in
from tnlayers.core._kernels import Device, working
from tnlayers.nn._machinery._rebuilt import written_by

HOST = torch.device("cpu")

_PRODUCTS = {
    *("linear", "addmm", "mm", "bmm", "baddbmm", "matmul", "__matmul__", "__rmatmul__", "einsum"),
    *(f"conv{kind}{n}d" for kind in ("", "_transpose") for n in (1, 2, 3)),
    "scaled_dot_product_attention",
}
_TRANSFERS = frozenset(["to", "type_as", "copy_"])
# Their lengths must be on the host.
_PACKING = frozenset(["_pack_padded_sequence", "_pad_packed_sequence", "lstm", "gru"])


class _SavedWeight(NamedTuple):
    """A view of a weight that the backward pass needs. It is fetched again then."""

    weight: torch.Tensor
    layout: tuple[Any, Any, Any]


class _SavedTensor(NamedTuple):
    values: torch.Tensor  # on the host
    device: torch.device
    strides: tuple[int, ...] | None

    def restored(self) -> torch.Tensor:
        """A transfer drops padding between rows, which CUDA's attention needs of its mask."""
        if self.strides is None or self.values.stride() == self.strides:
            return self.values.to(self.device)
        distinct = self.values[tuple(slice(None if own else 1) for own in self.strides)]
        result = distinct.new_empty_strided(distinct.shape, self.strides, device=self.device)
        return result.copy_(distinct).expand(self.values.shape)


class Placement(TorchFunctionMode):
    """Products run on `device`, and so does any operation whose operands are on several.

    Args:
        resident: a model whose weights fit, so that each is fetched once. Without one, the device
            holds one operation's weights, and what the backward pass needs waits on the host.
        parks: bring each result to the host, for passes that wait between their layers.
    """

    def __init__(
        self, device: torch.device, resident: nn.Module | None = None, parks: bool = False
    ) -> None:
        super().__init__()
        self.device, self._parks = device, parks
        self.input_device = HOST if parks else device
        tensors = [] if resident is None else [*resident.parameters(), *resident.buffers()]
        self._resident = {id(tensor): tensor for tensor in tensors}
        self._fetched: dict[int, torch.Tensor] = {}

    @property
    def holds_weights(self) -> bool:
        return bool(self._resident)

    def parking(self) -> Placement:
        """The same, with activations on the host."""
        other = Placement(self.device, parks=True)
        other._resident, other._fetched = self._resident, self._fetched
        return other

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if not self._resident:
                stack.enter_context(torch.autograd.graph.saved_tensors_hooks(_park, self._unpark))
            stack.enter_context(self)
            yield

    def _unpark(self, saved: Any) -> torch.Tensor:
        if isinstance(saved, _SavedWeight):
            return saved.weight.to(self.device).as_strided(*saved.layout)
        return saved.restored()

    def _fetch(self, tensor: torch.Tensor) -> torch.Tensor:
        if tensor.device == self.device:
            return tensor
        if id(tensor) in self._fetched:
            return self._fetched[id(tensor)]
        fetched = tensor.to(self.device)
        if id(tensor) in self._resident:
            self._fetched[id(tensor)] = fetched
        elif isinstance(tensor if tensor._base is None else tensor._base, nn.Parameter):
            vars(fetched)["_source"] = tensor.detach()
        return fetched

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        written = written_by(func, args, kwargs)
        for tensor in written:
            self._fetched.pop(id(tensor), None)
        devices = {tensor.device for tensor in tensors_in([args, kwargs])}
        is_heavy = name in _PRODUCTS or name == "embedding"
        is_placed = len(devices) < 2 and (
            not is_heavy or devices == {self.device} == {self.input_device}
        )
        if is_placed or name in _TRANSFERS or torch.device("meta") in devices:
            return passed_on(func, args, kwargs)

        # A write happens where its target is, and a lookup where its table is.
        anchor = next(iter(written), None)
        if name == "embedding" and len(args) > 1 and id(args[1]) not in self._resident:
            anchor = args[1]

        def move(tensor: torch.Tensor) -> torch.Tensor:
            if name in _PACKING and not tensor.is_floating_point():
                return tensor
            return self._fetch(tensor) if anchor is None else tensor.to(anchor.device)

        result = passed_on(func, *map_tensors(move, (args, kwargs), arrays=False))
        if written or (name in _PACKING and not self._parks):
            return result
        return map_tensors(lambda tensor: tensor.to(self.input_device), result, arrays=False)


def _park(tensor: torch.Tensor) -> Any:
    weight = vars(tensor if tensor._base is None else tensor._base).get("_source")
    if weight is None:
        is_strided = tensor.layout is torch.strided and not tensor.is_nested
        strides = tensor.stride() if is_strided else None
        return _SavedTensor(tensor.detach().to(HOST), tensor.device, strides)
    return _SavedWeight(weight, (tensor.shape, tensor.stride(), tensor.storage_offset()))


def usable_device(device: Device) -> torch.device | None:
    if device is None:
        return None
    try:
        probe = torch.zeros((), device=device)
        probe.item()
    except Exception as error:
        raise_if_out_of_memory(error)
        raise CompressionError(
            f"device={device!r} cannot be used here ({brief(error)}); try 'cpu', or leave it out"
        ) from error
    return probe.device


def placed(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """`tensor` on the device, and in the precision, of statistics and solves."""
    tensor = tensor.detach().to(device)
    return working(tensor) if tensor.is_floating_point() else tensor
