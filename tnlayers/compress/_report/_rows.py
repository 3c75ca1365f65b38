"""The rows of a report's layer table: one for each layer, or for like layers together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from tnlayers.compress._modules import role_of
from tnlayers.compress._report._fields import Change, LayerReport

_FOLD_ABOVE = 24
_MOST_NAMED = 3  # of like layers with like reasons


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


def _brief_reason(layer: LayerReport) -> str:
    reason = layer.reason or ""
    return reason.partition(": ")[0] if layer.rejected else reason


def _remark(layers: Sequence[LayerReport]) -> str:
    if layers[0].tied_to is not None:
        return f"tied to {layers[0].tied_to}"
    errors = sorted(layer.error for layer in layers if layer.error is not None)
    if errors:
        return _span([f"{error:.{3 if len(layers) == 1 else 2}f}" for error in errors])
    return Counter(map(_brief_reason, layers)).most_common(1)[0][0]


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


def _groups(layers: Sequence[LayerReport]) -> list[list[LayerReport]]:
    if len(layers) <= _FOLD_ABOVE:
        return [[layer] for layer in layers]
    groups: dict[tuple[str, ...], list[LayerReport]] = {}
    for layer in layers:
        parts = ("*" if part.isdigit() else part for part in layer.name.split("."))
        groups.setdefault((layer.type, *parts), []).append(layer)
    return list(groups.values())


def folded(layers: Sequence[LayerReport]) -> list[Row]:
    """In a long list, layers whose names differ only in a block's number share a row."""
    return list(map(_row, _groups(layers)))


def dense_notes(layers: Sequence[LayerReport]) -> Iterator[str]:
    """What the folded rows do not say of the dense layers. One stands for many like ones."""
    for group in _groups(layers):
        by_reason: dict[str, list[LayerReport]] = {}
        for layer in (own for own in group if own.reason and own.tied_to is None):
            by_reason.setdefault(_brief_reason(layer), []).append(layer)
        for alike in by_reason.values():
            first, others = alike[0], len(alike) - 1
            if len(alike) == len(group) and first.rejected is None:
                continue
            if len(alike) <= _MOST_NAMED:
                yield from (f"{own.name!r} is dense; {own.reason}." for own in alike)
            else:
                yield f"{first.name!r} is dense, as are {others} more like it; {first.reason}."
