"""`factorize`: fresh factorized layers in place of dense ones, to be trained from scratch."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import torch
from torch import nn

from tnlayers.compress import _report
from tnlayers.compress._budget import make_budget, parse_budgets
from tnlayers.compress._discover import Unit, find_units
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._modules import duplicate, install, take_flags
from tnlayers.compress._options import Option, ladder
from tnlayers.compress._plan import require_candidates
from tnlayers.compress._registry import formats_of
from tnlayers.compress._select import select
from tnlayers.core._kernels import working
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._ranks import size

_M = TypeVar("_M", bound=nn.Module)
_Patterns = str | type | Iterable[str | type] | None


def factorize(
    model: _M,
    format: _Patterns = None,
    *,
    rank: Any = None,
    keep_params: float | None = None,
    include: _Patterns = None,
    exclude: _Patterns = None,
    overrides: Mapping[Any, Any] | None = None,
    inplace: bool = False,
) -> _M:
    """Replace a model's layers by freshly initialised factorized ones. Their weights are lost.

    Each new layer starts with the bias, and with weights of the variance, of the one it replaces,
    so the model's own initialisation scheme carries over. For a trained model, use
    `compress_model`.

    >>> model = nn.Sequential(nn.Linear(784, 512), nn.ReLU(), nn.Linear(512, 10))
    >>> type(factorize(model, "tt", rank=8)[0]).__name__
    'TTLinear'

    Args:
        model: any module. It may be on the meta device, where no dense weight is ever allocated.
        format: "tt", "cp", "tucker", "tr" or "lowrank"; or several, of which each layer takes the
            first that exists for it. By default, CP for convolutions and TT for the rest.
        rank: the rank of every layer. One that it would not make smaller stays dense.
        keep_params: in place of `rank`, the fraction of the whole model's parameters that is kept.
            All layers then shrink by about the same factor.
        include, exclude, overrides: as for `compress_model`.
        inplace: replace the layers in `model` itself.

    Raises:
        CompressionError: and `model` is as it was. `BudgetError` is a kind of it.
    """
    if not isinstance(model, nn.Module):
        raise CompressionError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    if (rank is None) == (keep_params is None) and (rank is not None or not overrides):
        raise CompressionError("give either rank= or keep_params=, to say how small the layers get")
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise CompressionError("the model has lazy layers, whose sizes are unknown; run it once")
    units = find_units(model)
    require_candidates(units)
    select(model, units, include, exclude, format, overrides)
    free = [unit for unit in units if unit.reason is None and unit.forced is None]
    classes = {unit: _class_for(unit, format is None) for unit in free}
    blanks = {unit: unit.forced for unit in units if unit.forced and unit.reason is None}
    if keep_params is not None:
        blanks |= _within(model, units, classes, parse_budgets(keep_params, None)["params"])
    elif rank is not None:
        blanks |= _at_rank(classes, rank)
    for unit in units:
        if unit not in blanks:
            unit.leave("it would not get smaller")
    require_candidates(units)

    layers = {unit: _fresh(unit, blank) for unit, blank in blanks.items()}
    result = model if inplace else duplicate(model, {u.module: new for u, new in layers.items()})
    install(result, {name: layer for unit, layer in layers.items() for name in unit.names})
    vars(result).pop(_report.ATTRIBUTE, None)
    return result  # type: ignore[return-value]


def _class_for(unit: Unit, by_default: bool) -> type[FactorizedLayer]:
    if not by_default:
        return unit.formats[0].layer
    kernel = getattr(unit.dense, "kernel_size", None)
    name = "tt" if kernel is None else "cp" if max(kernel) > 1 else "lowrank"
    return next(entry.layer for entry in formats_of(unit.dense) if entry.name == name)


def _at_rank(classes: Mapping[Unit, type[FactorizedLayer]], rank: Any) -> dict[Unit, Any]:
    blanks = {}
    for unit, cls in classes.items():
        try:
            blank = cls._blank(unit.dense, rank)
        except (TypeError, ValueError) as error:
            raise CompressionError(f"{unit.name!r}, as a {cls.__name__}: {error}") from error
        if size(blank) < size(unit.module):
            blanks[unit] = blank
    return blanks


def _within(
    model: nn.Module, units: list[Unit], classes: Mapping[Unit, type[FactorizedLayer]], keep: float
) -> dict[Unit, Any]:
    """From rank 1, raise the layer that would keep the least of its size, while there is room."""
    options = {u: [*ladder(u, cls), Option.of(u, None)] for u, cls in classes.items()}
    budget = make_budget("params", keep, size(model), units, options)
    order, steps = list(options), dict.fromkeys(options, 0)
    left = budget.room - budget.spent(own[0] for own in options.values())

    def share(unit: Unit) -> float:
        own = options[unit]
        return (
            own[steps[unit] + 1].params / own[-1].params if steps[unit] + 1 < len(own) else math.inf
        )

    waiting = [(share(unit), k) for k, unit in enumerate(order)]
    heapq.heapify(waiting)
    while waiting and waiting[0][0] < math.inf:
        k = heapq.heappop(waiting)[1]
        now, following = options[order[k]][steps[order[k]] :][:2]
        if following.params - now.params <= left:
            left, steps[order[k]] = left - following.params + now.params, steps[order[k]] + 1
            heapq.heappush(waiting, (share(order[k]), k))
    return {u: blank for u, own in options.items() if (blank := own[steps[u]].blank) is not None}


@torch.no_grad()
def _fresh(unit: Unit, blank: FactorizedLayer) -> FactorizedLayer:
    dense, weight = unit.dense, unit.dense.weight
    layer = type(blank)(
        **blank._arguments(blank), device=weight.device, dtype=weight.dtype, **blank._options()
    )
    if not weight.is_meta:
        variance = float(torch.linalg.vector_norm(working(weight)).square()) / weight.numel()
        if not math.isfinite(variance):
            raise CompressionError(f"{unit.name!r} holds NaN or infinite values; initialise it")
        if variance:
            layer._randomize(variance)
        else:
            # With all of its factors at zero, a layer would never get a gradient.
            layer._factors()[-1].zero_()
        if getattr(dense, "bias", None) is not None:
            assert layer.bias is not None
            layer.bias.copy_(dense.bias)
    layer._replaces = type(unit.module).__name__
    take_flags(layer, unit.module)
    return layer
