"""Bringing the operands of an element-wise operation to one shape, batch and dtype."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from tnlayers.core._kernels import _checks, _network, can_branch, is_sparse, narrowed
from tnlayers.core._tensor import Tensor


def is_network(value: Any) -> bool:
    """Whether this is a ring or a tree, whose own methods then do the work."""
    return hasattr(value, "_converted")


def require_tensor(value: Any, name: str = "t") -> Tensor:
    if not isinstance(value, Tensor):
        hint = "; its to_tensor() gives one" if hasattr(value, "to_tensor") else ""
        raise TypeError(f"{name} must be a tnlayers.core.Tensor, got {type(value).__name__}{hint}")
    return value


def require_finite_values(part: Tensor, how: str) -> None:
    """Its cores would meet the zeros that keep it from all other entries."""
    nodes = part._absorbed()
    if can_branch(nodes[0]) and not all(bool(node.isfinite().all()) for node in nodes):
        raise ValueError(
            f"NaN and infinity cannot be {how} a Tensor, where they would spread to every entry; "
            "use a large finite value"
        )


def as_scalar(value: Any, like: Tensor, wide: bool = False) -> torch.Tensor | None:
    """`value` as numbers (1,), or one for each member (B,); `None` if it is no scalar.

    With `wide`, numbers that the dtype of `like` cannot hold stay in double precision.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, numbers.Number):
        dtype = torch.result_type(like.cores[0], value)  # type: ignore[call-overload]
        limits = torch.finfo(dtype)
        if wide and value and not limits.tiny < abs(value) < limits.max:  # type: ignore[arg-type]
            dtype = torch.promote_types(dtype, torch.float64)
        return torch.tensor([value], dtype=dtype, device=like.device)
    if isinstance(value, Tensor):
        return None
    if not isinstance(value, torch.Tensor | np.ndarray):
        raise TypeError(f"cannot combine a Tensor with a {type(value).__name__}")
    if is_sparse(value):
        raise TypeError("decompose a sparse operand first, with Tensor(sparse, eps=...)")
    per_member = like.batch and tuple(value.shape) == tuple(like.shape[:1])
    if value.ndim and not per_member:
        return None
    if per_member and 1 < len(value) == like.shape[-1]:
        raise ValueError(
            f"a vector of {len(value)} could run over the batch or over the last mode of shape "
            f"{tuple(like.shape)}; give it all {len(like.shape)} axes, with size 1 for the others"
        )
    value = _checks.as_float_tensor(value, like.device).reshape(-1)
    dtype = torch.result_type(like.cores[0], 1j if value.is_complex() else 1.0)
    return narrowed(value, dtype) if wide else value.to(dtype)


def constant(values: torch.Tensor, modes: Sequence[int], batch: bool) -> Tensor:
    """A rank-1 CP tensor that holds `values[b]` throughout member `b`."""
    nodes = [values.new_ones(len(values), size, 1) for size in modes]
    nodes[0] = nodes[0] * values[:, None, None]
    return Tensor._of(nodes, None, batch)


def as_tensor(value: Any, like: Tensor) -> Tensor:
    """A scalar or a dense array as an exact `Tensor` that broadcasts against `like`."""
    if isinstance(value, Tensor):
        return value
    scalar = as_scalar(value, like)
    if scalar is not None:
        return constant(scalar, [1], len(scalar) > 1)
    dense = _checks.as_float_tensor(value, like.device)
    if isinstance(value, np.ndarray) or dense.dtype != value.dtype:
        # NumPy's default of double precision, and integers, do not decide the result's dtype.
        dense = dense.to(torch.result_type(like.cores[0], 1j if dense.is_complex() else 1.0))
    batch = like.batch and dense.dim() > like.dim()
    return Tensor._of(_network.exact_cores(dense if batch else dense[None]), None, batch)


def expanded(t: Tensor, modes: Sequence[int], members: int | None, dtype: torch.dtype) -> Tensor:
    """`t` broadcast to these mode sizes, and to a batch of `members`; its nodes may be views."""
    own = t._modes
    size = len(t.cores[0]) if t.batch else None
    if own == list(modes) and size == members and t.dtype == dtype:
        return t
    pairs = zip(reversed(own), reversed(modes), strict=False)
    if (
        len(own) > len(modes)
        or size not in (None, 1, members)
        or any(a not in (1, b) for a, b in pairs)
    ):
        target = (*([] if members is None else [members]), *modes)
        raise ValueError(f"shape {tuple(t.shape)} does not broadcast to {target}")
    cores, factors = t.to(dtype)._batched()
    added = len(modes) - len(own)
    # A factor of ones passes the outer bond on unchanged.
    cores = [_network.boundary(cores[0])] * added + cores
    factors = [None] * added + factors
    for n, (core, factor) in enumerate(zip(cores, factors, strict=True)):
        inner = modes[n] if factor is None else -1
        cores[n] = core.expand(members or 1, *core.shape[1:-2], inner, -1)
        factors[n] = None if factor is None else factor.expand(members or 1, modes[n], -1)
    return Tensor._of(cores, factors, members is not None)


def common_members(ts: Sequence[Tensor]) -> int | None:
    sizes = {len(t.cores[0]) for t in ts if t.batch}
    if len(sizes - {1}) > 1:
        raise ValueError(f"batches of sizes {sorted(sizes)} cannot be combined")
    return max(sizes, default=None)


def common_dtype(ts: Sequence[Tensor]) -> torch.dtype:
    return functools.reduce(torch.promote_types, (t.dtype for t in ts))


def alike(ts: Sequence[Tensor]) -> list[Tensor]:
    """The tensors with one batch size and dtype, and their own shapes."""
    members, dtype = common_members(ts), common_dtype(ts)
    return [expanded(t, t._modes, members, dtype) for t in ts]


def broadcast(*operands: Any) -> list[Tensor]:
    """Tensors, arrays and scalars as tensors of one shape, by NumPy's rule on their modes."""
    compressed = [value for value in operands if isinstance(value, Tensor)]
    if not compressed:
        raise TypeError("at least one operand must be a tnlayers.core.Tensor")
    if len(compressed) == len(operands):
        first, *others = ((t._modes, t.dtype, t.batch and len(t.cores[0])) for t in compressed)
        if all(other == first for other in others):
            return compressed
    like = max(compressed, key=lambda t: t.batch)
    ts = [as_tensor(value, like) for value in operands]
    shapes = [t._modes for t in ts]
    modes = [1] * max(map(len, shapes))
    for shape in shapes:
        for n, size in enumerate(shape, len(modes) - len(shape)):
            if size != 1 and modes[n] not in (1, size):
                listed = " and ".join(str(tuple(t.shape)) for t in ts)
                raise ValueError(f"shapes {listed} do not broadcast; repeat() tiles a tensor")
            modes[n] = size if size != 1 else modes[n]
    members, dtype = common_members(ts), common_dtype(ts)
    return [expanded(t, modes, members, dtype) for t in ts]
