"""`PyTorchModelHubMixin`, whose loader passes over missing weights without a word."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch

from tnlayers.compress._loaders._wrapping import require_weights, wrap
from tnlayers.compress._saving import (
    PLAN_KEY,
    apply_plan,
    make_plan,
    placeholders,
    require_plain_factors,
)

_WEIGHTS = "model.safetensors"


def _save_pretrained(
    original: Any, model: Any, save_directory: Any, *args: Any, **kwargs: Any
) -> Any:
    saved = getattr(model, "module", model)  # as the mixin does
    if (plan := make_plan(saved)) is None:
        return original(model, save_directory, *args, **kwargs)
    require_plain_factors(saved)
    result, path = original(model, save_directory, *args, **kwargs), Path(save_directory, _WEIGHTS)
    with safetensors.safe_open(path, "pt") as file:
        metadata = (file.metadata() or {}) | {PLAN_KEY: json.dumps(plan)}
    partial = path.with_suffix(".partial")
    tensors = safetensors.torch.load_file(path) | placeholders(saved)
    safetensors.torch.save_file(tensors, partial, metadata)
    del tensors  # Windows replaces no file that is mapped.
    partial.replace(path)
    return result


def _load_weights(
    original: Any, cls: type, model: Any, model_file: str, *args: Any, **kwargs: Any
) -> Any:
    with safetensors.safe_open(model_file, "pt") as file:
        plan, saved = (file.metadata() or {}).get(PLAN_KEY), set(file.keys())
        tied = set(file.metadata() or ())
    if plan is not None:
        apply_plan(model, json.loads(plan), model_file)
        require_weights(model, model.state_dict().keys() - saved - tied, model_file)
    return original(cls, model, model_file, *args, **kwargs)


def patch(module: Any) -> None:
    wrap(module.PyTorchModelHubMixin, "_save_pretrained", _save_pretrained)
    wrap(module.PyTorchModelHubMixin, "_load_as_safetensor", _load_weights)
