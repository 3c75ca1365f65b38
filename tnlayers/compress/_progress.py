"""Progress on standard error: a bar for each part of the work, and the time left for all of it."""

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


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


class _Display:
    def __init__(self, enabled: bool) -> None:
        console = Console(stderr=True, quiet=not enabled)
        self._live = console.is_terminal or console.is_jupyter
        self._bars = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn("{task.fields[left]}", markup=False),
            console=console,
            refresh_per_second=2,
            disable=not (enabled and self._live),
        )
        # The seconds that each part to come is expected to take; and for those that have run, the
        # sums of the expected and of the true seconds.
        self.ahead: list[tuple[str, float]] = []
        self._expected, self._taken = 0.0, 0.0

    def shown(self) -> contextlib.AbstractContextManager[Any]:
        return self._bars if self._live else contextlib.nullcontext()

    def say(self, line: str) -> None:
        self._bars.console.print(line, markup=False, highlight=False)

    def _reach(self, title: str) -> float:
        """What this part is expected to take. Those before it are over, or were not needed."""
        for k, (own, expected) in enumerate(self.ahead):
            if own == title:
                del self.ahead[: k + 1]
                return expected
        return 0.0

    def track(self, items: Sequence[_T], title: str, work: Callable[[_T], float]) -> Iterator[_T]:
        total, done, expected = sum(map(work, items)), 0.0, self._reach(title)
        task = self._bars.add_task(title, total=total, visible=bool(items), left="")
        start = logged = time.monotonic()
        for item in items:
            yield item
            done, now = done + work(item), time.monotonic()
            share, spent = done / (total or 1), now - start
            # The pace so far corrects the expectations, by more the longer it has lasted.
            pace = (self._taken + spent * bool(expected) + 1) / (
                self._expected + share * expected + 1
            )
            own = pace * expected * (1 - share) if expected else spent * (1 - share) / (share or 1)
            left = f"about {_duration(own + pace * sum(later for _, later in self.ahead))} left"
            left += " in all" * bool(expected or self.ahead)
            self._bars.update(task, completed=done, left=left if share < 1 else "")
            if not self._live and (now - logged > _LOG_EVERY or share >= 1):
                # A log file cannot redraw a bar, so it gets a line now and then.
                logged = now
                self.say(f"{title}: {share:.0%}, {spent:.0f} s, {left}")
        # A part that `resume=` has answered says nothing of the pace.
        if (spent := time.monotonic() - start) > expected / 10 > 0:
            self._expected, self._taken = self._expected + expected, self._taken + spent


_current: contextvars.ContextVar[_Display | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def showing_progress(enabled: bool) -> Iterator[None]:
    display = _Display(enabled)
    token = _current.set(display)
    try:
        with display.shown():
            yield
    finally:
        _current.reset(token)


@contextlib.contextmanager
def hiding_progress() -> Iterator[None]:
    """For the parts of a step that has a bar of its own."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)


def expect(parts: Sequence[tuple[str, float]]) -> None:
    """Announce the parts to come, in order: the title that each is tracked under, and seconds."""
    if (display := _current.get()) is not None:
        display.ahead = [(title, seconds) for title, seconds in parts if seconds]
        line = f"This should take about {_duration(sum(seconds for _, seconds in parts))}"
        distilling = sum(seconds for title, seconds in parts if title == "Distilling")
        display.say(
            f"{line}, of which {_duration(distilling)} for distillation."
            if distilling
            else f"{line}."
        )


def track(
    items: Sequence[_T], title: str, work: Callable[[_T], float] = lambda item: 1.0
) -> Iterator[_T]:
    """Yield `items`, advancing a bar by the `work` of each to keep its estimate in proportion."""
    shown = _current.get()
    yield from items if shown is None else shown.track(items, title, work)
