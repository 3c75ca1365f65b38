"""The user's say in which layers change: `include`, `exclude`, `formats` and `overrides`."""

from __future__ import annotations

import difflib
import fnmatch
from collections.abc import Iterable, Mapping
from typing import Any

from torch import nn

from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._registry import FORMATS, Format, formats_of, select_formats


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _matching(model: nn.Module, units: list[Unit], pattern: Any, argument: str) -> list[Unit]:
    """The units that `pattern` names, or that lie inside a module which it names."""
    modules = dict(model.named_modules(remove_duplicate=False))
    if isinstance(pattern, type):
        hits = {name for name, module in modules.items() if isinstance(module, pattern)}
        present = sorted({type(module).__name__ for module in modules.values()})
        shown, near = pattern.__name__, f"the model's types are {', '.join(present[:20])}"
    elif isinstance(pattern, str):
        hits = {n for n in modules if n and (n == pattern or fnmatch.fnmatchcase(n, pattern))}
        names, core = [unit.name for unit in units], pattern.strip("*.")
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

    found = [unit for unit in units if any(map(inside, unit.names))]
    # Excluding a module that holds no layer is needless, but it is no mistake.
    if not found and not (hits and argument == "exclude"):
        what = "no layer that can be compressed" if hits else "no module"
        raise CompressionError(f"{argument}={shown} matches {what}; {near}")
    return found


def _force(unit: Unit, key: Any, value: Any) -> None:
    if value is None or value == "dense":
        unit.leave("kept dense by overrides", by_user=True)
        return
    if isinstance(value, Mapping) and set(value) == {"format", "rank"}:
        value = value["format"], value["rank"]
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise CompressionError(
            f"overrides[{key!r}] must be (format, rank), such as ('lowrank', 32), or 'dense'; "
            f"got {value!r}"
        )
    if unit.reason is not None:
        raise CompressionError(f"overrides names {unit.name!r}, which stays dense: {unit.reason}")
    own = formats_of(unit.dense)
    entry = next((e for e in select_formats(value[0]) if e in own), None)
    if entry is None:
        raise CompressionError(
            f"overrides gives {unit.name!r}, a {type(unit.module).__name__}, the format "
            f"{value[0]!r}; it takes {' or '.join(repr(e.name) for e in own)}"
        )
    try:
        unit.forced = entry.layer._blank(unit.dense, value[1])
    except (TypeError, ValueError) as error:
        raise CompressionError(f"overrides[{key!r}]: {error}") from error


def select(
    model: nn.Module, units: list[Unit], include: Any, exclude: Any, formats: Any, overrides: Any
) -> None:
    """Record on each unit the formats that it may take, or why it stays dense."""
    allowed: list[Format] = list(FORMATS)
    if formats is not None:
        allowed = [entry for spec in listed(formats) for entry in select_formats(spec)]
    if overrides is not None and not isinstance(overrides, Mapping):
        raise CompressionError(f"overrides must map names to (format, rank), got {overrides!r}")

    excluded: set[Unit] = set()
    for pattern in [] if exclude is None else listed(exclude):
        for unit in _matching(model, units, pattern, "exclude"):
            unit.leave(f"excluded by {getattr(pattern, '__name__', pattern)!r}", by_user=True)
            excluded.add(unit)
    chosen: dict[Unit, tuple[Any, Any]] = {}
    for key, value in (overrides or {}).items():
        matched = _matching(model, units, key, "overrides")
        # A pattern passes over layers that cannot change; naming only such layers is an error.
        free = [unit for unit in matched if unit.reason is None] or matched
        chosen |= dict.fromkeys(free, (key, value))
    for unit, (key, value) in chosen.items():
        if unit not in excluded:
            _force(unit, key, value)
    included = set(units)
    if include is not None:
        included = {u for p in listed(include) for u in _matching(model, units, p, "include")}

    for unit in units:
        if unit.reason is not None or unit.forced is not None:
            continue
        own = [entry for entry in dict.fromkeys(allowed) if entry in formats_of(unit.dense)]
        suited = [entry for entry in own if entry.suits(unit.dense)]
        unit.formats = suited if formats is None else own
        if unit not in included:
            unit.leave("not included", by_user=True)
        elif not own:
            unit.leave("none of the given formats applies", by_user=True)
