"""The kinds of edit. Each names a module of the user's model, and says what becomes of it.

`applied` gives the new module, and leaves the old one as it is. An edit that is read from a saved
folder has no values: those are loaded afterwards.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from tnlayers.compress._edits._install import take_flags
from tnlayers.compress._edits._opened import opened
from tnlayers.compress._edits._resize import (
    narrowed,
    narrowing_of,
    set_narrowing,
    unit_index,
    width_of,
)
from tnlayers.compress._errors import WrongModelError
from tnlayers.compress._modules import (
    as_standard,
    conv1d_types,
    is_layer,
    named_tensors,
    with_parameters,
)
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._compression import dense_arguments
from tnlayers.nn._removed import RemovedBranch

_ATTRIBUTES = "_tnlayers_attributes"  # on a module: the original values of those that were set
_PLAIN = bool, int, float, str
_MOST_OUTPUTS = 16


@dataclass(frozen=True)
class Open:
    """A module, or a stack of experts, becomes a `Composite`, whose children can be replaced."""

    name: str
    recipe: Mapping[str, Any]
    shares: bool = False  # The composite is on the memory of the old module.

    def applied(self, old: Any) -> nn.Module:
        composite = opened(old, self.recipe, self.shares)
        if composite is None:
            raise WrongModelError(
                f"its {self.name!r} is a {type(old).__name__}, and cannot become a "
                f"{self.recipe['class']}"
            )
        return composite


@dataclass(frozen=True)
class Replace:
    """A factorized layer takes the place of a layer of the same kind and settings."""

    name: str
    layer: FactorizedLayer

    def applied(self, old: Any) -> nn.Module:
        standard = (as_standard(old) or old) if isinstance(old, nn.Module) else old
        kind = standard.dense_type if isinstance(standard, FactorizedLayer) else type(standard)
        if kind is not self.layer.dense_type:
            raise WrongModelError(
                f"its {self.name!r} is a {type(old).__name__}, not a "
                f"{self.layer.dense_type.__name__}"
            )
        found = dense_arguments(self.layer, of=standard)
        for key, value in dense_arguments(self.layer).items():
            if found[key] != value:
                raise WrongModelError(
                    f"its {self.name!r} has {key}={found[key]}, and the saved one {value}"
                )
        take_flags(self.layer, old)
        return set_narrowing(self.layer, narrowing_of(old))


@dataclass(frozen=True)
class Resize:
    """A plain module keeps some of its "inputs" or its "outputs"."""

    name: str
    side: str
    before: int
    after: int
    parts: int = 1  # The side holds so many runs of the same units, as a fused gate does.
    units: torch.Tensor | None = None  # those of a run that stay

    def applied(self, old: Any) -> nn.Module:
        found = width_of(old, self.side) if named_tensors(old) else 0
        if found != self.before or not 0 < self.after <= found:
            raise WrongModelError(
                f"its {self.name!r} has {found} {self.side}, and the saved one had {self.before}"
            )
        index = None if self.units is None else unit_index(self.units, found, self.parts)
        note = {self.side: {"original": self.before, "parts": self.parts}}
        return set_narrowing(narrowed(old, self.side, self.after, index), note | narrowing_of(old))


@dataclass(frozen=True)
class Assign:
    """A plain layer takes the weight and the bias of a `torch.nn` layer of its shape."""

    name: str
    source: nn.Module

    def applied(self, old: Any) -> nn.Module:
        values = dict(self.source.named_parameters())
        if type(old) in conv1d_types():
            values["weight"] = values["weight"].T  # type: ignore[assignment]
        own = old.named_parameters()
        return with_parameters(old, {p: values[name].contiguous() for name, p in own})


@dataclass(frozen=True)
class Remove:
    """A module of a residual branch makes way for a `RemovedBranch`, which has these settings."""

    name: str
    end: str | None = None
    features: int = 0
    axis: int = -1
    outputs: int = 0
    bias: Any = None  # the constant, if it is not the old bias

    def applied(self, old: Any) -> nn.Module:
        if not 0 <= self.outputs <= _MOST_OUTPUTS or not -_MOST_OUTPUTS <= self.axis < 0:
            raise WrongModelError(f"its {self.name!r} cannot give what the saved one gave")
        if self.end is not None:
            last = dict(old.named_modules()).get(self.end)
            if last is None or not is_layer(last) or self.features not in last.weight.shape[:2]:
                raise WrongModelError(
                    f"its {self.name!r} does not end in a layer of {self.features} outputs"
                )
        new = RemovedBranch(old, self.end, self.features, self.axis, self.outputs)
        if new.bias is None or self.bias is None:
            return new
        return with_parameters(new, {new.bias: self.bias})


@dataclass(frozen=True)
class SetAttribute:
    """A module gets another value for a plain attribute, such as its number of heads."""

    name: str
    attribute: str
    value: bool | int | float | str

    def check(self, module: nn.Module) -> None:
        old = vars(module).get(self.attribute)
        if self.attribute[:1] == "_" or type(old) not in _PLAIN or type(self.value) not in _PLAIN:
            raise WrongModelError(f"its {self.name!r} has no plain attribute {self.attribute!r}")

    def make(self, module: nn.Module) -> None:
        originals = {self.attribute: getattr(module, self.attribute)} | original_attributes(module)
        setattr(module, self.attribute, self.value)
        vars(module).pop(_ATTRIBUTES, None)
        if changed := {key: old for key, old in originals.items() if getattr(module, key) != old}:
            vars(module)[_ATTRIBUTES] = changed


def original_attributes(module: nn.Module) -> dict[str, Any]:
    """Those that a `SetAttribute` has changed."""
    return vars(module).get(_ATTRIBUTES, {})


def forget_originals(module: nn.Module) -> None:
    """Let its narrowing and its attributes pass for those that it was built with."""
    vars(set_narrowing(module, {})).pop(_ATTRIBUTES, None)


Edit = Open | Replace | Resize | Assign | Remove | SetAttribute
