"""Answering a layer's calls in its place, while the model runs."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._blame import by_model, is_ours


@contextlib.contextmanager
def intercepted(handlers: Mapping[Any, Callable[..., torch.Tensor]]) -> Iterator[None]:
    """Have each layer's calls answered by its handler, whose first argument is the input.

    A handler's own error comes out of the block, even if the model catches it or wraps it.
    """
    faults: list[Exception] = []

    def adapt(handler: Callable[..., torch.Tensor], /, *args: Any, **kwargs: Any) -> torch.Tensor:
        args = args or (kwargs.pop("input" if "input" in kwargs else next(iter(kwargs))),)
        try:
            return handler(*args, **kwargs)
        except Exception as error:
            if is_ours(error):
                faults.append(error)
            raise

    try:
        for module, handler in handlers.items():
            module.forward = functools.partial(adapt, handler)
        yield
    except Exception:
        if not faults:
            raise
    finally:
        for module in handlers:
            vars(module).pop("forward", None)
    if faults:
        raise faults[0]


def call_dense(module: nn.Module, /, *args: Any, **kwargs: Any) -> torch.Tensor:
    """A layer's own forward, past any interception."""
    return by_model(type(module).forward, module, *args, **kwargs)
