"""How much memory a device has, and what may be kept there."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

import torch

from tnlayers.compress._calling import Caller, Placement
from tnlayers.compress._modules import stored_bytes


def free_bytes(device: torch.device) -> float:
    """For the CPU, and for a device that does not say, all of the main memory."""
    if device.type != "cpu" and hasattr(torch.get_device_module(device), "mem_get_info"):
        return torch.get_device_module(device).mem_get_info(device)[0]
    limits = [2.0**34]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))  # of a container
    return min(limits)


def placement_for(call: Caller, max_memory: int | None, device: torch.device) -> Placement | None:
    """How the model is to run on `device`; `None` if it runs where it is."""
    devices = {parameter.device for parameter in call.model.parameters()}
    if call.placement is None and device in devices:
        return None
    # The rest is for the statistics, and for what the backward pass keeps.
    fits = stored_bytes(call.model) <= min(max_memory or 2**62, free_bytes(device)) / 4
    # The weights of a model that accelerate has spread stay spread.
    return Placement(device, call.model if fits and call.placement is None else None)
