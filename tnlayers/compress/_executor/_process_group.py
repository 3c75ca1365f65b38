"""The processes of `torch.distributed` that share one compression; or one process alone."""

from __future__ import annotations

import datetime
import weakref
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._trees import map_tensors

_T = TypeVar("_T")
_PATIENCE = datetime.timedelta(days=20)
_PATIENT_GROUPS: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _patient_group() -> Any:
    """All ranks, in a group where one may wait for another's fit. NCCL's allows ten minutes."""
    world = dist.group.WORLD
    if dist.is_gloo_available() and world not in _PATIENT_GROUPS:
        _PATIENT_GROUPS[world] = dist.new_group(backend="gloo", timeout=_PATIENCE)
    return _PATIENT_GROUPS.get(world)


def wire_device(backends: str, device: torch.device) -> torch.device:
    """Where tensors go for a collective, in a group with backends such as "cpu:gloo,cuda:nccl"."""
    kinds = [entry.partition(":")[0] for entry in backends.split(",")]
    if device.type in kinds and f"{device.type}:gloo" not in backends:
        return device
    return torch.device("cpu" if "cpu" in kinds else kinds[0])


class ProcessGroup:
    """Every process must make the same calls in the same order. Alone, each is a plain call."""

    def __init__(self, wanted: bool) -> None:
        is_on = wanted and dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if is_on else (0, 1)
        self._group = _patient_group() if self.size > 1 else None

    def all_gather(self, value: _T) -> list[_T]:
        values = [value] * self.size
        if self.size > 1:
            with torch.device("cpu"):
                dist.all_gather_object(values, value, self._group)
        return values

    def broadcast(self, value: Any, owner: int = 0) -> Any:
        """The owner's value, with its tensors on the CPU if they had to travel."""
        if self.size == 1:
            return value
        box = [map_tensors(lambda t: t.cpu(), value) if self.rank == owner else None]
        with torch.device("cpu"):
            dist.broadcast_object_list(box, owner, self._group)
        return box[0]

    def run(self, work: Callable[[], _T]) -> _T:
        """Do this process's `work`. If any process fails, all do, and none is left waiting."""
        try:
            result = work()
        except Exception as error:
            is_own = isinstance(error, CompressionError)
            self.all_gather(type(error)(str(error)) if is_own else CompressionError(brief(error)))
            raise
        for rank, failure in enumerate(self.all_gather(None)):
            if failure is not None:
                raise type(failure)(f"{failure} (on rank {rank})")
        return result

    def all_reduce(self, values: Mapping[str, Any], device: torch.device) -> dict[str, Any]:
        """The sums of numbers and tensors by name. A process that lacks a name adds nothing."""
        if self.size == 1:
            return dict(values)
        # Numbers travel with the outline; for a tensor, it has the shape and the dtype.
        outline = {k: (v.shape, v.dtype) if torch.is_tensor(v) else v for k, v in values.items()}
        outlines: list[Any] = self.all_gather(outline)
        # All ranks have now arrived, so the user's own group, which may be faster, will do.
        wire = wire_device(dist.get_backend_config(), device)
        sums: dict[str, Any] = {}
        for name in sorted({name for own in outlines for name in own}):
            parts = [own[name] for own in outlines if name in own]
            if not isinstance(parts[0], tuple):
                sums[name] = sum(parts)
                continue
            shape, dtype = parts[0]
            tensor = torch.zeros(shape, dtype=dtype, device=wire)
            if name in values:
                tensor.copy_(values[name])
            dist.all_reduce(tensor)
            sums[name] = tensor.to(device)
        return sums
