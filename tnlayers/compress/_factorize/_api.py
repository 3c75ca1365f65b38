"""The function `factorize`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import nn

from tnlayers.compress._analysis import (
    NO_FORMAT,
    Layer,
    Patterns,
    Selection,
    find_layers,
    join_ties,
    listed,
    require_replaceable,
    select_layers,
)
from tnlayers.compress._edits import Replace, replay
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._factorize._sizes import Arithmetic, Shapes, at_rank, within
from tnlayers.compress._methods import Choice, forced_choice, template_of
from tnlayers.compress._modules import Format, formats_of, method_named, require_module
from tnlayers.compress._report import set_report
from tnlayers.compress._search import Plan, parse_budgets
from tnlayers.core._kernels import working
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._compression import Template, note_replaced_type
from tnlayers.nn._fresh import checked_std

_M = TypeVar("_M", bound=nn.Module)
_TIEABLE = ("lowrank", "skeleton")


def factorize(
    model: _M,
    format: Patterns = None,
    *,
    rank: Any = None,
    keep_params: float | None = None,
    keep_macs: float | None = None,
    example_inputs: Any = None,
    shapes: Mapping[int, Sequence[int]] | None = None,
    init_std: float | None = None,
    tied: bool | None = None,
    include: Patterns = None,
    exclude: Patterns = None,
    overrides: Mapping[Any, Any] | None = None,
    inplace: bool = False,
) -> _M:
    """Replace a model's layers by freshly initialised factorized ones. Their weights are lost.

    Each new layer starts with the bias, and with weights of the variance, of the one it replaces,
    so the model's own initialisation scheme carries over. For a trained model, use
    `compress_model`. A warning names the layers that take more MACs than they did.

    >>> model = nn.Sequential(nn.Linear(784, 512), nn.ReLU(), nn.Linear(512, 10))
    >>> type(factorize(model, "monarch", keep_macs=0.25)[0]).__name__
    'MonarchLinear'

    Args:
        model: any module. It may be on the meta device, where no dense weight is ever allocated.
        format: "tt", "monarch", "cp", "tucker", "tr", "lowrank" or "skeleton"; or several, of which
            each layer takes the first that exists for it. By default, CP for convolutions and TT
            for the rest.
        rank: the rank of every layer. One that it would not make smaller stays dense.
        keep_params, keep_macs: in place of `rank`, the fraction of the whole model's parameters, or
            of its MACs, that is kept. All layers then shrink by about the same factor.
        example_inputs: a batch on which MACs are counted. Without it, every layer counts as if it
            got one row, or one pixel.
        shapes: the modes into which a number of features is split, as in `{784: (4, 7, 4, 7)}`.
        init_std: the standard deviation of the new weights, now and at any `reset_parameters`.
        tied: whether layers that share a weight, as a table and a head do, are replaced too. They
            then share two low-rank factors. By default they are if nothing else will do.
        include, exclude, overrides: as for `compress_model`.
        inplace: replace the layers in `model` itself.

    Raises:
        CompressionError: and `model` is as it was. `BudgetError` is a kind of it.
    """
    require_module(model)
    has_budget = keep_params is not None or keep_macs is not None
    if (rank is not None) == has_budget and (has_budget or not overrides):
        raise CompressionError(
            "give either rank= or keep_params= (or keep_macs=), to say how small the layers get"
        )
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise CompressionError("the model has lazy layers, whose sizes are unknown; run it once")
    try:
        init_std = None if init_std is None else checked_std(init_std)
    except ValueError as error:
        raise CompressionError(str(error)) from None
    keeps = parse_budgets(keep_params, keep_macs) if has_budget else {}
    selection, layers = Selection(include, exclude, format, overrides), find_layers(model)
    arithmetic = Arithmetic(model, layers, example_inputs)

    def planned(layers: list[Layer]) -> Plan:
        return _plan(model, layers, selection, rank, keeps, Shapes(shapes), arithmetic)

    try:
        plan = planned(_with_ties(model, layers) if tied else layers)
    except CompressionError:
        if tied is not None or (with_ties := _with_ties(model, layers)) == layers:
            raise
        plan = planned(with_ties)
    _warn_of_arithmetic(plan, arithmetic)

    new = (pair for layer, own in plan.items() for pair in _fresh(layer, own, init_std).items())
    changes = replay(model, [Replace(name, module) for name, module in new])
    if inplace:
        changes.in_place(model)
    result = model if inplace else changes.on_copy(model)
    set_report(result, None)
    return result  # type: ignore[return-value]


def _with_ties(model: nn.Module, layers: list[Layer]) -> list[Layer]:
    """The layers, of which those that can stay tied have no reason to stay dense."""
    return [
        free if free.shared_weights is not None and not free.is_factorized else layer
        for layer, free in zip(layers, find_layers(model, trained=True), strict=True)
    ]


def _plan(
    model: nn.Module,
    layers: list[Layer],
    selection: Selection,
    rank: Any,
    keeps: Mapping[str, float],
    shapes: Shapes,
    arithmetic: Arithmetic,
) -> Plan:
    chosen, allowed = select_layers(model, layers, selection)
    if any(map(method_named, listed(selection.formats))) or any(
        own.override and own.methods for own in allowed.values()
    ):
        raise CompressionError(
            "'narrow' chooses among trained units, so it is for compress_model; to train a "
            "narrower model from scratch, build it so"
        )
    # Tied layers have formats of their own, whatever the others get.
    layers = join_ties(
        [
            old if new.reason == NO_FORMAT and new.shared_weights is not None else new
            for old, new in zip(layers, chosen, strict=True)
        ]
    )
    free, plan = dict[Layer, Format](), Plan()
    for layer in (layer for layer in layers if layer.reason is None):
        formats, _, override = allowed[layer.name]
        if override is not None and isinstance(override.how, Format):
            if layer.tied and override.how.name not in _TIEABLE:
                raise CompressionError(
                    f"{layer.name!r} is tied to {layer.tied[0].name!r}, so its format is "
                    f"'lowrank' or 'skeleton'; overrides gives it {override.how.name!r}"
                )
            modes = shapes.of(layer, override.how)
            plan[layer] = forced_choice(layer, override.how, override.rank, **modes)
        elif layer.tied:
            asked = () if selection.formats is None else formats
            free[layer] = next(e for e in (*asked, *formats_of(layer.dense)) if e.name in _TIEABLE)
        else:
            free[layer] = _usual_format(layer) if selection.formats is None else formats[0]
    if keeps:
        plan |= within(model, layers, free, plan, keeps, shapes, arithmetic)
    elif rank is not None:
        plan |= at_rank(free, rank, shapes)
    shapes.require_used()
    if not plan:
        require_replaceable([layer.left_dense("it would not get smaller") for layer in layers])
    for layer in layers:
        if layer.reason == NO_FORMAT and getattr(layer.dense, "sparse", False):
            warnings.warn(
                f"{layer.name!r} stays dense: with sparse=True its only format is 'lowrank'. Add "
                "that to the formats, or set sparse=False",
                stacklevel=4,
            )
    return plan


def _usual_format(layer: Layer) -> Format:
    kernel = getattr(layer.dense, "kernel_size", None)
    name = "tt" if kernel is None else "cp" if max(kernel) > 1 else "lowrank"
    formats = formats_of(layer.dense)  # A table with sparse gradients has only one.
    return next((entry for entry in formats if entry.name == name), formats[0])


def _warn_of_arithmetic(plan: Plan, arithmetic: Arithmetic) -> None:
    whole = {layer: arithmetic.dense(layer) for layer in plan}
    ratios = {own: arithmetic.of(own, plan[own]) / macs for own, macs in whole.items() if macs}
    if dear := [layer for layer, ratio in ratios.items() if ratio > 1]:
        worst = max(dear, key=ratios.__getitem__)
        others = f", and {len(dear) - 1} more take more than theirs" * (len(dear) > 1)
        warnings.warn(
            f"{worst.name!r} takes {ratios[worst]:.2f} times the MACs of the dense layer{others}: "
            "that saves memory, and not time. To save both, give keep_macs=, a lower rank, or the "
            "format 'monarch'",
            stacklevel=3,
        )


@torch.no_grad()
def _fresh(layer: Layer, choice: Choice, init_std: float | None) -> dict[str, FactorizedLayer]:
    weight, variance = layer.dense.weight, None if init_std is None else init_std**2
    if variance is None and not weight.is_meta:
        variance = float(torch.linalg.vector_norm(working(weight)).square()) / weight.numel()
        if not math.isfinite(variance):
            raise CompressionError(f"{layer.name!r} holds NaN or infinite values; initialise it")
    made = {layer: template_of(choice).random(layer.dense, variance)}
    for other in layer.tied:
        entry = next(own for own in formats_of(other.dense) if own.name == choice.format)
        template = Template.of(entry.layer, other.dense, made[layer].rank)
        made[other] = template.sharing(other.dense, made[layer])
    for old, new in made.items():
        note_replaced_type(new, type(old.module).__name__)
        if init_std is not None:
            new.init_std = init_std
    return {old.name: new for old, new in made.items()}
