"""From a user's model to the one that is worked on, to the result, and back to a dense one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from torch import nn

from tnlayers.compress._model._caller import CopyOnWrite
from tnlayers.compress._model._chains import narrowed_chain
from tnlayers.compress._model._composites import open_by_type, opened
from tnlayers.compress._model._discover import factor_ids, is_plain
from tnlayers.compress._model._layer import Layer
from tnlayers.compress._model._modules import (
    aliases,
    duplicate,
    install,
    part_at,
    put_in,
    take_flags,
)
from tnlayers.compress._model._registry import conv1d_types, restore
from tnlayers.compress._model._resize import narrowing_of, restored_width, set_narrowing
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._composite import Composite
from tnlayers.nn._hosted import Hosted
from tnlayers.nn._subset import InputSubset


def _views(model: nn.Module) -> dict[Any, Any]:
    views = {}
    for module in model.modules():
        # With `max_norm` or hooks, a layer may write to its weight.
        if is_plain(module) and getattr(module, "max_norm", None) is None:
            for own in module.parameters(recurse=False):
                if type(own) is nn.Parameter and not own.is_inference():
                    views[own] = nn.Parameter(own.detach(), False)
    return views


def light_copy(model: nn.Module) -> nn.Module:
    """A frozen copy in evaluation mode, whose parameters take no memory of their own."""
    result = duplicate(model, _views(model)).requires_grad_(False)
    with CopyOnWrite(result):  # A module may change its weights with its mode, to merge an adapter.
        result.eval()
    return result


def working_copy(model: nn.Module) -> nn.Module:
    """A light copy, in which attention's and recurrent layers' matrices are layers."""
    work = light_copy(model)
    open_by_type(work)
    return work


def _with_values(module: Any, subset: InputSubset) -> nn.Module:
    """A copy of a plain layer, with the weight and the bias that its stand-in was fitted to."""
    weight = subset._from_matrix(subset._approximation([subset.columns, subset.kept]))
    values = {"weight": weight.T if type(module) in conv1d_types() else weight, "bias": subset.bias}
    fitted = {
        old: nn.Parameter(values[name].detach().clone(), old.requires_grad)  # type: ignore[union-attr]
        for name, old in module.named_parameters()
    }
    return duplicate(module, fitted)


def _narrowed_modules(
    model: nn.Module, replacements: Mapping[Layer, FactorizedLayer]
) -> dict[str, nn.Module]:
    """By name, the plain modules that the stand-ins among `replacements` stand for."""
    subsets = {layer: own for layer, own in replacements.items() if isinstance(own, InputSubset)}
    by_name = {layer.name: subset for layer, subset in subsets.items()}

    def find(name: str) -> nn.Module:
        module = model.get_submodule(name)
        return _with_values(module, by_name[name]) if name in by_name else module

    modules: dict[str, nn.Module] = {}
    for layer, subset in subsets.items():
        if layer.chain is not None:
            modules |= narrowed_chain(find, layer, subset.kept)
    return modules


def changes_for(
    model: nn.Module, replacements: Mapping[Layer, FactorizedLayer]
) -> dict[Any, nn.Module]:
    """For each module of the user's `model` that is to go, the one that takes its place."""
    changes: dict[Any, nn.Module] = {}
    for name, module in _narrowed_modules(model, replacements).items():
        changes[model.get_submodule(name)] = module
    for layer, replacement in replacements.items():
        if isinstance(replacement, InputSubset):
            continue
        set_narrowing(replacement, narrowing_of(layer.module))
        path, _, name = layer.name.rpartition(".")
        parent = part_at(model, path)
        if layer.parent_recipe is not None and not isinstance(parent, Composite):
            if parent not in changes:
                changes[parent] = opened(parent, layer.parent_recipe, share=False)  # type: ignore[assignment]
                changes[parent].train(getattr(parent, "training", model.training))
            take_flags(replacement, changes[parent].get_submodule(name))
            put_in(changes[parent], {name: replacement})
        else:
            take_flags(replacement, parent.get_submodule(name))
            changes[parent.get_submodule(name)] = replacement
    return changes


def changed_copy(
    model: nn.Module, changes: Mapping[Any, nn.Module], is_light: bool = False
) -> nn.Module:
    """A deep copy of `model`, with the values of `changes` in place of its keys."""
    result = duplicate(model, {**(_views(model) if is_light else {}), **changes})
    install(result, {})
    return result


def change_in_place(model: nn.Module, changes: Mapping[Any, nn.Module]) -> None:
    """Make all of these changes or, if interrupted, none."""
    names: dict[Any, list[str]] = {own: [name] for name, own in model.named_parameters()}
    names |= aliases(model)
    before = {name: old for old in changes for name in names[old]}
    try:
        install(model, {name: changes[old] for name, old in before.items()})
    except BaseException:
        install(model, before)
        raise


def tnlayers_modules(model: nn.Module) -> dict[nn.Module, list[str]]:
    """The outermost modules that tnlayers put in or narrowed, with their names."""
    names = aliases(model)
    inside = {child for m in names if isinstance(m, Composite) for child in m.children()}

    def is_ours(module: nn.Module) -> bool:
        return isinstance(module, FactorizedLayer | Composite) or bool(narrowing_of(module))

    return {
        module: own for module, own in names.items() if is_ours(module) and module not in inside
    }


def dense_equivalents(modules: Iterable[Any]) -> dict[Any, nn.Module]:
    """The dense module equal to each of `modules`. Those that share factors share a weight."""
    dense: dict[Any, Any] = {}
    weights: dict[frozenset[int], nn.Parameter] = {}
    for module in modules:
        if isinstance(module, Composite):
            dense[module] = module.packed()
        else:
            plain = restore(module) if isinstance(module, FactorizedLayer) else module
            dense[module] = restored_width(set_narrowing(plain, narrowing_of(module)))
        layer = module.inner if isinstance(module, Hosted) else module
        if getattr(layer, "_is_tied", False):
            factors = factor_ids(layer)
            dense[module].weight = weights.setdefault(factors, dense[module].weight)
    return dense
