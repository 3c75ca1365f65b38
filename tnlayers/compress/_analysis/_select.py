"""The user's say in which layers change: `include`, `exclude`, `formats` and `overrides`."""

from __future__ import annotations

import difflib
import fnmatch
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import nn

from tnlayers.compress._analysis._layer import Layer, Reason, require_replaceable
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._modules import (
    METHOD_NAMES,
    NARROW,
    Format,
    formats_of,
    method_named,
    select_formats,
)
from tnlayers.core._kernels import _checks
from tnlayers.nn._compression import Template

NO_FORMAT = Reason("none of the given formats applies", by_user=True)
Patterns = str | type | Iterable[str | type] | None


@dataclass(frozen=True)
class Selection:
    include: Patterns = None
    exclude: Patterns = None
    formats: Patterns = None
    overrides: Mapping[Any, Any] | None = None
    # Removing heads and branches saves time that low rank cannot, but changes how a model is built.
    # So without `formats` they compete only where time is measured.
    is_timed: bool = False
    multiple_of: int | None = None


class Spared(str):
    """An entry of `exclude` that is not the user's: the name of a layer that came factorized."""


class Override(NamedTuple):
    how: Format | str  # a layer's format, or the name of another method
    rank: Any


class Allowed(NamedTuple):
    """What the user lets become of one layer."""

    formats: tuple[Format, ...] = ()
    methods: tuple[str, ...] = ()  # those other than factorizing, by name
    override: Override | None = None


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


def _overridden(layer: Layer, key: Any, value: Any) -> Allowed | Reason:
    if value is None or value == "dense":
        return Reason("kept dense by overrides", by_user=True)
    if isinstance(value, Mapping) and set(value) == {"format", "rank"}:
        value = value["format"], value["rank"]
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise CompressionError(
            f"overrides[{key!r}] must be (format, rank), such as ('lowrank', 32), or 'dense'; "
            f"got {value!r}"
        )
    if layer.reason is not None:
        raise CompressionError(f"overrides names {layer.name!r}, which stays dense: {layer.reason}")
    if method := method_named(value[0]):
        if method != NARROW:
            raise CompressionError(
                f"overrides[{key!r}] cannot force {method!r}; give it in formats=, and choose the "
                "blocks with include="
            )
        if not _checks.is_count(value[1]) or value[1] < 1:
            raise CompressionError(
                f"overrides[{key!r}]: a width is a whole number of at least 1, got {value[1]!r}"
            )
        return Allowed(methods=(method,), override=Override(method, int(value[1])))
    own = formats_of(layer.dense)
    entry = next((e for e in select_formats(value[0]) if e in own), None)
    if entry is None:
        raise CompressionError(
            f"overrides gives {layer.name!r}, a {type(layer.module).__name__}, the format "
            f"{value[0]!r}; it takes {' or '.join(repr(e.name) for e in own)}"
        )
    try:
        Template.of(entry.layer, layer.dense, value[1])
    except (TypeError, ValueError) as error:
        raise CompressionError(f"overrides[{key!r}]: {error}") from error
    return Allowed(override=Override(entry, value[1]))


def _by_formats(layer: Layer, specs: Sequence[Any] | None, is_timed: bool) -> Allowed | Reason:
    applicable = formats_of(layer.dense)
    if specs is None:
        methods = tuple(METHOD_NAMES) if is_timed else (NARROW,)
        return Allowed(tuple(e for e in applicable if e.suits(layer.dense)), methods)
    named = dict.fromkeys(entry for spec in specs for entry in select_formats(spec))
    methods = tuple(filter(None, map(method_named, specs)))
    formats = tuple(entry for entry in named if entry in applicable)
    return Allowed(formats, methods) if formats or methods else NO_FORMAT


def select_layers(
    model: nn.Module, layers: list[Layer], selection: Selection
) -> tuple[list[Layer], dict[str, Allowed]]:
    """The layers, with a reason on those that are to stay dense; and by name, what others allow."""
    require_replaceable(layers)
    specs = None if selection.formats is None else listed(selection.formats)
    for spec in specs or ():
        select_formats(spec)  # It raises for an unknown name.
    if selection.overrides is not None and not isinstance(selection.overrides, Mapping):
        raise CompressionError(
            f"overrides must map names to (format, rank), got {selection.overrides!r}"
        )

    excluded: dict[Layer, Reason] = {}
    for pattern in listed(selection.exclude):
        reason = Reason(f"excluded by {getattr(pattern, '__name__', pattern)!r}", by_user=True)
        if isinstance(pattern, Spared):
            reason = Reason("it came factorized, and stays as it is")
        for layer in _matching(model, layers, pattern, "exclude"):
            excluded.setdefault(layer, reason)
    overrides: dict[Layer, tuple[Any, Any]] = {}
    for key, value in (selection.overrides or {}).items():
        matched = _matching(model, layers, key, "overrides")
        # A pattern passes over layers that cannot change; naming only such layers is an error.
        free = [layer for layer in matched if layer.reason is None and layer not in excluded]
        overrides |= dict.fromkeys(free or matched, (key, value))
    included = set(layers) if selection.include is None else set()
    for pattern in listed(selection.include):
        included.update(_matching(model, layers, pattern, "include"))

    def verdict(layer: Layer) -> Allowed | Reason:
        if layer in excluded:
            return excluded[layer]
        if layer in overrides:
            return _overridden(layer, *overrides[layer])
        if layer not in included:
            return Reason("not included", by_user=True)
        return layer.reason or _by_formats(layer, specs, selection.is_timed)

    verdicts = {layer: verdict(layer) for layer in layers}
    return (
        [own.left_dense(v) if isinstance(v, Reason) else own for own, v in verdicts.items()],
        {own.name: v if isinstance(v, Allowed) else Allowed() for own, v in verdicts.items()},
    )
