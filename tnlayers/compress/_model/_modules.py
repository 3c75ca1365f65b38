"""Walking, copying and editing a module tree."""

from __future__ import annotations

import contextlib
import copy
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError, brief, raise_if_out_of_memory
from tnlayers.compress._model._blame import by_model, is_ours
from tnlayers.compress._model._trees import leaves
from tnlayers.core._kernels import Device
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._attention import SplitAttention
from tnlayers.nn._experts import ExpertStack
from tnlayers.nn._hosted import Hosted
from tnlayers.nn._skeleton import Skeleton

_TIE_LISTS = ("_tied_weights_keys", "all_tied_weights_keys")
_THREADING = ("_thread", "threading", "_contextvars")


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


def _new_biases(changes: Mapping[Any, Any]) -> dict[nn.Parameter, nn.Parameter]:
    """For each bias that goes with its module, the one that all of its holders get instead."""
    biases: dict[nn.Parameter, nn.Parameter] = {}
    for old, new in changes.items():
        before, after = (getattr(module, "bias", None) for module in (old, new))
        if isinstance(before, nn.Parameter) and isinstance(after, nn.Parameter):
            new.bias = biases.setdefault(before, after)
    return biases


def _uncopyable(model: nn.Module) -> dict[int, Any]:
    """By `id`, what a copy gets for the things that a forward may keep, and deepcopy refuses.

    It shares locks and their kin with the model, and so guards whatever those guard.
    """
    found: dict[int, Any] = {}

    def is_shared(key: Any, value: Any) -> bool:
        if any(cls.__module__ in _THREADING for cls in type(value).__mro__):
            found[id(value)] = value
        return id(value) in found

    for leaf in leaves(list(map(vars, model.modules())), into_objects=True, skips=is_shared):
        if isinstance(leaf, torch.Tensor) and not leaf.is_leaf:  # Autograd has computed it.
            found[id(leaf)] = leaf.detach().clone()
    return found


def duplicate(model: nn.Module, substitutes: Mapping[Any, Any] | None = None) -> nn.Module:
    """A deep copy, in which the keys of `substitutes` are replaced instead of copied."""
    substitutes = {**(substitutes or {}), **_new_biases(substitutes or {})}
    memo: dict[int, Any] = {id(old): new for old, new in substitutes.items()}
    try:
        try:
            result = copy.deepcopy(model, dict(memo))
        except (TypeError, RuntimeError) as error:
            raise_if_out_of_memory(error)
            result = copy.deepcopy(model, _uncopyable(model) | memo)
    except Exception as error:
        raise_if_out_of_memory(error)
        raise CompressionError(
            f"the model cannot be copied with copy.deepcopy ({brief(error)}); remove the attribute "
            "that prevents it, such as an open file"
        ) from error
    if any(isinstance(own, ExpertStack) for own in (*substitutes, *substitutes.values())):
        _sort_parts(result)
    return result


def _sort_parts(module: nn.Module) -> None:
    """Move each stack that took a parameter's place among the modules, and the other way round."""
    parts: dict[str, Any] = {**module._parameters, **module._modules}
    put_in(module, {name: part for name, part in parts.items() if part is not None})
    for child in module.children():
        _sort_parts(child)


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


def _update_tie_lists(module: Any) -> None:
    """Keep the lists of transformers true: of dense weights to tie, and of all that is tied."""
    lists = vars(module).pop("_tnlayers_tie_lists", None) or {
        name: keys for name in _TIE_LISTS if isinstance(keys := getattr(module, name, None), dict)
    }
    if not lists:
        return
    named = module.named_modules(remove_duplicate=False)
    layers = {name: own for name, own in named if isinstance(own, FactorizedLayer | Hosted)}
    gone = {f"{name}.weight" for name in layers}
    for name, keys in lists.items():
        kept = {key: source for key, source in keys.items() if key not in gone}
        if name == "all_tied_weights_keys":
            kept |= shared_parameters(
                {n: own for n, own in layers.items() if not isinstance(own, Hosted)}
            )
        if kept != getattr(module, name):
            setattr(module, name, kept)
        if kept != keys:
            vars(module)["_tnlayers_tie_lists"] = lists


