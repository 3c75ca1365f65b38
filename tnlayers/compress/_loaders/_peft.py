"""LoRA on factorized layers, with peft."""

from __future__ import annotations

import contextlib
import copy
import difflib
import functools
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from torch import nn

from tnlayers.compress._analysis import listed
from tnlayers.compress._edits import tnlayers_modules
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._libraries import SOURCE, library_of
from tnlayers.compress._loaders._transformers import has_plan
from tnlayers.compress._loaders._wrapping import wrap
from tnlayers.compress._modules import conv1d_types, require_module
from tnlayers.nn import FactorizedLayer, FactorizedLinear
from tnlayers.nn._experts import ExpertStack
from tnlayers.nn._hosted import Hosted
from tnlayers.nn._pair import LinearPair
from tnlayers.nn._removed import RemovedBranch

_ALL = "all-linear"
_DENSE_SOURCE = "_tnlayers_dense_source"


def _adapted(name: str, module: nn.Module) -> list[str]:
    """The modules that get an adapter when the user names this one."""
    if isinstance(module, RemovedBranch):
        return []
    if isinstance(module, Hosted):
        return _adapted(f"{name}.inner", module.inner)
    if isinstance(module, LinearPair):
        return [f"{name}.{child}" for child, own in module.named_children() if own.in_features]
    if isinstance(module, FactorizedLayer) and not isinstance(module, FactorizedLinear):
        raise CompressionError(
            f"{name!r} is a {type(module).__name__}, and only linear layers take LoRA once they "
            "are factorized; train it whole, with modules_to_save, or exclude it from compression"
        )
    return [name]


def _whole_layers(model: nn.Module) -> dict[str, nn.Module]:
    """The model's modules by name, without the factors of a layer."""
    kinds = FactorizedLayer, Hosted, ExpertStack
    layers = [module for module in model.modules() if isinstance(module, kinds)]
    parts = {part for layer in layers for part in layer.modules() if part is not layer}
    return {name: module for name, module in model.named_modules() if module not in parts}


def _head(model: Any) -> set[nn.Module]:
    head = model.get_output_embeddings() if hasattr(model, "get_output_embeddings") else None
    return set() if head is None else set(head.modules())


def lora_targets(model: nn.Module, names: str | Iterable[str] = _ALL) -> list[str]:
    """The `target_modules` for peft that adapt these layers, factorized or not.

    A low-rank or skeleton layer gets an adapter on each of its two factors, and can be merged.

    >>> from tnlayers import LowRankLinear
    >>> model = nn.ModuleDict({"q_proj": LowRankLinear(8, 8, rank=2), "v_proj": nn.Linear(8, 8)})
    >>> lora_targets(model, ["q_proj", "v_proj"])
    ['q_proj.first', 'q_proj.second', 'v_proj']

    Args:
        model: a compressed model.
        names: the names of layers in the dense model, or the ends of those, as peft takes them.
            With "all-linear", every linear layer but the output head.
    """
    require_module(model)
    modules, chosen = _whole_layers(model), set()
    for wanted in listed(names):
        if wanted == _ALL:
            kinds, head = (nn.Linear, FactorizedLinear, *conv1d_types()), _head(model)
            found = {n for n, own in modules.items() if isinstance(own, kinds) and own not in head}
        else:
            found = {name for name in modules if f".{name}".endswith(f".{wanted}")}
        if not found:
            ends = {name.rpartition(".")[2] for name in modules if name}
            near = ", ".join(map(repr, difflib.get_close_matches(str(wanted), ends, 5, 0.0)))
            raise CompressionError(f"{wanted!r} names no layer of the model; near names: {near}")
        chosen |= found
    return [own for name in modules if name in chosen for own in _adapted(name, modules[name])]


@functools.cache
def _adapter_beside() -> type:
    """peft's adapter for a tensorized layer, whose factors cannot take an update of low rank."""
    base: Any = sys.modules["peft.tuners.lora"].Linear

    class AdapterBeside(base):
        def merge(self, *args: Any, **kwargs: Any) -> None:
            layer = self.get_base_layer()
            if isinstance(layer, FactorizedLayer):
                warnings.warn(
                    f"a {type(layer).__name__} turns dense when an adapter is merged into it; to "
                    "keep the size, compress with formats=['skeleton', 'lowrank', 'narrow']",
                    stacklevel=2,
                )
                self.base_layer: nn.Module = layer.to_dense().requires_grad_(False)
            super().merge(*args, **kwargs)

    return AdapterBeside


