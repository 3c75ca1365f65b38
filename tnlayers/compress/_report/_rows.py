"""The rows of a report's layer table: one for each layer, or for like layers together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from tnlayers.compress._modules import role_of
from tnlayers.compress._report._fields import Change, LayerReport

_FOLD_ABOVE = 24


class Row(NamedTuple):
    name: str
    format: str
    rank: str
    params: Change | None
    macs: Change | None
    latency_ms: Change | None
    error_share: float
    remark: str  # the error, or why it is dense


def _total(changes: Iterable[Change | None]) -> Change | None:
    known = [change for change in changes if change is not None]
    if not known:
        return None
    return Change(sum(own.before for own in known), sum(own.after for own in known))


def _span(texts: Sequence[str]) -> str:
    """The first and the last of sorted values."""
    return "-".join(dict.fromkeys([*texts[:1], *texts[-1:]]))


def _remark(layers: Sequence[LayerReport]) -> str:
    if layers[0].tied_to is not None:
        return f"tied to {layers[0].tied_to}"
    errors = sorted(layer.error for layer in layers if layer.error is not None)
    if errors:
        return _span([f"{error:.{3 if len(layers) == 1 else 2}f}" for error in errors])
    return Counter(layer.reason or "" for layer in layers).most_common(1)[0][0]


def _row(layers: Sequence[LayerReport]) -> Row:
    name, form = layers[0].name, layers[0].format
    if len(layers) > 1:
        columns = zip(*(layer.name.split(".") for layer in layers), strict=True)
        name = ".".join(
            own[0] if len(set(own)) == 1 else role_of(own[0]).replace("#", "*") for own in columns
        )
        counts = Counter(layer.format for layer in layers).most_common()
        form = ", ".join(f"{count} {own}" for own, count in counts)
    ranks = sorted(
        own if isinstance(own, list) else [own] for layer in layers if (own := layer.rank)
    )
    return Row(
        name,
        form,
        _span(["x".join(map(str, rank)) for rank in ranks]),
        _total(layer.params for layer in layers),
        _total(layer.macs for layer in layers),
        _total(layer.latency_ms for layer in layers),
        sum(layer.error_share or 0 for layer in layers),
        _remark(layers),
    )


def each_layer(layers: Sequence[LayerReport]) -> list[Row]:
    return [_row([layer]) for layer in layers]


def folded(layers: Sequence[LayerReport]) -> list[Row]:
    """In a long list, layers whose names differ only in a block's number share a row."""
    if len(layers) <= _FOLD_ABOVE:
        return each_layer(layers)
    groups: dict[tuple[str, ...], list[LayerReport]] = {}
    for layer in layers:
        parts = ("*" if part.isdigit() else part for part in layer.name.split("."))
        groups.setdefault((layer.type, *parts), []).append(layer)
    return list(map(_row, groups.values()))
