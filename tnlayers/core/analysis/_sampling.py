"""Drawing indices from a tensor of probabilities."""

from __future__ import annotations

import torch

from tnlayers.core._kernels import (
    _checks,
    boundary,
    chained,
    from_right,
    mirrored,
    rescaled,
    widened,
)
from tnlayers.core._operations import require_tensor
from tnlayers.core._tensor import Tensor


@torch.no_grad()
def sample(t: Tensor, P: int = 1, seed: int | None = None) -> torch.Tensor:
    """`P` indices (P, N), each drawn with a probability in proportion to its entry of `t`.

    The entries must not be negative. Without a `seed`, torch's global generator is used.
    """
    if require_tensor(t).dtype.is_complex:
        raise ValueError("probabilities must be real, and this tensor is complex")
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    nodes = [widened(node) for node in t._absorbed()]
    draws = torch.rand(
        len(nodes), _checks.count(P, "P"), 1, generator=generator, device="cpu", dtype=torch.float64
    )
    masses = [boundary(mirrored(nodes[-1:])[0]).mT]  # of all that follows each bond
    for node in reversed(nodes[1:]):
        masses.append(rescaled(from_right(node, masses[-1]).sum(2))[0])
    rows, columns = boundary(nodes[0])[:, None].expand(-1, P, -1, -1), []
    members = torch.arange(len(rows), device=t.device)[:, None]
    slack = torch.finfo(t.dtype).eps ** 0.5
    for node, draw in zip(nodes, draws.to(nodes[0]), strict=True):
        weights = rows[:, :, 0] @ from_right(node, masses.pop())[..., 0]  # (B, P, i)
        whole = weights.sum(2, keepdim=True)
        if not bool(((whole > 0) & whole.isfinite() & (weights >= -slack * whole)).all()):
            raise ValueError("sampling needs finite entries, none negative and not all zero")
        levels = weights.clamp_min(0).cumsum(2)
        index = torch.searchsorted(levels, draw * levels[..., -1:], right=True)[..., 0]
        columns.append(index.clamp_max(node.shape[-2] - 1))
        rows = chained(rows, node.movedim(-2, 1)[members, columns[-1]])
        rows = rows / rows.abs().amax(3, keepdim=True)
    return t._unbatched(torch.stack(columns, 2))
