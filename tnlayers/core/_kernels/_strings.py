"""Listing the indices at which a chain of counts is not zero."""

from __future__ import annotations

import torch

from tnlayers.core._kernels import _checks
from tnlayers.core._kernels._linalg import widened
from tnlayers.core._kernels._network import as_tt, from_left


@torch.no_grad()
def accepted_strings(nodes: list[torch.Tensor]) -> torch.Tensor:
    """The indices (P, N) of one chain, in order, each as often as its entry says."""
    cores = [widened(core) for core in as_tt(nodes)]
    counts = [cores[0].new_ones(1, 1, 1)]  # of the strings that can follow each state
    for core in reversed(cores):
        counts.append(core.sum(2) @ counts[-1])
    expected = float(counts.pop().real)
    if not -0.5 < expected < 2**62:
        raise ValueError(
            f"the entries must be counts that can be listed, but they sum to {expected:g}"
        )
    strings = torch.zeros(1, 0, dtype=torch.long, device=cores[0].device)
    _checks.require_room((round(expected), len(cores)), strings)
    rows = cores[0].new_ones(1, 1, 1)
    for core in cores:
        rows = from_left(rows, core).flatten(1, 2)
        found = (rows @ counts.pop()).real.flatten()
        if bool(((found < -0.25) | ((found - found.round()).abs() > 0.25)).any()):
            raise ValueError("the entries must be counts: whole numbers of at least 0")
        kept = (found > 0.5).nonzero()[:, 0]
        strings = torch.cat([strings[kept // core.shape[2]], kept[:, None] % core.shape[2]], 1)
        rows, found = rows[:, kept], found[kept]
    return strings.repeat_interleave(found.round().long(), 0)
