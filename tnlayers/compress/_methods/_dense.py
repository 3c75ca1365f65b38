"""The form of a layer that stays dense, and only gets new values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import Layer
from tnlayers.compress._edits import Assign, Edit
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._methods._protocol import Fit, StandIns
from tnlayers.compress._modules import conv1d_types, with_parameters
from tnlayers.core._fit import Metric
from tnlayers.nn._compression import replaced_type


def shift_bias(module: Any, shift: torch.Tensor | None) -> None:
    if shift is not None and getattr(module, "bias", None) is not None:
        module.bias = nn.Parameter(module.bias + shift.flatten().to(module.bias), False)


def dense_stand_ins(
    layer: Layer, change: torch.Tensor, bias_shift: torch.Tensor | None
) -> StandIns:
    """Dense layers, whose matrices differ from this one's by `change`."""
    weight = layer.dense.weight
    weight = (weight + layer.smallest.weight(change).to(weight.device)).to(weight)
    members = layer, *layer.tied
    result = {own: with_parameters(own.dense, {own.dense.weight: weight}) for own in members}
    shift_bias(result[layer], bias_shift)
    return result


def plain_stand_in(layer: Layer, like: Any, matrix: torch.Tensor, shift: Any) -> nn.Module:
    """A copy of the plain layer `like`, with this weight, which it takes in its own shape."""
    module = with_parameters(like, {like.weight: matrix.reshape(like.weight.shape).contiguous()})
    if not bool(module.weight.isfinite().all()):
        raise CompressionError(
            f"{layer.name!r} could not be fitted: its weight is not finite in "
            f"{like.weight.dtype}; fit in float32"
        )
    shift_bias(module, shift)
    return module


@dataclass(frozen=True)
class Refit:
    """For a linear layer or a convolution that loses outputs, or that distillation trains."""

    layer: Layer = field(repr=False)

    def fit(self, target: torch.Tensor, metric: Metric, effort: float) -> Fit:
        return [target.clone()]

    def from_estimate(self, kept: Fit, target: torch.Tensor, metric: Callable[[], Metric]) -> Fit:
        return kept

    def approximation(self, fit: Fit) -> torch.Tensor:
        return fit[0]

    def stand_ins(self, fit: Fit, bias_shift: torch.Tensor | None, input_sizes: Any) -> StandIns:
        return {self.layer: plain_stand_in(self.layer, self.layer.dense, fit[0], bias_shift)}

    def blanks(self) -> StandIns:
        return {self.layer: self.layer.dense}

    def gain_parameter(self, stand_in: nn.Module) -> torch.Tensor | None:
        return stand_in.weight if isinstance(stand_in, nn.Linear) else None

    def edits(self, stand_ins: StandIns) -> list[Edit]:
        return [Assign(self.layer.name, stand_ins[self.layer])]


def can_assign(layer: Layer) -> bool:
    """Whether the user's model holds it as a plain product of its own, which may get new values."""
    is_plain_type = type(layer.module) in (
        nn.Linear,
        nn.Conv1d,
        nn.Conv2d,
        nn.Conv3d,
        *conv1d_types(),
    )
    is_opened = layer.parent_recipe is not None or replaced_type(layer.module) is not None
    return is_plain_type and not is_opened and layer.shared_weights is None
