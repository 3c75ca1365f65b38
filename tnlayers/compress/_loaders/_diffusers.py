"""`from_pretrained` and `save_pretrained` of the models of diffusers."""

from __future__ import annotations

import contextlib
import contextvars
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from tnlayers.compress._loaders._wrapping import as_path, require_loadable, require_weights, wrap
from tnlayers.compress._saving import (
    PLAN_KEY,
    apply_plan,
    make_plan,
    placeholders,
    read_whole,
    require_plain_factors,
    saved_over,
)

# During `from_pretrained`: the folder or the id that is being read.
_source: contextvars.ContextVar[Any] = contextvars.ContextVar("source", default=None)


def _from_config(original: Any, cls: type, config: Any = None, *args: Any, **kwargs: Any) -> Any:
    plan = config.get(PLAN_KEY) if isinstance(config, Mapping) else None
    if plan is None:
        return original(cls, config, *args, **kwargs)
    config = {key: value for key, value in config.items() if key != PLAN_KEY}
    result = original(cls, config, *args, **kwargs)
    if _source.get() is not None:
        model = result[0] if isinstance(result, tuple) else result
        require_loadable(plan, _source.get())
        apply_plan(model, plan, _source.get())
        unexpected = [f"^{re.escape(name)}$" for name in placeholders(model)]
        known = model._keys_to_ignore_on_load_unexpected or ()
        model._keys_to_ignore_on_load_unexpected = [*known, *unexpected]
    return result


def _from_pretrained(original: Any, cls: type, *args: Any, **kwargs: Any) -> Any:
    source = args[0] if args else kwargs.get("pretrained_model_name_or_path")
    folder = as_path(source, kwargs.get("subfolder"))
    wants_info, token = kwargs.pop("output_loading_info", False), _source.set(source)
    try:
        model, info = read_whole(
            folder, lambda: original(cls, *args, output_loading_info=True, **kwargs)
        )
    finally:
        _source.reset(token)
    require_weights(model, info["missing_keys"], source)
    return (model, info) if wants_info else model


def _save_pretrained(
    original: Any, model: Any, save_directory: Any, *args: Any, **kwargs: Any
) -> Any:
    is_main = args[0] if args else kwargs.get("is_main_process", True)
    with saved_over(Path(save_directory)) if is_main else contextlib.nullcontext():
        return _save_with_plan(original, model, save_directory, *args, **kwargs)


def _save_with_plan(
    original: Any, model: Any, save_directory: Any, *args: Any, **kwargs: Any
) -> Any:
    plan, config = make_plan(model), model.config
    if plan is None:
        return original(model, save_directory, *args, **kwargs)
    require_plain_factors(model)

    def add_placeholders(module: nn.Module, state: dict[str, Any], *rest: Any) -> None:
        state.update(placeholders(model))

    model.register_to_config(**{PLAN_KEY: plan})
    try:
        with model.register_state_dict_post_hook(add_placeholders):
            return original(model, save_directory, *args, **kwargs)
    finally:
        model._internal_dict = config


def patch(module: Any) -> None:
    wrap(sys.modules["diffusers.configuration_utils"].ConfigMixin, "from_config", _from_config)
    wrap(module.ModelMixin, "from_pretrained", _from_pretrained)
    wrap(module.ModelMixin, "save_pretrained", _save_pretrained)
