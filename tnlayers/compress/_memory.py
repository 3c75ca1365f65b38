"""How much memory the statistics take, and so in how many passes they are gathered."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

import torch

from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._run import Run
from tnlayers.compress._trace import by_input


def _free(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    limits = [2.0**34]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))  # of a container
    return min(limits)


def needed(group: list[Unit]) -> int:
    """The bytes of the moments of units that share their input."""
    entries = group[0].rows.input_entries + sum(unit.rows.output_entries for unit in group)
    return entries * max(group[0].dense.weight.element_size(), 4)


def observed_groups(units: list[Unit]) -> list[list[Unit]]:
    return by_input([member for unit in units for member in (unit, *unit.twins) if member.calls])


def require_room(run: Run, units: list[Unit]) -> None:
    limit, largest = run.request.max_memory, max(observed_groups(units), key=needed, default=None)
    if limit is not None and largest is not None and needed(largest) > limit:
        raise CompressionError(
            f"max_memory={limit:,} is too little: the statistics of {largest[0].name!r} alone take "
            f"{needed(largest):,} bytes. Allow that much, or exclude that layer"
        )


def passes(run: Run, units: list[Unit]) -> list[list[list[Unit]]]:
    """The groups that each pass observes. It also tells the store what it may hold in memory."""
    limit = run.request.max_memory or min(run.team.gather(_free(run.device))) / 4
    found: list[list[list[Unit]]] = []
    left = 0.0
    for group in observed_groups(units):
        if needed(group) > left:
            found.append([])
            left = limit
        found[-1].append(group)
        left -= needed(group)
    # The store holds all in main memory, where it competes with the next pass.
    room = run.request.max_memory or _free(torch.device("cpu")) / 4
    run.store.room = 0 if len(found) > 1 and run.device.type == "cpu" else room
    return found
