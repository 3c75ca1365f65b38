"""Loading, saving, initialising and resizing the models of transformers."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import inspect
import operator
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tnlayers.compress._edits import COMPOSITES, tnlayers_modules
from tnlayers.compress._errors import CompressionError, WrongModelError
from tnlayers.compress._libraries import is_hub_id, note_source
from tnlayers.compress._loaders._vocabulary import resize_token_embeddings
from tnlayers.compress._loaders._wrapping import as_path, require_loadable, require_weights, wrap
from tnlayers.compress._modules import shared_parameters
from tnlayers.compress._report import set_report
from tnlayers.compress._saving import (
    PLAN_KEY,
    TRIPWIRE,
    apply_plan,
    current_manifest,
    make_plan,
    placeholders,
    read_json,
    read_whole,
    require_plain_factors,
    require_sane_config,
    saved_over,
    stored_changes,
    stored_plan,
    write_json,
)
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._compression import initialise_as_dense
from tnlayers.nn._pair import key_in_child

# What only a factorized layer has in a state dict.
_FACTOR_KEY = re.compile(r"\.((in|out)_factor|(cores|factors|kernels)\.\d+)$")


@dataclass
class _Loading:
    """One call of `from_pretrained`."""

    cls: type
    source: Any
    skips_mismatches: bool
    plan: dict[str, Any] | None  # the folder's own, whatever config the caller passes
    is_applied: bool = False


_loading: contextvars.ContextVar[_Loading | None] = contextvars.ContextVar("loading", default=None)


def _get_config_dict(original: Any, cls: type, *args: Any, **kwargs: Any) -> Any:
    source = args[0] if args else kwargs.get("pretrained_model_name_or_path")
    as_path(source, kwargs.get("subfolder"))
    config, unused = original(cls, *args, **kwargs)
    if PLAN_KEY in config:
        require_sane_config(config, f"the config of {source}")
        config = {key: value for key, value in config.items() if key not in TRIPWIRE}
    return config, unused


def _has(model: nn.Module, name: str) -> bool:
    try:
        operator.attrgetter(name)(model)
    except AttributeError:
        return False
    return True


def _fits(model: nn.Module, name: str, entry: Mapping[str, Any]) -> bool:
    try:
        stored_changes(model, {name: {key: entry[key] for key in entry.keys() - {"tied_to"}}})
    except WrongModelError:
        return False
    return True


def _for_class(layers: Mapping[str, Any], model: Any, skips_mismatches: bool) -> dict[str, Any]:
    """The saved layers under this model's names, as it may have another head, or none."""
    prefix = f"{model.base_model_prefix}."
    renamings: list[Callable[[str], str]] = [str, prefix.__add__, lambda n: n.removeprefix(prefix)]
    rename = max(renamings, key=lambda own: sum(_has(model, own(name)) for name in layers))
    kept: dict[str, Any] = {}
    for saved_name, entry in layers.items():
        name, others = rename(saved_name), map(rename, entry["aliases"])
        entry = entry | {"aliases": [other for other in others if _has(model, other)]}
        is_inside = kept.get(name.rpartition(".")[0], {}).get("class") in COMPOSITES
        if is_inside or (_has(model, name) and (not skips_mismatches or _fits(model, name, entry))):
            kept[name] = entry
    for entry in kept.values():
        if (holder := rename(entry.pop("tied_to", ""))) in kept:
            entry["tied_to"] = holder
    return kept


def _is_exactly(model: Any, cls: type) -> bool:
    return model.__class__ is cls