def _layers_of_ours(model: nn.Module) -> dict[str, nn.Module]:
    ours = FactorizedLayer, Hosted, RemovedBranch
    return {name: own for name, own in _whole_layers(model).items() if isinstance(own, ours)}


def _inject_adapter(
    original: Any, tuner: Any, model: nn.Module, adapter_name: str, *args: Any, **kwargs: Any
) -> Any:
    """The config is about to name this model's factors, and the user may use theirs again."""
    if tnlayers_modules(model):
        config = tuner.peft_config[adapter_name] = copy.deepcopy(tuner.peft_config[adapter_name])
        vars(config)[_DENSE_SOURCE] = _dense_source(model)
    return original(tuner, model, adapter_name, *args, **kwargs)


def _dense_source(model: nn.Module) -> str | None:
    """The name that a compressed model still has from the dense one."""
    name, options = vars(model).get("name_or_path"), vars(model).get(SOURCE)
    if not name or library_of(model) != "transformers":
        return None
    options = options if isinstance(options, dict) else {}
    with contextlib.suppress(OSError):
        if has_plan(name, options | {"local_files_only": True}):
            return None
    return name


def _save_config(original: Any, config: Any, *args: Any, **kwargs: Any) -> Any:
    """`AutoPeftModel` opens the base that the config names, and that must not be the dense one."""
    dense = vars(config).get(_DENSE_SOURCE)
    if dense is not None and dense == config.base_model_name_or_path:
        config = copy.copy(config)
        config.base_model_name_or_path = (
            f"{dense} as compressed by tnlayers: open that, then use PeftModel.from_pretrained"
        )
    return original(config, *args, **kwargs)


def _pass_settings_on(config: Any, parts: Mapping[str, list[str]]) -> None:
    """What the config says of a layer holds for its `parts`, the modules that get the adapters."""
    pattern_for = sys.modules["peft.utils.other"].get_pattern_key
    for setting in ("rank_pattern", "alpha_pattern"):
        values = getattr(config, setting, None) or {}
        for name, own in parts.items():
            if (key := pattern_for(list(values), name)) in values:
                values |= {re.escape(part): values[key] for part in own if part != name}
    if inputs := getattr(config, "feedforward_modules", None):  # IA³ scales their inputs.
        ends = inputs if isinstance(inputs, str) else f".*({'|'.join(map(re.escape, inputs))})"
        chosen = (
            name for name, own in parts.items() if any(re.fullmatch(ends, k) for k in (name, *own))
        )
        config.feedforward_modules = {part for name in chosen for part in parts[name]}


def _expand_targets(original: Any, config: Any, model: nn.Module) -> Any:
    """peft calls this on every config, before it looks for the modules to adapt."""
    asked = getattr(config, "target_modules", None)
    config = original(config, model)
    layers = _layers_of_ours(model)
    if not layers or not asked:
        return config
    modules = dict(model.named_modules())
    matches = sys.modules["peft.tuners.tuners_utils"].check_target_module_exists
    if isinstance(asked, str) and asked.lower() == _ALL:
        whole, head = _whole_layers(model), _head(model)
        named = {name for name in config.target_modules if name in whole}
        named |= {name for name, own in layers.items() if isinstance(own, FactorizedLinear)}
        config.target_modules = named
        named = {name for name in named if modules[name] not in head and matches(config, name)}
    else:
        named = {name for name in modules if matches(config, name)}
        if named.isdisjoint(layers):
            return config
    parts = {name: _adapted(name, modules[name]) for name in sorted(named)}
    config.target_modules = {part for own in parts.values() for part in own}
    _pass_settings_on(config, parts)
    if hasattr(config, "_register_custom_module"):
        adapter = _adapter_beside()
        kinds = {type(modules[name]) for name in config.target_modules}
        config._register_custom_module(
            {cls: adapter for cls in kinds if issubclass(cls, FactorizedLayer)}
        )
    return config


def patch(module: Any) -> None:
    wrap(module, "_maybe_include_all_linear_layers", _expand_targets)
    wrap(module.BaseTuner, "inject_adapter", _inject_adapter)
    wrap(module.PeftConfig, "save_pretrained", _save_config)
