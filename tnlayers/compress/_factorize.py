"""`factorize`: fresh factorized layers in place of dense ones, to be trained from scratch."""

from __future__ import annotations

import heapq
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._model import (
    Layer,
    Patterns,
    Selection,
    change_in_place,
    changed_copy,
    find_layers,
    formats_of,
    is_narrow,
    listed,
    narrowing_of,
    require_module,
    require_replaceable,
    select_layers,
    set_narrowing,
    take_flags,
)
from tnlayers.compress._ranks import Candidate, candidates_in, make_budget, parse_budgets
from tnlayers.compress._report import set_report
from tnlayers.core._kernels import working
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._ranks import size

_M = TypeVar("_M", bound=nn.Module)


def factorize(
    model: _M,
    format: Patterns = None,
    *,
    rank: Any = None,
    keep_params: float | None = None,
    include: Patterns = None,
    exclude: Patterns = None,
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
        format: "tt", "cp", "tucker", "tr", "lowrank" or "skeleton"; or several, of which each
            layer takes the first that exists for it. By default, CP for convolutions and TT for
            the rest.
        rank: the rank of every layer. One that it would not make smaller stays dense.
        keep_params: in place of `rank`, the fraction of the whole model's parameters that is kept.
            All layers then shrink by about the same factor.
        include, exclude, overrides: as for `compress_model`.
        inplace: replace the layers in `model` itself.

    Raises:
        CompressionError: and `model` is as it was. `BudgetError` is a kind of it.
    """
    require_module(model)
    if (rank is None) == (keep_params is None) and (rank is not None or not overrides):
        raise CompressionError("give either rank= or keep_params=, to say how small the layers get")
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise CompressionError("the model has lazy layers, whose sizes are unknown; run it once")
    layers = select_layers(
        model, find_layers(model), Selection(include, exclude, format, overrides)
    )
    if any(map(is_narrow, listed(format))) or any(layer.forced_width for layer in layers):
        raise CompressionError(
            "'narrow' chooses among trained units, so it is for compress_model; to train a "
            "narrower model from scratch, build it so"
        )
    free = [layer for layer in layers if layer.reason is None and layer.forced is None]
    classes = {layer: _class_for(layer, format is None) for layer in free}
    templates = {layer: layer.forced for layer in layers if layer.forced is not None}
    if keep_params is not None:
        templates |= _within(model, layers, classes, parse_budgets(keep_params, None)["params"])
    elif rank is not None:
        templates |= _at_rank(classes, rank)
    if not templates:
        require_replaceable([layer.left_dense("it would not get smaller") for layer in layers])

    changes = {layer.module: _fresh(layer, template) for layer, template in templates.items()}
    if inplace:
        change_in_place(model, changes)
    result = model if inplace else changed_copy(model, changes)
    set_report(result, None)
    return result  # type: ignore[return-value]


def _class_for(layer: Layer, by_default: bool) -> type[FactorizedLayer]:
    if not by_default:
        return layer.formats[0].layer
    kernel = getattr(layer.dense, "kernel_size", None)
    name = "tt" if kernel is None else "cp" if max(kernel) > 1 else "lowrank"
    return next(entry.layer for entry in formats_of(layer.dense) if entry.name == name)


def _at_rank(classes: Mapping[Layer, type[FactorizedLayer]], rank: Any) -> dict[Layer, Any]:
    templates = {}
    for layer, cls in classes.items():
        try:
            template = cls._template(layer.dense, rank)
        except (TypeError, ValueError) as error:
            raise CompressionError(f"{layer.name!r}, as a {cls.__name__}: {error}") from error
        if size(template) < size(layer.module):
            templates[layer] = template
    return templates


def _within(
    model: nn.Module,
    layers: list[Layer],
    classes: Mapping[Layer, type[FactorizedLayer]],
    keep: float,
) -> dict[Layer, Any]:
    """From rank 1, raise the layer that would keep the least of its size, while there is room."""
    candidates = {
        layer: [*candidates_in(layer, cls, size(model)), Candidate.of(layer, None)]
        for layer, cls in classes.items()
    }
    budget = make_budget("params", keep, size(model), layers, candidates)
    choice = {layer: own[0] for layer, own in candidates.items()}
    left = budget.room - budget.spent(choice.values())
    steps = [
        [(larger.params / own[-1].params, layer, larger) for larger in own[1:]]
        for layer, own in candidates.items()
    ]
    full: set[Layer] = set()
    for _, layer, larger in heapq.merge(*steps, key=lambda step: step[0]):
        growth = larger.params - choice[layer].params
        if layer in full or growth > left:
            full.add(layer)
        else:
            choice[layer], left = larger, left - growth
    return {layer: own.template for layer, own in choice.items() if own.template is not None}


@torch.no_grad()
def _fresh(layer: Layer, template: FactorizedLayer) -> FactorizedLayer:
    weight = layer.dense.weight
    fresh = template._initialised_like(weight)
    if not weight.is_meta:
        variance = float(torch.linalg.vector_norm(working(weight)).square()) / weight.numel()
        if not math.isfinite(variance):
            raise CompressionError(f"{layer.name!r} holds NaN or infinite values; initialise it")
        if variance:
            fresh._randomize(variance)
        else:
            # With all of its factors at zero, a layer would never get a gradient.
            fresh._vanish()
        if (bias := getattr(fresh, "bias", None)) is not None:
            bias.copy_(layer.dense.bias)
    fresh._replaces = type(layer.module).__name__
    take_flags(fresh, layer.module)
    set_narrowing(fresh, narrowing_of(layer.module))
    return fresh
