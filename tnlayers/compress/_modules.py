"""Walking, copying and editing a module tree."""

from __future__ import annotations

import contextlib
import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError, brief
from tnlayers.core._checks import Device
from tnlayers.nn import FactorizedLayer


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


def duplicate(model: nn.Module, substitutes: Mapping[Any, nn.Module] | None = None) -> nn.Module:
    """A deep copy, in which the keys of `substitutes` are replaced instead of copied."""
    memo: dict[int, Any] = {id(old): new for old, new in (substitutes or {}).items()}
    for module in model.modules():
        for value in vars(module).values():
            # Hook-based weight norm and pruning leave a computed tensor that deepcopy refuses.
            if isinstance(value, torch.Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach().clone()
    try:
        return copy.deepcopy(model, memo)
    except Exception as error:
        raise CompressionError(
            f"the model cannot be copied with copy.deepcopy ({brief(error)}); remove the attribute "
            "that prevents it, such as an open file or a lock"
        ) from error


def install(model: nn.Module, replacements: Mapping[str, nn.Module]) -> None:
    """Put each module in place of the one of that name."""
    for name, module in replacements.items():
        parent, _, child = name.rpartition(".")
        model.get_submodule(parent)._modules[child] = module
    for module in model.modules():
        # torch's fused encoder reads its layers' dense weights and never calls them.
        fused = isinstance(module, nn.TransformerEncoderLayer | nn.TransformerEncoder)
        if fused and any(isinstance(m, FactorizedLayer) for m in module.modules()):
            if isinstance(module, nn.TransformerEncoder):
                module.use_nested_tensor = False
            else:
                module.activation_relu_or_gelu = 0  # type: ignore[assignment]


@contextlib.contextmanager
def intercepted(handlers: Mapping[Any, Callable[[torch.Tensor], torch.Tensor]]) -> Iterator[None]:
    """Have each layer's calls answered by its handler, which takes the layer's one input."""

    def adapt(handler: Callable[[torch.Tensor], torch.Tensor]) -> Callable[..., torch.Tensor]:
        return lambda *args, **kwargs: handler(*args, *kwargs.values())

    try:
        for module, handler in handlers.items():
            module.forward = adapt(handler)
        yield
    finally:
        for module in handlers:
            vars(module).pop("forward", None)


def call_dense(module: nn.Module, x: torch.Tensor) -> torch.Tensor:
    """A layer's own forward, past any interception."""
    return type(module).forward(module, x)


@contextlib.contextmanager
def unfused_attention() -> Iterator[None]:
    """Make torch's transformer modules call their layers, so that those are seen and counted."""
    enabled = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(enabled)


def usable_device(device: Device) -> torch.device | None:
    if device is None:
        return None
    try:
        torch.zeros((), device=device).item()
    except Exception as error:
        raise CompressionError(
            f"device={device!r} cannot be used here ({brief(error)}); try 'cpu', or leave it out"
        ) from error
    return torch.device(device)


def take_flags(layer: nn.Module, original: Any) -> None:
    """Give `layer` the mode and the `requires_grad` of the dense layer that it replaces."""
    layer.train(original.training)
    for name, parameter in layer.named_parameters():
        source = original.bias if name == "bias" else original.weight
        parameter.requires_grad_(source.requires_grad)