def shared_parameters(modules: Mapping[str, nn.Module]) -> dict[str, str]:
    """For each name of a parameter of these modules but its first, that first name."""
    first: dict[nn.Parameter, str] = {}
    pairs = [
        (name, first.setdefault(parameter, name))
        for prefix, module in modules.items()
        for name, parameter in module.named_parameters(prefix, remove_duplicate=False)
    ]
    return {name: source for name, source in pairs if name != source}


def install(model: nn.Module, replacements: Mapping[str, Any]) -> None:
    """Put each module in place of the one of that name, and keep the model consistent."""
    biases = _new_biases({part_at(model, name): new for name, new in replacements.items()})
    put_in(model, replacements)
    for module in model.modules():
        _update_tie_lists(module)
        own = module._parameters
        own.update({name: biases[tensor] for name, tensor in own.items() if tensor in biases})
        # torch's fused encoder reads its layers' dense weights and never calls them.
        fused = isinstance(module, nn.TransformerEncoderLayer | nn.TransformerEncoder)
        if fused and any(isinstance(m, FactorizedLayer | SplitAttention) for m in module.modules()):
            if isinstance(module, nn.TransformerEncoder):
                module.use_nested_tensor = False
            else:
                module.activation_relu_or_gelu = 0  # type: ignore[assignment]


def tie(layer: Any, holder: Any) -> None:
    """Make a low-rank layer use the factors of another."""
    is_transposed = (layer.dense_type is nn.Embedding) != (holder.dense_type is nn.Embedding)
    factors = holder._factors()[:: -1 if is_transposed else 1]
    if [f.shape for f in factors] != [f.shape for f in layer._factors()]:
        raise ValueError("tied layers must have factors of the same shapes")
    layer.in_factor, layer.out_factor = factors
    if isinstance(layer, Skeleton):
        layer.order = holder._order().clone()  # Loaders tie parameters, and no buffer.
    layer._is_tied = holder._is_tied = True
    for own in (layer, holder):
        # A head needs the padding's row too, so the factors hold it.
        if is_transposed and own.dense_type is nn.Embedding:
            own.padding_row = None


@contextlib.contextmanager
def intercepted(handlers: Mapping[Any, Callable[..., torch.Tensor]]) -> Iterator[None]:
    """Have each layer's calls answered by its handler, whose first argument is the input.

    A handler's own error comes out of the block, even if the model catches it or wraps it.
    """
    faults: list[Exception] = []

    def adapt(handler: Callable[..., torch.Tensor], /, *args: Any, **kwargs: Any) -> torch.Tensor:
        args = args or (kwargs.pop("input" if "input" in kwargs else next(iter(kwargs))),)
        try:
            return handler(*args, **kwargs)
        except Exception as error:
            if is_ours(error):
                faults.append(error)
            raise

    try:
        for module, handler in handlers.items():
            module.forward = functools.partial(adapt, handler)
        yield
    except Exception:
        if not faults:
            raise
    finally:
        for module in handlers:
            vars(module).pop("forward", None)
    if faults:
        raise faults[0]


def call_dense(module: nn.Module, /, *args: Any, **kwargs: Any) -> torch.Tensor:
    """A layer's own forward, past any interception."""
    return by_model(type(module).forward, module, *args, **kwargs)


def usable_device(device: Device) -> torch.device | None:
    if device is None:
        return None
    try:
        probe = torch.zeros((), device=device)
        probe.item()
    except Exception as error:
        raise_if_out_of_memory(error)
        raise CompressionError(
            f"device={device!r} cannot be used here ({brief(error)}); try 'cpu', or leave it out"
        ) from error
    return probe.device


def take_flags(layer: nn.Module, original: nn.Module) -> None:
    """Give `layer` the mode and the `requires_grad` of the module that it replaces."""
    layer.train(original.training)
    flags = [(name.endswith("bias"), p.requires_grad) for name, p in original.named_parameters()]
    for name, parameter in layer.named_parameters():
        alike = [flag for is_bias, flag in flags if is_bias == name.endswith("bias")]
        parameter.requires_grad_(any(alike or [flag for _, flag in flags]))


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
