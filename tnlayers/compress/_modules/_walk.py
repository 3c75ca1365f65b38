"""Walking a module tree."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def aliases(model: nn.Module) -> dict[nn.Module, list[str]]:
    """Each module, with every name that it is registered under."""
    names: dict[nn.Module, list[str]] = {}
    for name, module in model.named_modules(remove_duplicate=False):
        names.setdefault(module, []).append(name)
    return names


def named_tensors(model: nn.Module) -> dict[str, torch.Tensor]:
    """Every parameter and buffer, under each of its names."""
    parameters = model.named_parameters(remove_duplicate=False)
    return dict(itertools.chain(parameters, model.named_buffers(remove_duplicate=False)))


def stored_bytes(model: nn.Module) -> int:
    state = model.state_dict(keep_vars=True).values()
    tensors = {id(t): t for t in state if isinstance(t, torch.Tensor)}.values()
    return sum(t.numel() * t.element_size() for t in tensors)


def role_of(name: str) -> str:
    """Equal for the like parts of a model's blocks."""
    return re.sub(r"\d+", "#", name)


def part_at(model: nn.Module, name: str) -> Any:
    """The module of this name; or the parameter, for an `ExpertStack` takes the place of one."""
    path, _, child = name.rpartition(".")
    parameter = model.get_submodule(path)._parameters.get(child)
    return model.get_submodule(name) if parameter is None else parameter


def put_in(model: nn.Module, replacements: Mapping[str, Any]) -> None:
    for name, part in replacements.items():
        path, _, child = name.rpartition(".")
        parent: Any = model.get_submodule(path)
        is_module = isinstance(part, nn.Module)
        (parent._parameters if is_module else parent._modules).pop(child, None)
        (parent._modules if is_module else parent._parameters)[child] = part


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode, with each module's own mode put back afterwards."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training


def require_module(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise CompressionError(f"model must be a torch.nn.Module, got {type(model).__name__}")


def is_plain(module: nn.Module) -> bool:
    """Whether a call of it runs its class's `forward`, and nothing else."""
    return "forward" not in vars(module) and not any(getattr(module, hooks) for hooks in _HOOKS)


def parameter_count(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())
