"""What the steps that run the model on its stand-ins share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import Layer
from tnlayers.compress._executor import digest
from tnlayers.compress._methods import Form, StandIns
from tnlayers.compress._modules import with_parameters


def by_module(stand_ins: Mapping[Layer, Any]) -> dict[nn.Module, Any]:
    return {layer.module: replacement for layer, replacement in stand_ins.items()}


def key_of(forms: Mapping[Layer, Form], *settings: Any) -> str:
    """The same for the same choices and settings, in every process."""
    return digest([(layer.number, repr(form)) for layer, form in forms.items()], settings)


def with_values(stand_ins: StandIns, values: Mapping[Any, torch.Tensor]) -> StandIns:
    """Stand-ins that have these values for some of the parameters, and share all others."""
    together = with_parameters(nn.ModuleList(stand_ins.values()), values)
    return dict(zip(stand_ins, together, strict=True))
