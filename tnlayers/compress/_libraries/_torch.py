"""An `nn.Sequential` of torch's own layers as plain data, and back."""

from __future__ import annotations

import contextlib
import inspect
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

from torch import nn

from tnlayers.compress._blame import by_model
from tnlayers.compress._edits import narrowing_of, undoing
from tnlayers.compress._libraries._description import Builder, Description
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._compression import dense_arguments

_FAMILIES = (
    "activation batchnorm conv dropout flatten instancenorm linear normalization padding pooling "
    "sparse upsampling"
)
_ALLOWED = {
    name: cls
    for name, cls in vars(nn).items()
    if isinstance(cls, type)
    and cls.__module__.removeprefix("torch.nn.modules.") in _FAMILIES.split()
    and not name.startswith(("Lazy", "Multihead", "Sync"))
}


class _NotAllowedError(Exception):
    """A part of the model is not on the allow-list."""


def _describe_module(module: Any) -> dict[str, Any]:
    if type(module) is nn.Sequential:
        return {"parts": {name: _describe_module(part) for name, part in module._modules.items()}}
    if narrowing_of(module):
        module = undoing(module).modules[""]
    if isinstance(module, FactorizedLayer):
        return {"class": module.dense_type.__name__, "arguments": dense_arguments(module)}
    if _ALLOWED.get(type(module).__name__) is not type(module):
        raise _NotAllowedError
    names = inspect.signature(type(module)).parameters
    arguments = {name: vars(module)[name] for name in names if name in vars(module)}
    if "bias" in names:
        arguments["bias"] = getattr(module, "bias", None) is not None
    return {"class": type(module).__name__, "arguments": arguments}


def _build_module(description: dict[str, Any]) -> nn.Module:
    if "parts" in description:
        parts = description["parts"].items()
        return nn.Sequential(OrderedDict((name, _build_module(part)) for name, part in parts))
    given = description["arguments"].items()
    arguments = {k: tuple(v) if isinstance(v, list) else v for k, v in given if k != "device"}
    return by_model(_ALLOWED[description["class"]], **arguments)


def describe(model: nn.Module) -> Iterator[Description]:
    with contextlib.suppress(_NotAllowedError):
        yield Description({"name": "Sequential", **_describe_module(model)}, {})


def builder(description: Description) -> Builder:
    return lambda: _build_module(description.base)
