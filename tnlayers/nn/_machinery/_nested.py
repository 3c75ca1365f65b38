"""Nested tensors, for layers that treat each row of their input apart."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch


def on_rows(function: Callable[[torch.Tensor], torch.Tensor], x: Any, axes: int) -> torch.Tensor:
    """`function` of the rows of `x`, each of which has so many `axes`."""
    if x.layout is torch.jagged:
        longest = {"min_seqlen": x._maybe_min_seqlen, "max_seqlen": x._maybe_max_seqlen}
        return torch.nested.nested_tensor_from_jagged(
            function(x.values()), x.offsets(), x.lengths(), x._ragged_idx, **longest
        )
    parts = x.unbind()
    shapes = [part.shape[: part.dim() - axes] for part in parts]
    rows = torch.cat([part.reshape(-1, *part.shape[part.dim() - axes :]) for part in parts])
    results = function(rows).split([math.prod(shape) for shape in shapes])
    return torch.nested.as_nested_tensor(
        [own.reshape(*shape, own.shape[-1]) for own, shape in zip(results, shapes, strict=True)]
    )


def take_nested(cls: Any) -> None:
    """Have the `forward` that a class defines take them too."""
    if (forward := vars(cls).get("forward")) is None:
        return

    def nested_forward(self: Any, *args: Any, **kwargs: Any) -> Any:
        x = args[0] if args else kwargs.get("input")
        if isinstance(x, torch.Tensor) and x.is_nested and len(args) + len(kwargs) == 1:
            return on_rows(functools.partial(forward, self), x, axes=1)
        return forward(self, *args, **kwargs)

    # `torch.compile` limits the compilations of each code object, so every class gets its own.
    nested_forward.__code__ = nested_forward.__code__.replace(co_name=f"{cls.__name__}_forward")
    cls.forward = functools.wraps(forward)(nested_forward)
