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
from tnlayers.compress._model._registry import Format, formats_of, is_narrow, select_formats
from tnlayers.core._kernels import _checks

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


def _covered(model: nn.Module, pattern: Any, argument: str) -> set[str]:
    """The names of the modules that `pattern` matches, and of all that are inside them."""
    modules = dict(model.named_modules(remove_duplicate=False))
    if isinstance(pattern, type):
        hits = {name for name, module in modules.items() if isinstance(module, pattern)}
    elif isinstance(pattern, str):
        hits = {n for n in modules if n and (n == pattern or fnmatch.fnmatchcase(n, pattern))}
    else:
        raise CompressionError(
            f"{argument} takes glob patterns on module names, or module types; got {pattern!r}"
        )
    for name in modules:  # A parent comes before its children.
        if name and name.rpartition(".")[0] in hits:
            hits.add(name)
    return hits


def excluded_modules(model: nn.Module, selection: Selection) -> set[str]:
    return {name for own in listed(selection.exclude) for name in _covered(model, own, "exclude")}


def _matching(model: nn.Module, layers: list[Layer], pattern: Any, argument: str) -> list[Layer]:
    covered = _covered(model, pattern, argument)
    found = [layer for layer in layers if not covered.isdisjoint(layer.names)]
    # Excluding a module that holds no layer is needless, but it is no mistake.
    if found or (covered and argument == "exclude"):
        return found
    if isinstance(pattern, type):
        present = sorted({type(module).__name__ for module in model.modules()})
        shown, near = pattern.__name__, f"the model's types are {', '.join(present[:20])}"
    else:
        names, core = [layer.name for layer in layers], pattern.strip("*.")
        close = [name for name in names if core and core in name][:5]
        close = close or difflib.get_close_matches(core, names, 5, 0.0)
        shown, near = repr(pattern), f"near names: {', '.join(map(repr, close))}"
    what = "no layer that can be compressed" if covered else "no module"
    raise CompressionError(f"{argument}={shown} matches {what}; {near}")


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
    if is_narrow(value[0]):
        if not _checks.is_count(value[1]) or value[1] < 1:
            raise CompressionError(
                f"overrides[{key!r}]: a width is a whole number of at least 1, got {value[1]!r}"
            )
        return dataclasses.replace(layer, may_narrow=True, forced_width=int(value[1]))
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


def _with_formats(layer: Layer, named: list[Format] | None, may_narrow: bool) -> Layer:
    applicable = formats_of(layer.dense)
    if named is None:
        formats = [entry for entry in applicable if entry.suits(layer.dense)]
    else:
        formats = [entry for entry in dict.fromkeys(named) if entry in applicable]
        if not formats and not may_narrow:
            return layer.left_dense("none of the given formats applies", by_user=True)
    return dataclasses.replace(layer, formats=tuple(formats), may_narrow=may_narrow)


def select_layers(model: nn.Module, layers: list[Layer], selection: Selection) -> list[Layer]:
    """The layers, each with the formats that it may take, or with why it stays dense."""
    require_replaceable(layers)
    named, may_narrow = None, True
    if selection.formats is not None:
        specs = listed(selection.formats)
        named = [entry for spec in specs for entry in select_formats(spec)]
        may_narrow = any(map(is_narrow, specs))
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
        return layer if layer.reason is not None else _with_formats(layer, named, may_narrow)

    return [selected(layer) for layer in layers]
