"""Search over ranks."""

from __future__ import annotations

from collections.abc import Callable


def first_true(condition: Callable[[int], bool], most: int) -> int | None:
    """The smallest of 1 … `most` that meets a condition which, once met, stays met.

    It doubles before it bisects, because trying a low rank is far cheaper than trying a high one.
    """
    low, high = 0, 1
    while not condition(high):
        if high >= most:
            return None
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if condition(middle) else (middle, high)
    return high
