"""Progress bars with a time estimate, on standard error."""

from __future__ import annotations

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from rich import progress as bars
from rich.console import Console

_T = TypeVar("_T")
_LOG_EVERY = 30.0


class _Bars:
    def __init__(self, enabled: bool) -> None:
        console = Console(stderr=True, quiet=not enabled)
        self._live = console.is_terminal or console.is_jupyter
        self._bars = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            bars.TimeRemainingColumn(),
            console=console,
            refresh_per_second=2,
            speed_estimate_period=600,
            disable=not (enabled and self._live),
        )

    def shown(self) -> contextlib.AbstractContextManager[Any]:
        return self._bars if self._live else contextlib.nullcontext()

    def track(self, items: Sequence[_T], title: str, work: Callable[[_T], float]) -> Iterator[_T]:
        total, done = sum(map(work, items)), 0.0
        task = self._bars.add_task(title, total=total, visible=bool(items))
        start = logged = time.monotonic()
        for item in items:
            yield item
            done += work(item)
            self._bars.update(task, completed=done)
            now = time.monotonic()
            if not self._live and done > 0 and (now - logged > _LOG_EVERY or done >= total):
                # A log file cannot redraw a bar, so it gets a line now and then.
                logged, left = now, (now - start) * (total - done) / done
                line = f"{title}: {done / total:.0%}, {now - start:.0f} s, about {left:.0f} s left"
                self._bars.console.print(line, markup=False, highlight=False)


_current: contextvars.ContextVar[_Bars | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def showing_progress(enabled: bool) -> Iterator[None]:
    shown = _Bars(enabled)
    token = _current.set(shown)
    try:
        with shown.shown():
            yield
    finally:
        _current.reset(token)


def track(
    items: Sequence[_T], title: str, work: Callable[[_T], float] = lambda item: 1.0
) -> Iterator[_T]:
    """Yield `items`, advancing a bar by the `work` of each to keep its estimate in proportion."""
    shown = _current.get()
    yield from items if shown is None else shown.track(items, title, work)
