"""Models that accelerate has spread over devices, or offloaded to the host or to disk."""

from __future__ import annotations

import shutil
import tempfile
import weakref
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers._extras import require
from tnlayers.compress._modules import duplicate
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._composite import Composite

# What accelerate sets on the model itself.
_WRAPPED = ("to", "cuda", "npu", "xpu", "mlu", "musa", "sdaa", "hf_device_map")


class Dispatch(NamedTuple):
    """How a model was spread."""

    device: torch.device  # where its input goes
    device_map: dict[str, Any] | None  # `None` if all of it was offloaded
    on_disk: bool


def _hooks(module: nn.Module) -> list[Any]:
    """Its `AlignDevicesHook`s. Where any other hook is among them, they are left alone."""
    hook = vars(module).get("_hf_hook")
    pending, found = [hook] if hook is not None else [], []
    while pending:
        hook = pending.pop()
        pending += getattr(hook, "hooks", ())
        found += [] if hasattr(hook, "hooks") else [hook]
    return found if all(hasattr(hook, "weights_map") for hook in found) else []


def dispatch_of(model: nn.Module) -> Dispatch | None:
    hooks = [hook for module in model.modules() for hook in _hooks(module)]
    devices = [hook.execution_device for hook in hooks if hook.execution_device is not None]
    if not devices:
        return None
    sources = [getattr(hook.weights_map, "dataset", hook.weights_map) for hook in hooks]
    on_disk = any(getattr(source, "index", None) for source in sources)
    device = torch.empty(0, device=devices[0]).device
    return Dispatch(device, vars(model).get("hf_device_map"), on_disk)


def gather(model: nn.Module) -> nn.Module:
    """Take accelerate's hooks off `model`, and give it its offloaded weights, which are not copied.

    Weights on disk are mapped into memory.
    """
    tied = _tied_names(model)
    gathered: dict[Any, torch.Tensor] = {}
    for prefix, module in model.named_modules():
        hooks = _hooks(module)
        for hook in (hook for hook in hooks if hook.offload):
            own = [*module.named_parameters(remove_duplicate=False), *module.named_buffers()]
            for name, old in own:
                if not old.is_meta or ("." in name and not hook.place_submodules):
                    continue
                value = hook.weights_map[name].detach()
                if isinstance(old, nn.Parameter):
                    value = nn.Parameter(value.to(old.dtype), old.requires_grad)
                    whole = f"{prefix}.{name}".lstrip(".")
                    value = gathered.setdefault(tied.get(whole, whole), value)
                path, _, leaf = name.rpartition(".")
                setattr(module.get_submodule(path), leaf, value)
        if hooks:
            forward = vars(module).pop("_old_forward")
            del module._hf_hook, module.forward
            if getattr(forward, "__func__", None) is not type(module).forward:
                module.forward = forward
    for name in _WRAPPED:
        vars(model).pop(name, None)
    # A weight that is tied to one on a device has just been given a copy of its own.
    for name, source in tied.items():
        path, _, leaf = name.rpartition(".")
        setattr(model.get_submodule(path), leaf, model.get_parameter(source))
    return model


def _tied_names(model: nn.Module) -> dict[str, str]:
    """For each name of a parameter, another of the same one. Offloading hides some of the ties."""
    first: dict[Any, str] = {}
    named = dict(model.named_parameters(remove_duplicate=False))
    tied = {name: first.setdefault(parameter, name) for name, parameter in named.items()}
    for name, source in (getattr(model, "all_tied_weights_keys", None) or {}).items():
        if name in named and source in named and (named[name].is_meta or named[source].is_meta):
            tied[name] = source
    return {name: source for name, source in tied.items() if name != source}


def gathered(model: nn.Module) -> nn.Module:
    """`model`; or, if it is dispatched, a plain one that shares its weights."""
    if dispatch_of(model) is None:
        return model
    kept = [*model.parameters(), *(vars(m)["_hf_hook"] for m in model.modules() if _hooks(m))]
    return gather(duplicate(model, {own: own for own in kept}))


def _reserve_tied_addresses(model: nn.Module) -> None:
    """Keep the main memory of tied weights for as long as the model lives.

    accelerate knows a tied weight by its address before the move. If that memory is freed, a weight
    read from disk may get the same address, and accelerate then puts the tied one in its place.
    """
    tied = map(model.get_parameter, _tied_names(model))
    held = [own.detach() for own in tied if own.is_cpu]
    weakref.finalize(model, held.clear)


def dispatch(model: nn.Module, how: Dispatch) -> None:
    """Have accelerate spread a plain `model` as another one was."""
    accelerate, folder = require("accelerate"), None
    if how.on_disk:
        folder = tempfile.mkdtemp(prefix="tnlayers-offload-")
        weakref.finalize(model, shutil.rmtree, folder, ignore_errors=True)
    # These read the weights of their children.
    whole = {
        type(m).__name__ for m in model.modules() if isinstance(m, FactorizedLayer | Composite)
    }
    options = {"preload_module_classes": sorted(whole)}
    if how.device_map is not None:
        options |= {"skip_keys": getattr(model, "_skip_keys_device_placement", None)}  # type: ignore[dict-item]
        _reserve_tied_addresses(model)
        accelerate.dispatch_model(
            model, how.device_map, main_device=how.device, offload_dir=folder, **options
        )
    elif folder is not None:
        accelerate.disk_offload(model, folder, how.device, **options)
    else:
        accelerate.cpu_offload(model, how.device, **options)
