"""Undoing edits. Each leaves on its module what that takes, so none has to be kept."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from itertools import chain
from typing import Any

from torch import nn

from tnlayers.compress._edits._records import SetAttribute, original_attributes
from tnlayers.compress._edits._replay import Changes, under_all_names
from tnlayers.compress._edits._resize import narrowing_of, restored_width, set_narrowing
from tnlayers.compress._modules import aliases, duplicate, factor_ids, is_layer, restore
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._composite import Composite
from tnlayers.nn._compression import is_tied
from tnlayers.nn._hosted import Hosted
from tnlayers.nn._removed import RemovedBranch


def _is_edited(module: nn.Module) -> bool:
    is_ours = isinstance(module, FactorizedLayer | Composite | RemovedBranch)
    return is_ours or bool(narrowing_of(module))


def tnlayers_modules(model: nn.Module) -> dict[nn.Module, list[str]]:
    """The outermost modules that tnlayers put in or narrowed, with their names."""
    names = aliases(model)
    inside = {child for m in names if isinstance(m, Composite) for child in m.children()}
    return {m: own for m, own in names.items() if _is_edited(m) and m not in inside}


def _dense_equivalents(modules: Iterable[Any], model: nn.Module) -> dict[Any, nn.Module]:
    """The dense module equal to each of `modules`. Those that share factors share a weight."""
    dense: dict[Any, Any] = {}
    weights: dict[frozenset[int], nn.Parameter] = {}
    for module in modules:
        if isinstance(module, Composite):
            dense[module] = module.packed()
        elif isinstance(module, RemovedBranch):
            dense[module] = module.restored(next(chain(module.parameters(), model.parameters())))
        else:
            plain = restore(module) if isinstance(module, FactorizedLayer) else module
            dense[module] = restored_width(set_narrowing(plain, narrowing_of(module)))
        layer = module.inner if isinstance(module, Hosted) else module
        if is_tied(layer):
            factors = factor_ids(layer)
            dense[module].weight = weights.setdefault(factors, dense[module].weight)
    return dense


def undoing(model: nn.Module, modules: Collection[nn.Module] | None = None) -> Changes:
    """The changes that give these modules, by default all, their dense form and original shapes.

    A dense layer among the given ones only gets parameters of its own.
    """
    names = aliases(model)
    if modules is None:
        modules = {*tnlayers_modules(model), *filter(original_attributes, names)}
    chosen = [own for own in names if own in modules]
    dense = _dense_equivalents(filter(_is_edited, chosen), model)
    dense |= {own: duplicate(own) for own in chosen if own not in dense and is_layer(own)}
    attributes = [
        SetAttribute(names[module][0], key, value)
        for module in chosen
        for key, value in original_attributes(module).items()
    ]
    return Changes(under_all_names(model, dense), attributes)
