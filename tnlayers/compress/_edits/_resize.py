"""Plain modules with fewer units than they had, and the way back to their old shapes."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable

import torch
from torch import nn

from tnlayers.compress._modules import conv1d_types, named_tensors

# On a narrowed module: by side, its `original` size, and the `parts` that each hold every unit.
NARROWED = "_tnlayers_narrowed"

Narrowing = dict[str, dict[str, int]]


def narrowing_of(module: nn.Module) -> Narrowing:
    return vars(module).get(NARROWED, {})


def set_narrowing(module: nn.Module, narrowing: Narrowing) -> nn.Module:
    vars(module).pop(NARROWED, None)
    if narrowing:
        vars(module)[NARROWED] = narrowing
    return module


def _axes(module: nn.Module, side: str) -> dict[str, int]:
    """The module's own tensors that have the units of this side, "inputs" or "outputs"."""
    is_transposed = type(module) in conv1d_types()
    if side == "inputs":
        return {"weight": 0 if is_transposed else 1}
    own = named_tensors(module).items()
    axes = {name: 0 for name, tensor in own if "." not in name and tensor.dim()}
    return axes | ({"weight": 1} if is_transposed else {})


def width_of(module: nn.Module, side: str) -> int:
    name, axis = next(iter(_axes(module, side).items()))
    return getattr(module, name).shape[axis]


def _resized(
    module: nn.Module, side: str, change: Callable[[torch.Tensor, int], torch.Tensor]
) -> nn.Module:
    """A copy, with `change(tensor, axis)` for each tensor that has this side's units."""
    axes, before = _axes(module, side), width_of(module, side)
    changed = {}
    for name, axis in axes.items():
        old = getattr(module, name)
        new = change(old.detach(), axis).contiguous()
        changed[id(old)] = (
            nn.Parameter(new, old.requires_grad) if type(old) is nn.Parameter else new
        )
    result = copy.deepcopy(module, changed)
    sizes = ["in_features", "in_channels", "nx"]
    if side == "outputs":
        is_depthwise = getattr(module, "groups", 1) > 1
        sizes = ["out_features", "out_channels", "nf", "num_features", "num_parameters"]
        sizes += ["in_channels", "groups"] if is_depthwise else []
    for name in sizes:
        if vars(result).get(name) == before:
            setattr(result, name, width_of(result, side))
    return result


def unit_index(units: torch.Tensor, size: int, parts: int) -> torch.Tensor:
    """Where these units are, on an axis of this size that holds `parts` runs of all units."""
    return torch.cat([units + part * (size // parts) for part in range(parts)])


def narrowed(module: nn.Module, side: str, size: int, index: torch.Tensor | None) -> nn.Module:
    """A copy that has the `size` entries at `index` on this side; without that, no values."""

    def cut(tensor: torch.Tensor, axis: int) -> torch.Tensor:
        if index is None:
            return torch.empty_like(tensor.narrow(axis, 0, size), device="meta")
        return tensor.index_select(axis, index.to(tensor.device))

    return _resized(module, side, cut)


def _padded(parts: int, size: int, repeats: bool, tensor: torch.Tensor, axis: int) -> torch.Tensor:
    runs = tensor.movedim(axis, -1).unflatten(-1, (parts, -1))
    last = runs[..., -1:] if repeats else torch.zeros_like(runs[..., -1:])
    added = last.expand(*runs.shape[:-1], size // parts - runs.shape[-1])
    return torch.cat([runs, added], -1).flatten(-2).movedim(-1, axis)


def restored_width(module: nn.Module) -> nn.Module:
    """The module in its original shapes. The chain's end has zero weights for the added units.

    Before it they repeat the last kept unit, since a value such as zero may be one to divide by.
    """
    for side, note in narrowing_of(module).items():
        pad = functools.partial(_padded, note["parts"], note["original"], side == "outputs")
        module = set_narrowing(_resized(module, side, pad), {})
    return module
