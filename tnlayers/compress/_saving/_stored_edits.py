"""A model's edits as plain data, and back. There is one record for each module that was edited."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from torch import nn

from tnlayers.compress._edits import (
    COMPOSITES,
    Changes,
    Edit,
    Open,
    Remove,
    Replace,
    Resize,
    SetAttribute,
    narrowing_of,
    original_attributes,
    part_to_edit,
    replay,
    set_narrowing,
    take_flags,
    tnlayers_modules,
    undoing,
    width_of,
)
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._modules import aliases, factor_ids, layer_classes, named_tensors, part_at
from tnlayers.compress._saving._limits import require_sane_layer
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._composite import Composite
from tnlayers.nn._compression import (
    dense_arguments,
    is_tied,
    layer_from_record,
    layer_record,
    recipe_of,
    tie,
)
from tnlayers.nn._hosted import Hosted
from tnlayers.nn._removed import RemovedBranch

_PLAIN = "Plain"  # The module still has the model's own class.
_REMOVED = "RemovedBranch"


def _width(module: nn.Module, side: str) -> int:
    if isinstance(module, FactorizedLayer):
        module = module.dense_type(**dense_arguments(module), device="meta")
    return width_of(module, side)


def describe_layers(model: nn.Module) -> dict[str, Any]:
    """The record of each edited module, by its first name. Its values are not in it."""
    described: dict[str, Any] = {}
    holders: dict[frozenset[int], str] = {}
    for module, (name, *others) in aliases(model).items():
        record: dict[str, Any] = {}
        if isinstance(module, Composite):
            record = recipe_of(module)
        elif isinstance(module, RemovedBranch):
            record = {"class": _REMOVED, "settings": module.settings()}
        elif isinstance(module, FactorizedLayer) and type(module) in layer_classes().values():
            record = layer_record(module)
            if (holder := holders.setdefault(factor_ids(module), name)) != name and is_tied(module):
                record["tied_to"] = holder
        for side, note in narrowing_of(module).items():
            record.setdefault("narrowed", {})[side] = note | {"size": _width(module, side)}
        for key in original_attributes(module):
            record.setdefault("attributes", {})[key] = getattr(module, key)
        if record:
            described[name] = {"class": _PLAIN} | record | {"aliases": others}
    return described


def stored_layer(name: str, record: Mapping[str, Any]) -> FactorizedLayer:
    """The factorized layer of a record, on the meta device."""
    cls = layer_classes().get(record["class"])
    if cls is None:
        raise CompressionError(
            f"layer {name!r} has the class {record['class']!r}, which is not a tnlayers layer; "
            "for a format of your own, call register_format first. Else the folder is damaged, or "
            "needs a newer tnlayers"
        )
    require_sane_layer(name, record["arguments"])
    layer, saved = layer_from_record(cls, record), record.get("narrowed", {}).items()
    notes = {side: {key: int(note[key]) for key in ("original", "parts")} for side, note in saved}
    set_narrowing(layer, notes)
    return layer


def _edits(name: str, record: Mapping[str, Any]) -> Iterator[Edit]:
    for side, note in record.get("narrowed", {}).items():
        yield Resize(name, side, note["original"], note["size"], int(note["parts"]))
    if record["class"] in COMPOSITES:
        yield Open(name, record, shares=True)
    elif record["class"] == _REMOVED:
        yield Remove(name, **record["settings"], bias=None)
    elif record["class"] != _PLAIN:
        yield Replace(name, stored_layer(name, record))
    for key, value in record.get("attributes", {}).items():
        yield SetAttribute(name, key, value)


def _tie_layers(described: Mapping[str, Any], modules: Mapping[str, nn.Module]) -> None:
    named = {
        name: own
        for prefix, outer in modules.items()
        for name, own in outer.named_modules(prefix=prefix)
    }
    for name, record in described.items():
        if "tied_to" in record and name in named:
            tie(named[name], named[record["tied_to"]])


def stored_changes(model: nn.Module, described: Mapping[str, Any]) -> Changes:
    """What makes the described edits in `model`. The new modules are on the meta device."""
    modules = dict(model.named_modules(remove_duplicate=False))
    # An edit starts from the original shapes, and `model` may have been edited before.
    stale = [own for own in modules.values() if original_attributes(own)]
    if removed := [own for own in modules.values() if isinstance(own, RemovedBranch)]:
        # The described edits may lie inside the modules that these stand for.
        undone = undoing(model, removed)
        return undone.then(stored_changes(undone.on_copy(model, is_light=True), described))
    for name in described.keys() & modules.keys():
        is_factorized = isinstance(modules[name], FactorizedLayer)
        if narrowing_of(modules[name]) or (is_factorized and "narrowed" in described[name]):
            stale.append(modules[name])
    edits = (edit for name, record in described.items() for edit in _edits(name, record))
    changes = replay(model, edits, after=undoing(model, stale))
    new = dict(changes.modules)
    for name in described.keys() & new.keys():
        for alias in described[name]["aliases"]:
            part_to_edit(model, alias)
            new[alias] = new[name]
    _tie_layers(described, new)
    return Changes(new, changes.attributes)


def changes_to_match(
    model: nn.Module, described: Mapping[str, Any], anew: Collection[str] = ()
) -> Changes:
    """What gives `model` the described edits and no others, with memory for the values to come.

    A module that is as described already stays, unless `anew` names it.
    """
    stored = stored_changes(model, described)
    edited = (own for own, names in tnlayers_modules(model).items() if names[0] not in described)
    gone = [*filter(describe_layers, edited)]
    gone += [part_at(model, name) for name in anew if name not in described]
    new: dict[str, nn.Module] = {}
    for name in described:
        if (template := stored.modules.get(name)) is None:
            continue
        current = part_at(model, name)
        if isinstance(current, nn.Parameter):
            template.to(current.dtype).to_empty(device=current.device)
            template.requires_grad_(current.requires_grad)
        elif name in anew or describe_layers(template) != describe_layers(current):
            like = next(iter((named_tensors(current) or named_tensors(model)).values()))
            # A host's own buffers may be in no file, so they keep their values.
            fresh = template.inner if isinstance(template, Hosted) else template
            fresh.to(like.dtype).to_empty(device=like.device)
            take_flags(template, current)
        else:
            continue
        new |= {alias: own for alias, own in stored.modules.items() if own is template}
    _tie_layers(described, new)
    return Changes({**undoing(model, gone).modules, **new}, stored.attributes)
