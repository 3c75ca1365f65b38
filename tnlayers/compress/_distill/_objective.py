"""The loss of distillation, for `distill_steps` and for Lightning's `Distiller` alike.

It is the output's loss, and the errors of inner features: the inputs of some of a model's modules.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.compress._analysis import Layer
from tnlayers.compress._calling import training_loss
from tnlayers.core._kernels import working

_POOLS = nn.AdaptiveAvgPool1d | nn.AdaptiveAvgPool2d | nn.AdaptiveAvgPool3d

Features = dict[Any, torch.Tensor]


def distillation_loss(
    pairs: Sequence[tuple[torch.Tensor, torch.Tensor]], kind: str, temperature: float = 1.0
) -> torch.Tensor:
    """The KL divergence of a row, or half its mean squared error, over (teacher, student) rows."""
    if kind == "features":
        temperature = 1.0
    if temperature != 1:
        pairs = [(teacher / temperature, student / temperature) for teacher, student in pairs]
    total = torch.stack([training_loss(*pair, kind) for pair in pairs]).sum()
    rows = sum(len(teacher) for teacher, _ in pairs)
    return total * temperature**2 / (2 * max(rows, 1))


def feature_shares(
    model: nn.Module, layers: Sequence[Layer], pools_tokens: bool = False
) -> dict[nn.Module, float]:
    """The modules whose inputs are matched, and how much each counts."""
    matched = [
        layer.module
        for layer in layers
        if len(layer.calls) == 1
        and layer.use.shares_input_with is None
        and not layer.rows.is_lookup
    ]
    # Before it is pooled, the last feature map of an image holds many lessons, not one.
    pools = [module for module in model.modules() if isinstance(module, _POOLS)]
    # So do the last states of a text's tokens, which come to its last norm.
    norms = [own for own in model.modules() if pools_tokens and type(own).__name__.endswith("Norm")]
    matched += (pools or norms)[-1:]
    # An input holds all that came before it, skips too, so the last one counts most.
    return {module: 0.5 / len(matched) + 0.5 * (module is matched[-1]) for module in matched}


@contextlib.contextmanager
def recorded_inputs(modules: Mapping[Any, nn.Module]) -> Iterator[Features]:
    """Collect what is passed to these modules, under their keys."""
    found: Features = {}

    def keep(key: Any, module: nn.Module, args: tuple[Any, ...]) -> None:
        if args and isinstance(args[0], torch.Tensor):
            found[key] = args[0].clone()  # The model may go on to overwrite it.

    with contextlib.ExitStack() as hooks:
        for key, module in modules.items():
            hooks.enter_context(module.register_forward_pre_hook(functools.partial(keep, key)))
        yield found


def feature_loss(
    teacher: Features,
    student: Features,
    shares: Mapping[Any, float],
    paddings: Iterable[torch.Tensor],
) -> torch.Tensor | None:
    """The weighted sum of the features' relative squared errors; `None` if no two line up."""
    masks = {mask.shape: mask for mask in paddings}
    errors = []
    for key, features in student.items():
        if key not in teacher or teacher[key].shape != features.shape:
            continue
        truth, features = working(teacher[key]), working(features)
        if features.dim() == 3 and features.shape[:2] in masks:
            kept = masks[features.shape[:2]].to(features.device, torch.bool)
            truth, features = truth[kept], features[kept]
        variance = truth.var(correction=0).clamp_min(1e-12)
        errors.append(shares[key] * F.mse_loss(features, truth.to(features)) / variance)
    return sum(own.to(errors[0].device) for own in errors) if errors else None  # type: ignore[return-value]