def _post_init(original: Any, model: Any, *args: Any, **kwargs: Any) -> None:
    """The model is built, on the meta device, and no weight has been read yet."""
    original(model, *args, **kwargs)
    loading = _loading.get()
    if loading is None or not _is_exactly(model, loading.cls):
        return
    plan = loading.plan or getattr(model.config, PLAN_KEY, None)
    if plan is None:
        return
    require_loadable(plan, loading.source)
    for module in model.modules():
        getattr(getattr(module, "config", None), "__dict__", {}).pop(PLAN_KEY, None)
    layers = _for_class(plan["layers"], model, loading.skips_mismatches)
    apply_plan(model, plan | {"layers": layers}, loading.source)
    for target, source in model.all_tied_weights_keys.items():
        if source not in dict(model.named_parameters(remove_duplicate=False)):
            raise CompressionError(
                f"a {type(model).__name__} ties {target!r} to {source!r}, which is factorized in "
                f"{loading.source}; open that as its own class, or pass tie_word_embeddings=False"
            )
    ours = {type(module).__name__ for module in tnlayers_modules(model)}
    model._no_split_modules = {*(model._no_split_modules or ()), *ours}
    unexpected = {rf"(^|\.){re.escape(name)}$" for name in placeholders(model)}
    ignored = model._keys_to_ignore_on_load_unexpected
    kind = set if isinstance(ignored, set) else list  # Older versions add a list to it.
    model._keys_to_ignore_on_load_unexpected = kind([*(ignored or ()), *unexpected])
    loading.is_applied = True


def _initialize_weights(original: Any, model: Any, module: Any, *args: Any, **kwargs: Any) -> Any:
    """A model draws only the layers whose types it knows."""
    if not any(getattr(own, "_is_hf_initialized", False) for own in (module, *_held(module))):
        initialise_as_dense(module, lambda dense: original(model, dense, *args, **kwargs))
    return original(model, module, *args, **kwargs)


def _held(module: nn.Module) -> Iterable[nn.Parameter]:
    return module.parameters() if isinstance(module, FactorizedLayer) else ()


def _read_whole(original: Any, cls: type, *args: Any, **kwargs: Any) -> Any:
    source = args[0] if args else kwargs.get("pretrained_model_name_or_path")
    folder = as_path(source, kwargs.get("subfolder"))
    return read_whole(folder, lambda: original(cls, *args, **kwargs))


def _from_pretrained(original: Any, cls: type, *args: Any, **kwargs: Any) -> Any:
    return _read_whole(functools.partial(_load, original), cls, *args, **kwargs)


def has_plan(source: Any, options: Mapping[str, Any]) -> bool:
    """Whether the config of this Hub id has one."""
    names = "cache_dir local_files_only revision subfolder token"
    place = {name: options[name] for name in names.split() if name in options}
    configs = sys.modules["transformers.configuration_utils"].PreTrainedConfig
    return PLAN_KEY in configs.get_config_dict(source, **place)[0]


def _lacks_a_layer(unexpected: str, missing: Iterable[str]) -> bool:
    """Whether this is a factor of a layer whose dense weight the file does not have."""
    if (factor := _FACTOR_KEY.search(unexpected)) is None:
        return False
    # One of the two names may have the prefix of a base model.
    ours = f".{unexpected[: factor.start()]}.weight"
    return any(ours.endswith(f".{own}") or f".{own}".endswith(ours) for own in missing)


def _load(original: Any, cls: type, *args: Any, **kwargs: Any) -> Any:
    source = args[0] if args else kwargs.get("pretrained_model_name_or_path")
    folder = as_path(source, kwargs.get("subfolder"))
    manifest = (folder and current_manifest(folder)) or {}
    skips_mismatches = bool(kwargs.get("ignore_mismatched_sizes"))
    loading = _Loading(cls, source, skips_mismatches, stored_plan(folder) if folder else None)
    if manifest.get("quantized"):
        require_loadable(manifest, source)
    if manifest.get("format_version") == 1 and manifest["layers"]:
        settings = (manifest.get("base") or {}).get("settings", {})
        loading.plan = {"format_version": 1, "layers": manifest["layers"], "settings": settings}
        pairs = (
            name for name, own in manifest["layers"].items() if own["class"] == "LowRankLinear"
        )
        keys = (f"{name}.{side}_factor" for name in pairs for side in ("in", "out"))
        kwargs["key_mapping"] = {f"^{key}$": key_in_child(key) for key in keys} or None
    wants_info, token = kwargs.pop("output_loading_info", False), _loading.set(loading)
    try:
        model, info = original(cls, *args, output_loading_info=True, **kwargs)
    finally:
        _loading.reset(token)
    if loading.is_applied:
        require_weights(model, info["missing_keys"], source)
    elif (
        hasattr(model.config, PLAN_KEY)
        or any(_lacks_a_layer(key, info["missing_keys"]) for key in info["unexpected_keys"])
        or (info["mismatched_keys"] and is_hub_id(source) and has_plan(source, kwargs))
    ):
        raise CompressionError(
            f"{source} holds factorized layers that this {cls.__name__} did not get; open it with "
            "tnlayers.load"
        )
    if manifest.get("model") == cls.__name__ and manifest.get("report"):
        set_report(model, manifest["report"])
    note_source(model, kwargs)
    return (model, info) if wants_info else model


