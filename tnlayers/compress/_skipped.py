"""The steps of a compression that were left out, each with its reason, for the report."""

from __future__ import annotations

import contextlib
import contextvars
import logging
from collections.abc import Iterable, Iterator, Mapping

_log = logging.getLogger(__name__)
_notes: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("skipped", default=None)


def skip(note: str) -> None:
    """Say, in a whole sentence, what is left out and why."""
    _log.info("%s", note)
    add_skipped([note])


def skip_for(reasons: Mapping[str, str], what: str) -> None:
    """One note for each of the reasons. `what` has a place for the names of the layers."""
    for why in dict.fromkeys(reasons.values()):
        names = [repr(name) for name, own in reasons.items() if own == why]
        more = f" and {len(names) - 3} more" * (len(names) > 3)
        skip(f"{what.format(', '.join(names[:3]) + more)}: {why}.")


def add_skipped(notes: Iterable[str]) -> None:
    if (collected := _notes.get()) is not None:
        collected += [note for note in notes if note not in collected]


@contextlib.contextmanager
def collecting_skipped() -> Iterator[list[str]]:
    """The notes of this block. They do not reach a block around it."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def skipped_so_far() -> list[str]:
    return list(_notes.get() or ())
