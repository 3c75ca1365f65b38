"""Keeping back what another library logs about the way that we call it."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator


@contextlib.contextmanager
def only_errors_from(*names: str) -> Iterator[None]:
    """From the loggers of these names. That of the root logger is empty."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in levels:
            logger.setLevel(max(logger.getEffectiveLevel(), logging.ERROR))
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
