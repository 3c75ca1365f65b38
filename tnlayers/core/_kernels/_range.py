"""Values beyond the range of a dtype, which chains of many cores reach easily.

The plain computation comes first. Only a result that looks out of range is computed again, with
its scale carried apart.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from tnlayers.core._kernels._linalg import rescaled, widened
from tnlayers.core._kernels._network import boundary
from tnlayers.core._kernels._points import slices_at


def can_branch(array: torch.Tensor) -> bool:
    """Whether the code may depend on this array's values."""
    return not (
        array.is_meta
        or torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
    )


def out_of_range(values: torch.Tensor) -> torch.Tensor:
    """Which of `values` may have overflowed, or lost their digits, on the way."""
    size, limits = values.detach().abs(), torch.finfo(values.dtype)
    return ~((size > limits.tiny / limits.eps) & (size <= limits.max))


def any_out_of_range(values: torch.Tensor) -> bool:
    return can_branch(values) and bool(out_of_range(values).any())


def narrowed(values: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """`values` in `dtype`; or as they are, if that would turn one into infinity or zero."""
    result = values.to(dtype)
    if values.dtype == dtype or not can_branch(values):
        return result
    is_lost = (result.isinf() & values.isfinite()) | ((result == 0) & (values != 0))
    return values if bool(is_lost.any()) else result


def times_exp(values: torch.Tensor, log_scale: torch.Tensor) -> torch.Tensor:
    """`values · exp(log_scale)` in double precision. Zero stays zero at any scale."""
    third = (log_scale / 3).clamp_max(math.log(torch.finfo(log_scale.dtype).max) - 1).exp()
    return widened(values) * third * third * third


def careful_values(nodes: Sequence[torch.Tensor], points: torch.Tensor) -> torch.Tensor:
    """The entries (B, P) at `points` (P, N), in double precision, each with a scale of its own."""
    rows = widened(boundary(nodes[0])).expand(-1, len(points), -1)
    logs: list[torch.Tensor] = []
    for node, index in zip(nodes, points.T, strict=True):
        own = widened(slices_at(node, index))
        rows = rows * own if own.dim() == 3 else (rows.unsqueeze(2) @ own).squeeze(2)
        flat, log_scale = rescaled(rows.flatten(0, 1))
        rows = flat.unflatten(0, rows.shape[:2])
        logs.append(log_scale.view(rows.shape[:2]))
    return times_exp(rows.sum(2), torch.stack(logs).sum(0))


def without_scales(nodes: Sequence[torch.Tensor]) -> tuple[list[torch.Tensor], torch.Tensor]:
    """Each node over a power of two near its largest entry, and the sum (B,) of the exponents."""
    exponents = [
        torch.frexp(widened(node.detach().abs().flatten(1).amax(1))).exponent for node in nodes
    ]
    units = [times_power(node, -own) for node, own in zip(nodes, exponents, strict=True)]
    return units, torch.stack(exponents).sum(0)


def times_power(node: torch.Tensor, exponent: torch.Tensor) -> torch.Tensor:
    """Each member times 2 to its `exponent`, which is exact."""
    wide = widened(node)
    exponent = exponent.reshape(-1, *[1] * (node.dim() - 1))
    for part in (exponent // 2, exponent - exponent // 2):
        wide = wide * torch.exp2(part.to(wide.real.dtype))
    return wide.to(node.dtype)


def spread_exponent(nodes: Sequence[torch.Tensor], exponent: torch.Tensor) -> list[torch.Tensor]:
    """The chain times 2 to the `exponent` (B,), in even shares."""
    count = len(nodes)
    return [times_power(node, (exponent + n) // count) for n, node in enumerate(nodes)]
