"""The user's say in which layers change: `include`, `exclude`, `formats` and `overrides`."""

from __future__ import annotations

import dataclasses
import difflib
import fnmatch
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._model._layer import Layer, require_replaceable
from tnlayers.compress._model._registry import Format, formats_of, select_formats

Patterns = str | type | Iterable[str | type] | None


@dataclass(frozen=True)
class Selection:
    include: Patterns = None
    exclude: Patterns = None
    formats: Patterns = None
    overrides: Mapping[Any, Any] | None = None


def listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _matching(model: nn.Module, layers: list[Layer], pattern: Any, argument: str) -> list[Layer]:
    """The layers that `pattern` names, or that lie inside a module which it names."""
    modules = dict(model.named_modules(remove_duplicate=False))
    if isinstance(pattern, type):
        hits = {name for name, module in modules.items() if isinstance(module, pattern)}
        present = sorted({type(module).__name__ for module in modules.values()})
        shown, near = pattern.__name__, f"the model's types are {', '.join(present[:20])}"
    elif isinstance(pattern, str):
        hits = {n for n in modules if n and (n == pattern or fnmatch.fnmatchcase(n, pattern))}
        names, core = [layer.name for layer in layers], pattern.strip("*.")
        close = [name for name in names if core and core in name][:5]
        close = close or difflib.get_close_matches(core, names, 5, 0.0)
        shown, near = repr(pattern), f"near names: {', '.join(map(repr, close))}"
    else:
        raise CompressionError(
            f"{argument} takes glob patterns on module names, or module types; got {pattern!r}"
        )

    def inside(name: str) -> bool:
        parts = name.split(".")
        return any(".".join(parts[:k]) in hits for k in range(len(parts) + 1))

    found = [layer for layer in layers if any(map(inside, layer.names))]
    # Excluding a module that holds no layer is needless, but it is no mistake.
    if not found and not (hits and argument == "exclude"):
        what = "no layer that can be compressed" if hits else "no module"
        raise CompressionError(f"{argument}={shown} matches {what}; {near}")
    return found


def _overridden(layer: Layer, key: Any, value: Any) -> Layer:
    if value is None or value == "dense":
        return layer.left_dense("kept dense by overrides", by_user=True)
    if isinstance(value, Mapping) and set(value) == {"format", "rank"}:
        value = value["format"], value["rank"]
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise CompressionError(
            f"overrides[{key!r}] must be (format, rank), such as ('lowrank', 32), or 'dense'; "
            f"got {value!r}"
        )
    if layer.reason is not None:
        raise CompressionError(f"overrides names {layer.name!r}, which stays dense: {layer.reason}")
    own = formats_of(layer.dense)
    entry = next((e for e in select_formats(value[0]) if e in own), None)
    if entry is None:
        raise CompressionError(
            f"overrides gives {layer.name!r}, a {type(layer.module).__name__}, the format "
            f"{value[0]!r}; it takes {' or '.join(repr(e.name) for e in own)}"
        )
    try:
        return dataclasses.replace(layer, forced=entry.layer._template(layer.dense, value[1]))
    except (TypeError, ValueError) as error:
        raise CompressionError(f"overrides[{key!r}]: {error}") from error


def _with_formats(layer: Layer, named: list[Format] | None) -> Layer:
    applicable = formats_of(layer.dense)
    if named is None:
        formats = [entry for entry in applicable if entry.suits(layer.dense)]
    else:
        formats = [entry for entry in dict.fromkeys(named) if entry in applicable]
        if not formats:
            return layer.left_dense("none of the given formats applies", by_user=True)
    return dataclasses.replace(layer, formats=tuple(formats))


def select_layers(model: nn.Module, layers: list[Layer], selection: Selection) -> list[Layer]:
    """The layers, each with the formats that it may take, or with why it stays dense."""
    require_replaceable(layers)
    named = None
    if selection.formats is not None:
        named = [entry for spec in listed(selection.formats) for entry in select_formats(spec)]
    if selection.overrides is not None and not isinstance(selection.overrides, Mapping):
        raise CompressionError(
            f"overrides must map names to (format, rank), got {selection.overrides!r}"
        )

    excluded: dict[Layer, str] = {}
    for pattern in listed(selection.exclude):
        for layer in _matching(model, layers, pattern, "exclude"):
            excluded.setdefault(layer, f"excluded by {getattr(pattern, '__name__', pattern)!r}")
    overrides: dict[Layer, tuple[Any, Any]] = {}
    for key, value in (selection.overrides or {}).items():
        matched = _matching(model, layers, key, "overrides")
        # A pattern passes over layers that cannot change; naming only such layers is an error.
        free = [layer for layer in matched if layer.reason is None and layer not in excluded]
        overrides |= dict.fromkeys(free or matched, (key, value))
    included = set(layers) if selection.include is None else set()
    for pattern in listed(selection.include):
        included.update(_matching(model, layers, pattern, "include"))

    def selected(layer: Layer) -> Layer:
        if layer in excluded:
            return layer.left_dense(excluded[layer], by_user=True)
        if layer in overrides:
            return _overridden(layer, *overrides[layer])
        if layer not in included:
            return layer.left_dense("not included", by_user=True)
        return layer if layer.reason is not None else _with_formats(layer, named)

    return [selected(layer) for layer in layers]
