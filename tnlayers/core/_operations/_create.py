"""New tensors.

A shape is one sequence or several integers, and starts with the batch size if `batch=True`. The
keywords that all of `rand`, `randn`, `zeros`, `ones` and `full` take are those of `_build`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from tnlayers.core._kernels import _checks
from tnlayers.core._operations._broadcast import require_tensor
from tnlayers.core._tensor import Tensor

_RANKS = ("ranks_tt", "ranks_tucker", "ranks_cp")


def _shape(arguments: Sequence[Any], batch: bool) -> list[int]:
    sizes = _checks.listed(arguments[0]) if len(arguments) == 1 else list(arguments)
    if len(sizes) <= batch:
        raise ValueError(
            f"a shape needs at least one mode{' after the batch' * batch}, got {sizes}"
        )
    return list(_checks.counts(sizes, len(sizes), "each size in a shape"))


def _node_shapes(
    sizes: list[int], ranks_tt: Any, ranks_cp: Any, full: bool
) -> list[tuple[int, ...]]:
    """`full` says whether a bond that was given no rank gets the largest possible, or 1."""
    modes = len(sizes)
    cp = _checks.optional_counts(ranks_cp, modes, "ranks_cp")
    given = _checks.optional_counts(ranks_tt, modes - 1, "ranks_tt")
    bonds = [1]
    for n, rank in enumerate(given):
        wanted = {r for r in (rank, cp[n], cp[n + 1]) if r is not None}
        if len(wanted) > 1:
            raise ValueError(
                f"ranks_tt and ranks_cp give the bond between modes {n} and {n + 1} the ranks "
                f"{sorted(wanted)}; put None in ranks_tt beside a CP factor"
            )
        largest = min(math.prod(sizes[: n + 1]), math.prod(sizes[n + 1 :]))
        bonds.append(wanted.pop() if wanted else largest if full else 1)
    bonds.append(1)
    return [
        (bonds[n], i, bonds[n + 1]) if r is None else (i, r)
        for n, (i, r) in enumerate(zip(sizes, cp, strict=True))
    ]


def _build(
    fill: Callable[..., torch.Tensor],
    shape: Sequence[Any],
    *,
    ranks_tt: Any = None,
    ranks_tucker: Any = None,
    ranks_cp: Any = None,
    batch: bool = False,
    device: _checks.Device = None,
    dtype: torch.dtype | None = None,
    requires_grad: bool | None = False,
) -> Tensor:
    sizes = _shape(shape, batch)
    lead, sizes = sizes[:batch], sizes[batch:]
    like = torch.empty(0, device=device, dtype=dtype)
    tucker = _checks.optional_counts(ranks_tucker, len(sizes), "ranks_tucker")
    inner = [rank or size for rank, size in zip(tucker, sizes, strict=True)]
    shapes = _node_shapes(inner, ranks_tt, ranks_cp, fill in (torch.rand, torch.randn))
    try:
        _checks.require_room([*lead, sum(map(math.prod, shapes))], like)
    except MemoryError as error:
        raise MemoryError(
            f"the cores do not fit ({error}); give lower ranks_tt or ranks_cp"
        ) from None

    def make(*own: int) -> torch.Tensor:
        return fill(*lead, *own, device=like.device, dtype=like.dtype)

    Us = [
        None if rank is None else make(size, rank) for rank, size in zip(tucker, sizes, strict=True)
    ]
    return Tensor(
        [make(*own) for own in shapes], Us, batch=batch, requires_grad=bool(requires_grad)
    )


def _like(t: Tensor, options: dict[str, Any]) -> dict[str, Any]:
    return {"batch": require_tensor(t).batch, "device": t.device, "dtype": t.dtype} | options


def _random_like(fill: Callable[..., torch.Tensor], t: Tensor, options: dict[str, Any]) -> Tensor:
    if not any(options.get(name) is not None for name in _RANKS):
        cp = [
            core.shape[-1] if core.dim() == 2 + t.batch else None
            for core in require_tensor(t).cores
        ]
        tucker = [None if U is None else U.shape[-1] for U in t.Us]
        options = options | dict(zip(_RANKS, (t.ranks_tt[1:-1], tucker, cp), strict=True))
    return _build(fill, t.shape, **_like(t, options))


def rand(*shape: Any, **kwargs: Any) -> Tensor:
    """Nodes drawn uniformly from [0, 1). With no ranks, it is a TT of full rank.

    >>> rand(8, 8, 8, 8, ranks_tt=[3, None, None], ranks_cp=[None, None, 2, 2]).ranks_tt.tolist()
    [1, 3, 2, 2, 2]
    """
    return _build(torch.rand, shape, **kwargs)


def randn(*shape: Any, **kwargs: Any) -> Tensor:
    """Nodes drawn from the standard normal distribution; see `rand`."""
    return _build(torch.randn, shape, **kwargs)


def full(shape: Any, fill_value: complex, **kwargs: Any) -> Tensor:
    """One value throughout, at rank 1 unless ranks are given."""
    if isinstance(fill_value, complex) and kwargs.get("dtype") is None:
        kwargs["dtype"] = torch.get_default_dtype().to_complex()
    trainable = bool(kwargs.pop("requires_grad", False))
    t = _build(torch.zeros, [shape], **kwargs)
    for n, (core, factor) in enumerate(zip(*t._batched(), strict=True)):
        first = core[..., 0] if core.dim() == 3 else core[:, 0, :, 0]
        first.fill_(fill_value if n == 0 else 1)
        if factor is not None:
            factor[..., 0] = 1
    return t._map(lambda node: node.requires_grad_(trainable))


def zeros(*shape: Any, **kwargs: Any) -> Tensor:
    return full(_shape(shape, False), 0, **kwargs)


def ones(*shape: Any, **kwargs: Any) -> Tensor:
    return full(_shape(shape, False), 1, **kwargs)


def gaussian(
    *shape: Any,
    sigma_factor: float | Sequence[float] = 0.2,
    **kwargs: Any,
) -> Tensor:
    """A centred bell that sums to 1; its width along a mode is `sigma_factor` times that mode's."""
    trainable = bool(kwargs.pop("requires_grad", False))
    t = ones(*shape, **kwargs)
    factors = _checks.listed(sigma_factor)
    factors = factors * t.dim() if len(factors) == 1 else factors
    if len(factors) != t.dim() or not all(factor > 0 for factor in factors):
        raise ValueError(
            f"sigma_factor must be one positive number or {t.dim()}, got {sigma_factor!r}"
        )

    def bell(factor: float) -> Callable[[torch.Tensor], torch.Tensor]:
        def apply(x: torch.Tensor) -> torch.Tensor:
            grid = torch.linspace(-0.5, 0.5, x.shape[-2], device=x.device, dtype=x.real.dtype)
            return x * (-((grid / factor) ** 2) / 2).softmax(0)[:, None]

        return apply

    return t._along(dict(enumerate(map(bell, factors))))._map(lambda n: n.requires_grad_(trainable))


