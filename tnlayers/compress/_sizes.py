"""Sizes in bytes, as users write them."""

from __future__ import annotations

import math
import numbers
import re
from typing import Any

from tnlayers.compress._errors import CompressionError

_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\d\d?)?)\s*(?:([kmgt])(i)?)?b?\s*")


def parse_bytes(given: Any, argument: str) -> int:
    value = given
    if isinstance(given, str) and (match := _SIZE.fullmatch(given.lower())):
        number, prefix, is_binary = match.groups()
        value = float(number) * (1024 if is_binary else 1000) ** " kmgt".index(prefix or " ")
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not 1 <= value < math.inf:
        raise CompressionError(
            f"{argument} must be a number of bytes, or a size such as '4GB'; got {given!r}"
        )
    return int(value)
