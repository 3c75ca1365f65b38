"""Records of two texts, such as a query and a passage, for a model that reads both at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

from tnlayers._inputs.records import Record, Say, strings_in, text_fields

Pair = tuple[str, str]
Pairing = Callable[[Path, Sequence[Record]], list[Pair]]

_FIRST = (
    *("query", "question", "anchor", "premise", "question1"),
    *("sentence1", "sentence_1", "sentence_a", "text1", "text_1", "text_a"),
)
_SAMPLED = 200


def _fields(path: Path, records: Sequence[Record], column: str | None) -> list[str]:
    """Those that hold text, with the first of a pair ahead of the others."""
    names = list(dict.fromkeys(name for record in records[:_SAMPLED] for name in record))
    chosen = text_fields(path, records, column, lambda message: None)
    if column is not None:
        order = [own.strip().lower() for own in column.split(",")]
        return sorted(
            chosen, key=lambda name: [*order, name.strip().lower()].index(name.strip().lower())
        )

    def has_spaces(name: str) -> bool:
        texts = [text for own in records[:_SAMPLED] for text in strings_in(own.get(name))]
        return sum(len(text.split()) > 1 for text in texts) > len(texts) / 3

    first = [name for name in names if name.strip().lower() in _FIRST]
    # A query is often too short to pass for prose.
    others = [name for name in names if name in chosen or (len(chosen) == 1 and has_spaces(name))]
    return list(dict.fromkeys([*first[:1], *others]))


def pairs_of(
    path: Path, records: Sequence[Record], *, column: str | None, say: Say, is_reranker: bool
) -> list[Pair]:
    """Empty if these are no pairs. A classifier is given pairs only where their names say so."""
    first, *others = _fields(path, records, column) or [""]
    if not others:
        lists = (record.get(first) for record in records if is_reranker)
        texts = (list(strings_in(own)) for own in lists if isinstance(own, list))
        return [(own[0], own[1]) for own in texts if len(own) == 2]
    if not (is_reranker or column or first.strip().lower() in _FIRST):
        return []
    say(f"{path}: reading pairs of {first!r} and {' or '.join(map(repr, others))}")
    # A record may hold several passages, such as the relevant ones and the others.
    return [
        (query, passage)
        for record in records
        for query in strings_in(record.get(first))
        for name in others
        for passage in strings_in(record.get(name))
        if query.strip() and passage.strip()
    ]
