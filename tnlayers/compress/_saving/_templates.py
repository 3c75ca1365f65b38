"""From saved descriptions to templates, checked against the model that gets them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from torch import nn

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._model import (
    COMPOSITES,
    aliases,
    as_standard,
    dense_equivalents,
    layer_classes,
    named_tensors,
    narrowing_of,
    opened,
    part_at,
    put_in,
    resized_template,
    set_narrowing,
    take_flags,
    tie,
    tnlayers_modules,
    width_of,
)
from tnlayers.compress._saving._limits import require_sane_layer
from tnlayers.compress._saving._manifest import PLAIN, describe_layers
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._composite import Composite
from tnlayers.nn._hosted import Hosted


class WrongModelError(CompressionError):
    """The model is not the one that was saved."""


def _module(model: nn.Module, name: str) -> Any:
    try:
        return part_at(model, name)
    except AttributeError:
        raise WrongModelError(f"it has no module {name!r}") from None


def _check_place(module: nn.Module, name: str, layer: FactorizedLayer) -> None:
    standard = (as_standard(module) or module) if isinstance(module, nn.Module) else module
    kind = standard.dense_type if isinstance(standard, FactorizedLayer) else type(standard)
    if kind is not layer.dense_type:
        raise WrongModelError(
            f"its {name!r} is a {type(module).__name__}, not a {layer.dense_type.__name__}"
        )
    found = layer._arguments(standard)
    for key, value in layer._arguments(layer).items():
        if found[key] != value:
            raise WrongModelError(f"its {name!r} has {key}={found[key]}, and the saved one {value}")


def _composite(original: Any, name: str, entry: Mapping[str, Any]) -> Composite:
    composite = opened(original, entry, share=True)
    if composite is None:
        raise WrongModelError(
            f"its {name!r} is a {type(original).__name__}, and cannot become a {entry['class']}"
        )
    return composite


def _layer(name: str, entry: Mapping[str, Any]) -> FactorizedLayer:
    cls = layer_classes().get(entry["class"])
    if cls is None:
        raise CompressionError(
            f"layer {name!r} has the class {entry['class']!r}, which is not a tnlayers layer; "
            "for a format of your own, call register_format first. Else the folder is damaged, or "
            "needs a newer tnlayers"
        )
    require_sane_layer(name, entry["arguments"])
    layer: Any = cls(**entry["arguments"], device="meta")
    layer._replaces = entry["replaces"]
    if entry.get("deferred"):
        layer._defer()
    if entry.get("padding_in_factors"):
        layer.padding_row = None
    return layer


def _resized_place(model: nn.Module, name: str, entry: Mapping[str, Any]) -> nn.Module:
    """The model's module of this name, at the sizes that it was narrowed to."""
    module, saved = _module(model, name), entry.get("narrowed")
    if not saved:
        return module
    if isinstance(module, FactorizedLayer) or narrowing_of(module):
        module = dense_equivalents([module])[module]
    for side, note in saved.items():
        found = width_of(module, side) if named_tensors(module) else 0
        if found != note["original"] or not 0 < note["size"] <= found:
            raise WrongModelError(
                f"its {name!r} has {found} {side}, and the saved one had {note['original']}"
            )
    return resized_template(module, {side: note["size"] for side, note in saved.items()})


def _noted(module: nn.Module, entry: Mapping[str, Any]) -> nn.Module:
    saved = entry.get("narrowed", {}).items()
    notes = {side: {key: int(note[key]) for key in ("original", "parts")} for side, note in saved}
    return set_narrowing(module, notes)


def tie_layers(saved: Mapping[str, Any], layers: Mapping[str, nn.Module]) -> None:
    named = {
        name: own
        for prefix, outer in layers.items()
        for name, own in outer.named_modules(prefix=prefix)
    }
    for name, entry in saved.items():
        if "tied_to" in entry and name in named:
            tie(named[name], named[entry["tied_to"]])


def build_templates(saved: Mapping[str, Any], model: nn.Module | None) -> dict[str, nn.Module]:
    """The outermost of the saved modules, by name."""
    built: dict[str, nn.Module] = {}
    for first, entry in saved.items():
        names = (first, *entry["aliases"])
        if entry["class"] in COMPOSITES and model is not None:
            built |= dict.fromkeys(names, _composite(_module(model, first), first, entry))
            continue
        if entry["class"] == PLAIN and model is not None:
            built |= dict.fromkeys(names, _noted(_resized_place(model, first, entry), entry))
            continue
        layer: Any = _noted(_layer(first, entry), entry)
        for name in names:
            path, _, child = name.rpartition(".")
            if isinstance(built.get(path), Composite):
                _check_place(_module(built[path], child), name, layer)
                put_in(built[path], {child: layer})
                continue
            built[name] = layer
            if model is not None:
                _check_place(_resized_place(model, name, entry), name, layer)
    tie_layers(saved, built)
    return built


def layers_to_match(
    model: nn.Module, described: Mapping[str, Any], anew: Collection[str] = ()
) -> dict[str, nn.Module]:
    """The modules, with no values yet, that give `model` the result of `describe_layers`.

    A layer that has that structure already stays, unless `anew` names it.
    """
    templates = build_templates(described, model)
    names: dict[Any, list[str]] = {
        own: [name] for name, own in model.named_parameters() if name in templates
    }
    names |= aliases(model)
    gone = [module for module, own in tnlayers_modules(model).items() if own[0] not in templates]
    changes = dense_equivalents(module for module in gone if describe_layers(module))
    for current, (name, *_) in names.items():
        template = templates.get(name)
        if template is None:
            continue
        if isinstance(current, nn.Parameter):
            changes[current] = template.to(current.dtype).to_empty(device=current.device)
            template.requires_grad_(current.requires_grad)
        elif name in anew or describe_layers(template) != describe_layers(current):
            like = next(iter(named_tensors(current).values()))
            # A host's own buffers may be in no file, so they keep their values.
            fresh = template.inner if isinstance(template, Hosted) else template
            fresh.to(like.dtype).to_empty(device=like.device)
            changes[current] = template
            take_flags(template, current)
    named = {name: new for current, new in changes.items() for name in names[current]}
    tie_layers(described, {name: new for name, new in named.items() if name in templates})
    return named
