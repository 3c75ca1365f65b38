"""Running a library's constructor for a model whose weights will come from elsewhere."""

from __future__ import annotations

import contextlib
import math
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import torch

from tnlayers.compress._blame import passed_on
from tnlayers.compress._calling import OperationMode, is_random
from tnlayers.compress._errors import LimitError
from tnlayers.compress._trees import tensors_in

_warnings_lock = threading.RLock()  # Python has one list of filters for all threads.


def _with_generator(operation: Any) -> Any:
    """The overload of a random operation that takes a generator too; or `None`."""

    def names(overload: Any) -> set[str]:
        return {own.name for own in overload._schema.arguments}

    packet = operation.overloadpacket
    overloads = [operation, *(getattr(packet, name) for name in packet.overloads())]
    return next((own for own in overloads if names(own) == names(operation) | {"generator"}), None)


class Construction(OperationMode):
    """Initial values come from a generator of its own, and the global one is not touched.

    To restore that afterwards would make another thread draw the same numbers twice.
    """

    def __init__(self, most_tensors: float = math.inf) -> None:
        super().__init__()
        self._most, self._made = most_tensors, 0
        self._generator = torch.Generator().manual_seed(0)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, first = kwargs or {}, next(tensors_in(args), None)
        self._made += first is None
        if self._made > self._most:
            raise LimitError(
                f"its config builds more than {self._most:,} tensors, which is the limit for a "
                "folder with so few weights"
            )
        device = kwargs.get("device") or (torch.device("cpu") if first is None else first.device)
        draws = is_random(func) and device.type == "cpu" and kwargs.get("generator") is None
        if draws and (overload := _with_generator(func)) is not None:
            func, kwargs = overload, kwargs | {"generator": self._generator}
        return passed_on(func, args, kwargs)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    with _warnings_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
