"""`factorize`: fresh factorized layers in place of dense ones, to be trained from scratch."""

from __future__ import annotations

import heapq
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import nn

from tnlayers.compress._analysis import (
    Layer,
    Patterns,
    Selection,
    find_layers,
    listed,
    require_replaceable,
    select_layers,
)
from tnlayers.compress._edits import Replace, replay
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._methods import Choice, Offers, choices_in, forced_choice, template_of
from tnlayers.compress._modules import (
    Format,
    formats_of,
    method_named,
    parameter_count,
    require_module,
)
from tnlayers.compress._report import set_report
from tnlayers.compress._search import Plan, make_budget, parse_budgets
from tnlayers.core._kernels import working
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._compression import Template, note_replaced_type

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
    selection = Selection(include, exclude, format, overrides)
    layers, allowed = select_layers(model, find_layers(model), selection)
    if any(map(method_named, listed(format))) or any(
        own.override and own.methods for own in allowed.values()
    ):
        raise CompressionError(
            "'narrow' chooses among trained units, so it is for compress_model; to train a "
            "narrower model from scratch, build it so"
        )
    free, plan = dict[Layer, Format](), Plan()
    for layer in (layer for layer in layers if layer.reason is None):
        formats, _, override = allowed[layer.name]
        if override is not None and isinstance(override.how, Format):
            plan[layer] = forced_choice(layer, override.how, override.rank)
        else:
            free[layer] = _usual_format(layer) if format is None else formats[0]
    if keep_params is not None:
        plan |= _within(model, layers, free, plan, parse_budgets(keep_params, None)["params"])
    elif rank is not None:
        plan |= _at_rank(free, rank)
    if not plan:
        require_replaceable([layer.left_dense("it would not get smaller") for layer in layers])

    edits = [Replace(layer.name, _fresh(layer, template_of(own))) for layer, own in plan.items()]
    changes = replay(model, edits)
    if inplace:
        changes.in_place(model)
    result = model if inplace else changes.on_copy(model)
    set_report(result, None)
    return result  # type: ignore[return-value]


def _usual_format(layer: Layer) -> Format:
    kernel = getattr(layer.dense, "kernel_size", None)
    name = "tt" if kernel is None else "cp" if max(kernel) > 1 else "lowrank"
    formats = formats_of(layer.dense)  # A table with sparse gradients has only one.
    return next((entry for entry in formats if entry.name == name), formats[0])


def _at_rank(formats: Mapping[Layer, Format], rank: Any) -> Plan:
    plan = {}
    for layer, entry in formats.items():
        try:
            plan[layer] = forced_choice(layer, entry, rank)
        except (TypeError, ValueError) as error:
            raise CompressionError(
                f"{layer.name!r}, as a {entry.layer.__name__}: {error}"
            ) from error
    return {
        layer: own for layer, own in plan.items() if own.cost.params < parameter_count(layer.module)
    }


def _within(
    model: nn.Module,
    layers: list[Layer],
    formats: Mapping[Layer, Format],
    forced: Plan,
    keep: float,
) -> Plan:
    """From rank 1, raise the layer that would keep the least of its size, while there is room."""
    total, dense = parameter_count(model), {layer: Choice.unchanged(layer) for layer in layers}
    choices = {own: [*choices_in(own, entry, total), dense[own]] for own, entry in formats.items()}
    budget = make_budget("params", keep, total, Offers(layers, choices, forced), dense, model)
    plan = {layer: own[0] for layer, own in choices.items()}
    left = budget.room - budget.spent(plan)
    steps = [
        [(larger.cost.params / own[-1].cost.params, layer, larger) for larger in own[1:]]
        for layer, own in choices.items()
    ]
    full: set[Layer] = set()
    for _, layer, larger in heapq.merge(*steps, key=lambda step: step[0]):
        growth = larger.cost.params - plan[layer].cost.params
        if layer in full or growth > left:
            full.add(layer)
        else:
            plan[layer], left = larger, left - growth
    return {layer: own for layer, own in plan.items() if own.form is not None}


@torch.no_grad()
def _fresh(layer: Layer, template: Template) -> FactorizedLayer:
    weight, variance = layer.dense.weight, None
    if not weight.is_meta:
        variance = float(torch.linalg.vector_norm(working(weight)).square()) / weight.numel()
        if not math.isfinite(variance):
            raise CompressionError(f"{layer.name!r} holds NaN or infinite values; initialise it")
    fresh = template.random(layer.dense, variance)
    note_replaced_type(fresh, type(layer.module).__name__)
    return fresh
