"""Recognising code that initialises a dense layer, and what it asks for."""

from __future__ import annotations

import functools
import types
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from tnlayers.core._kernels import working

# Each of these fills a tensor, whatever it held.
FILLERS = {name for name in dir(nn.init) if name.endswith("_") and name[0] != "_"} | {"zero_"}
_DEPTH = 4  # of the calls that are followed


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def is_initialiser(function: Any, depth: int = _DEPTH) -> bool:
    """Whether this function, or one that it refers to, names a function of `torch.nn.init`."""
    if not callable(function) or isinstance(function, type | nn.Module):
        return False
    if getattr(function, "__name__", None) in FILLERS:
        return True
    if isinstance(function, functools.partial):
        reached = [function.func, *function.args, *function.keywords.values()]
    elif isinstance(function, types.FunctionType | types.MethodType):
        own: Any = getattr(function, "__func__", function)
        if not isinstance(own, types.FunctionType):
            return False
        names = set(_names(own.__code__))
        if not names.isdisjoint(FILLERS):
            return True
        cells = (cell for cell in own.__closure__ or () if cell != types.CellType())
        reached = [*(cell.cell_contents for cell in cells), *(own.__defaults__ or ())]
        reached += [own.__globals__.get(name) for name in names]
        holders = [*reached, getattr(function, "__self__", None)]
        places: list[Any] = [vars(own) for own in holders if isinstance(own, types.ModuleType)]
        places += [vars(cls) for own in holders for cls in type(own).__mro__]
        found = (place[name] for place in places for name in names & place.keys())
        reached += [own.__func__ if isinstance(own, staticmethod) else own for own in found]
    else:
        reached = [vars(type(function)).get("__call__")]
    return depth > 0 and any(is_initialiser(own, depth - 1) for own in reached)


def noise_variance(weight: torch.Tensor) -> float | None:
    """The variance of a weight that is zero or random with mean zero; `None` for any other."""
    weight = working(weight).nan_to_num(0, 0, 0)
    count, positive = int(weight.count_nonzero()), int((weight > 0).sum())
    total = float(torch.linalg.vector_norm(weight)) ** 2
    is_constant = count > 1 and total > 0.999 * count * float(weight.abs().max()) ** 2
    is_lopsided = abs(positive - count / 2) > 0.1 * count + 2.5 * count**0.5
    if is_lopsided or (is_constant and positive in (0, count)):
        return None
    return total / weight.numel()


def cosine(a: torch.Tensor, b: torch.Tensor) -> float:
    a, b = (working(own).nan_to_num(0, 0, 0).flatten() for own in (a, b))
    return float((a @ b / (a.norm() * b.norm())).nan_to_num(0, 0, 0))


class PartReset:
    """The `reset_parameters` of a child that holds some of a layer's factors.

    It is set on the instance, since quantizers find a factor by the exact type of its module.
    """

    def __init__(self, layer: Any, part: nn.Module) -> None:
        self._layer, self._part = weakref.ref(layer), weakref.ref(part)

    def _usual(self) -> Any:
        usual = getattr(type(self._part()), "reset_parameters", None)
        return usual and functools.partial(usual, self._part())

    def __call__(self) -> None:
        layer, part = self._layer(), self._part()
        if layer is not None and part is not None:
            layer._randomize(layer._fresh_variance(), only=list(part.parameters()))
        elif usual := self._usual():
            usual()

    def __reduce__(self) -> Any:
        """A copy of the layer sets its own. A copy of the child alone has its class's."""
        usual = self._usual()
        return usual.__reduce__() if usual else (type(None), ())
