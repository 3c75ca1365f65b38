"""How much memory a device has, and what may be kept there."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

import torch

from tnlayers.compress._calling import Caller, Placement
from tnlayers.compress._modules import stored_bytes

# A container's limit, in the second and in the first version of control groups.
_LIMIT_FILES = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def _host_bytes() -> float:
    limits = [2.0**34]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _LIMIT_FILES:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    ranks = os.environ.get("LOCAL_WORLD_SIZE", "")  # torchrun's processes on this machine
    return min(limits) / max(int(ranks) if ranks.isdecimal() else 1, 1)


def free_bytes(device: torch.device) -> float:
    """For the CPU, and for a device that does not say, this process's share of the main memory."""
    module = None if device.type == "cpu" else torch.get_device_module(device)
    if module is None or not hasattr(module, "mem_get_info"):
        return _host_bytes()
    # What torch's allocator has cached counts as used, for the driver.
    cached = 0
    if hasattr(module, "memory_reserved"):
        cached = module.memory_reserved(device) - module.memory_allocated(device)
    return module.mem_get_info(device)[0] + cached


def placement_for(call: Caller, max_memory: int | None, device: torch.device) -> Placement | None:
    """How the model is to run on `device`; `None` if it runs where it is."""
    devices = {parameter.device for parameter in call.model.parameters()}
    if call.placement is None and device in devices:
        return None
    # The rest is for the statistics, and for what the backward pass keeps.
    fits = stored_bytes(call.model) <= min(max_memory or 2**62, free_bytes(device)) / 4
    # The weights of a model that accelerate has spread stay spread.
    return Placement(device, call.model if fits and call.placement is None else None)
