"""The inner features that distillation matches: the inputs of some of a model's modules."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._discover import Unit
from tnlayers.core._kernels import working

_POOLS = nn.AdaptiveAvgPool1d | nn.AdaptiveAvgPool2d | nn.AdaptiveAvgPool3d

Masks = Mapping[torch.Size, torch.Tensor]


def shares(model: nn.Module, traced: Sequence[Unit]) -> dict[nn.Module, float]:
    """The modules whose inputs are matched, and how much each counts."""
    once = [u for u in traced if len(u.calls) == 1]
    seen = [u.module for u in once if not (u.source or u.rows.is_lookup)]
    # Before it is pooled, the last feature map of an image holds many lessons, not one.
    seen += [m for m in model.modules() if isinstance(m, _POOLS)][-1:]
    # An input holds all that came before it, skips too, so the last one counts most.
    return {module: 0.5 / len(seen) + 0.5 * (module is seen[-1]) for module in seen}


def relative_error(truth: torch.Tensor, x: torch.Tensor, masks: Masks) -> torch.Tensor:
    """The mean squared error, over the variance of `truth`."""
    truth, x = working(truth), working(x)
    if x.dim() == 3 and x.shape[:2] in masks:
        kept = masks[x.shape[:2]].to(x.device, torch.bool)
        truth, x = truth[kept], x[kept]
    return nn.functional.mse_loss(x, truth.to(x)) / truth.var(correction=0).clamp_min(1e-12)


@contextlib.contextmanager
def inputs_of(model: nn.Module, names: Iterable[str]) -> Iterator[dict[str, torch.Tensor]]:
    """Collect, by name, what is passed to those of the named modules that `model` has."""
    found: dict[str, torch.Tensor] = {}

    def keep(name: str, module: nn.Module, args: tuple[Any, ...]) -> None:
        if args and isinstance(args[0], torch.Tensor):
            found[name] = args[0]

    with contextlib.ExitStack() as hooks:
        for name in names:
            try:
                module = model.get_submodule(name)
            except AttributeError:
                continue
            hooks.enter_context(module.register_forward_pre_hook(functools.partial(keep, name)))
        yield found