def _save_pretrained(original: Any, model: Any, *args: Any, **kwargs: Any) -> Any:
    vars(model.config).pop(PLAN_KEY, None)  # It came with the config of a compressed model.
    if getattr(model, "_hf_peft_config_loaded", False):  # Only the adapters are saved.
        return original(model, *args, **kwargs)
    call = inspect.signature(original).bind(model, *args, **kwargs)
    folder, plan = Path(call.arguments["save_directory"]), make_plan(model)
    is_first = not torch.distributed.is_initialized() or torch.distributed.get_rank() == 0
    writes = is_first and call.arguments.get("is_main_process", True)
    with saved_over(folder) if writes else contextlib.nullcontext():
        if plan is None:
            return original(model, *args, **kwargs)
        result = _save_with_plan(original, model, call, plan)
    if writes:
        _finish_config(folder)
    return result


def _finish_config(folder: Path) -> None:
    if stored_plan(folder):
        write_json(folder / "config.json", read_json(folder, "config.json") | TRIPWIRE)


def _upload(original: Any, model: Any, working_dir: Any, *args: Any, **kwargs: Any) -> Any:
    """With `push_to_hub=True`, this is called before `save_pretrained` returns."""
    _finish_config(Path(working_dir))
    return original(model, working_dir, *args, **kwargs)


def _save_with_plan(
    original: Any, model: Any, call: inspect.BoundArguments, plan: dict[str, Any]
) -> Any:
    require_plain_factors(model)
    given = call.arguments.get("state_dict")  # Under FSDP, all ranks but the first pass `{}`.
    state = model.state_dict() if given is None else given
    is_quantized = any(hasattr(tensor, "__tensor_flatten__") for tensor in state.values())
    if is_quantized and getattr(model, "hf_quantizer", None) is None:
        raise CompressionError("the model's weights are quantized; save it with tnlayers.save")
    repeated = shared_parameters({names[0]: own for own, names in tnlayers_modules(model).items()})
    state = {name: tensor for name, tensor in state.items() if name not in repeated}
    # The plan has the names of the modules as they are, so the weights must keep those too.
    call.arguments.update(state_dict=state | placeholders(model), save_original_format=False)
    setattr(model.config, PLAN_KEY, plan)
    try:
        return original(*call.args, **call.kwargs)
    finally:
        delattr(model.config, PLAN_KEY)


def patch_auto(module: Any) -> None:
    """These classes read the config first, and the weights later."""
    wrap(module._BaseAutoModelClass, "from_pretrained", _read_whole)


def patch_config(module: Any) -> None:
    wrap(module.PreTrainedConfig, "get_config_dict", _get_config_dict)


def patch_model(module: Any) -> None:
    wrap(module.PreTrainedModel, "post_init", _post_init)
    wrap(module.PreTrainedModel, "_initialize_weights", _initialize_weights)
    wrap(module.PreTrainedModel, "from_pretrained", _from_pretrained)
    wrap(module.PreTrainedModel, "save_pretrained", _save_pretrained)
    wrap(module.PreTrainedModel, "_upload_modified_files", _upload)
    wrap(module.PreTrainedModel, "resize_token_embeddings", resize_token_embeddings)
