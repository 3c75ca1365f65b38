"""Running a copy of a model in training mode, so that two such runs can be compared."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable
from typing import Any

import torch

from tnlayers.compress._blame import passed_on
from tnlayers.compress._calling import OperationMode, is_random, name_of, storage_of, targets_of
from tnlayers.compress._trees import map_tensors

Reseed = Callable[[str], None]  # It seeds the global generators by a key.

_NOISE = ("rand", "rand_like", "uniform", "randn", "randn_like", "normal")


class NeedsOtherRanksError(Exception):
    """The model would wait for processes that need not be running it now."""


class Steady(OperationMode):
    """Noise is the same for all entries of a tensor, and so does not depend on its width.

    Dropout drops nothing. A write to the memory of `guarded`, which the copy shares, is not made.
    """

    def __init__(self, guarded: Iterable[torch.Tensor], reseed: Reseed) -> None:
        super().__init__()
        self._guarded = set(map(storage_of, guarded))
        self._reseed, self._draws = reseed, random.Random(0)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, name_of(func).removesuffix("_")
        if "c10d" in getattr(func, "namespace", ""):
            raise NeedsOtherRanksError("it communicates with other processes")
        targets = targets_of(func, args, kwargs)
        if users := {id(own) for own in targets if storage_of(own) in self._guarded}:
            args, kwargs = map_tensors(lambda t: t.clone() if id(t) in users else t, (args, kwargs))
        if not is_random(func):
            return passed_on(func, args, kwargs)
        draw = self._draws.random()
        self._reseed(f"steady-{draw}")
        if name == "native_dropout":
            return args[0].clone(), torch.ones_like(args[0], dtype=torch.bool)
        if name == "rrelu_with_noise":
            return torch.nn.functional.leaky_relu(args[0])
        result = passed_on(func, args, kwargs)
        if name == "bernoulli":
            return result.fill_(1)
        # With tensors for its mean or its spread, a draw is more than noise.
        is_noise = name in _NOISE and (name != "normal" or bool(targets))
        return result.fill_(draw) if is_noise else result
