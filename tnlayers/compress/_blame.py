"""Whose error it is, when one comes out of a user's model.

Our handlers and modes run inside the model's `forward`, and call back into it. So the traceback
tells who was in charge: the model after `by_model`, and we after any other frame of `compress/`.
A mode that only passes a call on leaves the charge with whoever made the call.
"""

from __future__ import annotations

import traceback
from collections.abc import Callable
from typing import Any

_PACKAGE = __name__.rpartition(".")[0]


def by_model(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call the model's own code, or that of its library."""
    return function(*args, **kwargs)


def passed_on(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """In a mode of torch, make the call that it has intercepted."""
    return function(*args, **(kwargs or {}))


def is_ours(error: BaseException) -> bool:
    if type(error).__module__ == "torch.utils.checkpoint":
        return False  # That is how a checkpoint ends a pass that it repeats.
    ours, callers = True, list[bool]()
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code is by_model.__code__:
            ours = False
        elif frame.f_code is passed_on.__code__:
            ours = callers.pop() if callers else True
        elif frame.f_globals.get("__name__", "").startswith(_PACKAGE):
            if frame.f_code.co_name in ("__torch_function__", "__torch_dispatch__"):
                callers.append(ours)
            ours = True
    return ours
