"""The user's own measure of a model."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from tnlayers.compress._calling import Dispatch, dispatch
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._executor import Executor
from tnlayers.compress._modules import duplicate, light_copy


def _as_number(value: Any) -> float:
    if isinstance(value, torch.Tensor | np.ndarray | np.generic) and math.prod(value.shape) == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        shape = f" of shape {tuple(value.shape)}" if hasattr(value, "shape") else ""
        raise CompressionError(
            f"metric must return one number, and it returned a {type(value).__name__}{shape}"
        )
    return float(value)


class UserMetric:
    """Calls `metric(model)` on a copy in evaluation mode, which the function may change freely.

    Attributes:
        dense: the dense model's value, once `start` has taken it.
        error: what the user's function raised. It reaches the user as it is.
    """

    def __init__(self, function: Any, spread: Dispatch | None, shares_weights: bool) -> None:
        """With `shares_weights`, the copy takes no memory, and must not be trained."""
        if not callable(function):
            raise CompressionError(f"metric must be a function of the model, got {function!r}")
        self._function: Callable[[nn.Module], Any] = function
        self._spread, self._shares_weights = spread, shares_weights
        self._has_gradients = torch.is_grad_enabled()
        self.dense = math.nan
        self.error: BaseException | None = None

    def _value(self, model: nn.Module) -> float:
        own = light_copy(model) if self._shares_weights else duplicate(model).eval()
        if self._spread is not None:
            dispatch(own, self._spread)
        try:
            with torch.set_grad_enabled(self._has_gradients):
                value = self._function(own)
        except Exception as error:
            self.error = error
            raise
        return _as_number(value)

    def __call__(self, model: nn.Module, executor: Executor) -> float:
        """All processes call the function, which may reduce over them. The first one's counts."""
        executor.random.reseed("metric")  # A metric that samples sees the same samples each time.
        value = executor.each(self._value, model)
        return executor.once(lambda: value)

    def start(self, dense: nn.Module, executor: Executor) -> None:
        """A faulty function fails here, before the long work."""
        self.dense = self(dense, executor)
        executor.random.restart()
        if not math.isfinite(self.dense):
            raise CompressionError(f"metric gives {self.dense} for the dense model")