def rand_like(t: Tensor, **kwargs: Any) -> Tensor:
    """`rand` with the shape, dtype and device of `t`, and its format unless ranks are given."""
    return _random_like(torch.rand, t, kwargs)


def randn_like(t: Tensor, **kwargs: Any) -> Tensor:
    """`randn` with the shape, dtype and device of `t`, and its format unless ranks are given."""
    return _random_like(torch.randn, t, kwargs)


def full_like(t: Tensor, fill_value: complex, **kwargs: Any) -> Tensor:
    return full(t.shape, fill_value, **_like(t, kwargs))


def zeros_like(t: Tensor, **kwargs: Any) -> Tensor:
    return full_like(t, 0, **kwargs)


def ones_like(t: Tensor, **kwargs: Any) -> Tensor:
    return full_like(t, 1, **kwargs)


def gaussian_like(tensor: Tensor, **kwargs: Any) -> Tensor:
    return gaussian(tensor.shape, **_like(tensor, kwargs))


def eye(
    n: int,
    m: int | None = None,
    device: _checks.Device = None,
    requires_grad: bool | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """The `n × m` identity."""
    sizes = _shape([n, n if m is None else m], False)
    left, right = (torch.eye(size, min(sizes), device=device, dtype=dtype) for size in sizes)
    return Tensor([left[None], right.T[..., None]], requires_grad=requires_grad)


def _vector(make: Callable[..., torch.Tensor], args: Any, kwargs: dict[str, Any]) -> Tensor:
    trainable = kwargs.pop("requires_grad", None)
    kwargs.setdefault("dtype", torch.get_default_dtype())
    return Tensor([make(*args, **kwargs)[None, :, None]], requires_grad=trainable)


def arange(*args: Any, **kwargs: Any) -> Tensor:
    """`torch.arange` as a floating-point `Tensor` of one mode."""
    return _vector(torch.arange, args, kwargs)


def linspace(*args: Any, **kwargs: Any) -> Tensor:
    """`torch.linspace` as a `Tensor` of one mode."""
    return _vector(torch.linspace, args, kwargs)


def logspace(*args: Any, **kwargs: Any) -> Tensor:
    """`torch.logspace` as a `Tensor` of one mode."""
    return _vector(torch.logspace, args, kwargs)


def grid_axes(axes: Sequence[Any], device: _checks.Device = None) -> list[torch.Tensor]:
    """Vectors of coordinates on one device and in one dtype; a count stands for its range."""
    given = [axis for axis in axes if isinstance(axis, torch.Tensor)]
    device = given[0].device if device is None and given else device
    vectors = []
    for axis in axes:
        if _checks.is_count(axis):
            axis = torch.arange(_checks.count(axis, "the size of an axis"), device=device)
        vectors.append(
            axis.torch() if isinstance(axis, Tensor) else torch.as_tensor(axis, device=device)
        )
    dtypes = [v.dtype for v in vectors if v.is_floating_point() or v.is_complex()]
    dtype = dtypes[0] if dtypes else torch.get_default_dtype()
    for other in dtypes:
        dtype = torch.promote_types(dtype, other)
    return [vector.to(device, dtype) for vector in vectors]


def meshgrid(*axes: Any, batch: bool = False) -> list[Tensor]:
    """For each axis, the rank-1 tensor of that coordinate over the whole grid.

    An axis is a vector or a count. With `batch=True`, an axis may be a matrix of one row a member.
    """
    listed = len(axes) == 1 and isinstance(axes[0], list | tuple)
    vectors = grid_axes(axes[0] if listed else axes)
    if not vectors or any(not 1 <= vector.dim() <= 1 + batch for vector in vectors):
        raise ValueError(
            f"each axis must be a vector or a count, got {[tuple(v.shape) for v in vectors]}"
        )
    members = max(len(vector) if vector.dim() == 2 else 1 for vector in vectors)
    cores = [vector.expand(members, -1)[:, None, :, None] for vector in vectors]
    return [
        Tensor._of(
            [c.clone() if k == n else torch.ones_like(c) for k, c in enumerate(cores)], None, batch
        )
        for n in range(len(cores))
    ]
