"""Putting modules into a model, and keeping what the model knows of them true."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import nn

from tnlayers.compress._modules import new_biases, part_at, put_in, shared_parameters
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._attention import SplitAttention
from tnlayers.nn._hosted import Hosted
from tnlayers.nn._removed import RemovedBranch

_INITIALISED = "_is_hf_initialized"
_TIE_LISTS = ("_tied_weights_keys", "all_tied_weights_keys")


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


def mark_initialised(model: nn.Module) -> None:
    """A model of transformers draws afresh each part that it gets without this mark."""
    for module in model.modules():
        setattr(module, _INITIALISED, True)


def take_initialised(new: Any, old: Any) -> None:
    if getattr(old, _INITIALISED, False) and isinstance(new, nn.Module):
        mark_initialised(new)


def install(model: nn.Module, replacements: Mapping[str, Any]) -> None:
    """Put each module in place of the one of that name, and keep the model consistent."""
    biases = new_biases({part_at(model, name): new for name, new in replacements.items()})
    for name, new in replacements.items():
        take_initialised(new, part_at(model, name))
    put_in(model, replacements)
    for module in model.modules():
        _update_tie_lists(module)
        own = module._parameters
        own.update({name: biases[tensor] for name, tensor in own.items() if tensor in biases})
        # torch's fused encoder reads its layers' dense weights and never calls them.
        fused = isinstance(module, nn.TransformerEncoderLayer | nn.TransformerEncoder)
        ours = FactorizedLayer, SplitAttention, RemovedBranch
        if fused and any(isinstance(own, ours) for own in module.modules()):
            if isinstance(module, nn.TransformerEncoder):
                module.use_nested_tensor = False
            else:
                module.activation_relu_or_gelu = 0  # type: ignore[assignment]


def take_flags(layer: nn.Module, original: nn.Module) -> None:
    """Give `layer` the mode and the `requires_grad` of the module that it replaces."""
    layer.train(original.training)
    flags = [(name.endswith("bias"), p.requires_grad) for name, p in original.named_parameters()]
    for name, parameter in layer.named_parameters():
        alike = [flag for is_bias, flag in flags if is_bias == name.endswith("bias")]
        parameter.requires_grad_(any(alike or [flag for _, flag in flags]))
