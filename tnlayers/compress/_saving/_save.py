"""`save`: a model as safetensors and JSON, with no pickle."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import nn

from tnlayers._version import __version__
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._libraries import build_architecture, descriptions, library_of
from tnlayers.compress._model import install, named_tensors
from tnlayers.compress._report import REPORT_ATTRIBUTE
from tnlayers.compress._saving._folder import MANIFEST, staged
from tnlayers.compress._saving._manifest import (
    FORMAT_VERSION,
    WEIGHTS,
    checksum,
    describe_layers,
    plain_settings,
)
from tnlayers.compress._saving._templates import build_templates


def save(model: nn.Module, folder: str | os.PathLike[str]) -> None:
    """Write `model` to `folder`, from which `tnlayers.load` reads it back.

    The folder must be new, be empty, or hold only an earlier saved model, which is replaced. If
    saving fails or is interrupted, the folder stays as it was.
    """
    write_folder(model, Path(folder))


def write_folder(
    model: nn.Module, folder: Path, more: Callable[[Path], object] | None = None
) -> None:
    """`save`, where `more` may add files of its own to the folder."""
    if not isinstance(model, nn.Module):
        raise CompressionError(f"save takes (model, folder), got a {type(model).__name__} first")
    tensors, manifest = _tensors(model)
    manifest["layers"] = describe_layers(model)
    manifest["base"], configs = _base(model, manifest["layers"])
    manifest["report"] = getattr(model, REPORT_ATTRIBUTE, None)
    try:
        with staged(folder) as scratch:
            if more is not None:
                more(scratch)
            weights = scratch / WEIGHTS
            save_file(tensors, weights, {"format": "pt"})
            for name, config in configs.items():
                _write_json(scratch / name, config)
            header = {
                "format": "tnlayers",
                "format_version": FORMAT_VERSION,
                "written_by": __version__,
                "model": type(model).__name__,
                "files": sorted({MANIFEST, *(path.name for path in scratch.iterdir())}),
                "sha256": checksum(weights),
            }
            _write_json(scratch / MANIFEST, header | manifest)
            # safetensors makes its file private, unlike the others.
            weights.chmod((scratch / MANIFEST).stat().st_mode)
    except (OSError, SafetensorError) as error:
        raise CompressionError(f"could not save to {folder}: {brief(error)}") from error


def _write_json(path: Path, data: Any) -> None:
    path.write_text(json.dumps(data, indent=1) + "\n", encoding="utf-8")


def _tensors(model: nn.Module) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
    """Each tensor once, and what the manifest has to add about them."""
    state = model.state_dict(keep_vars=True)
    everything = named_tensors(model)
    for name, value in state.items():
        if name.endswith("_extra_state") or not isinstance(value, torch.Tensor):
            raise CompressionError(f"{name!r} is extra state, which cannot be saved without pickle")
    tensors: dict[str, torch.Tensor] = {}
    notes: dict[str, Any] = {"tied": {}, "frozen": [], "channels_last": [], "optional": []}
    first: dict[int, str] = {}
    storages: set[int] = set()
    for name, tensor in everything.items():
        if tensor.is_meta:
            raise CompressionError(f"{name!r} is on the meta device, and has no values to save")
        if name not in state:
            notes["optional"].append(name)
        if first.setdefault(id(tensor), name) != name:
            notes["tied"][name] = first[id(tensor)]
            continue
        if isinstance(tensor, nn.Parameter) and not tensor.requires_grad:
            notes["frozen"].append(name)
        if not tensor.is_contiguous() and tensor.is_contiguous(memory_format=torch.channels_last):
            notes["channels_last"].append(name)
        value = tensor.detach().cpu().contiguous()
        storage = value.untyped_storage().data_ptr()
        tensors[name] = value.clone() if storage in storages else value
        storages.add(storage)
    return tensors, notes


def _base(model: nn.Module, layers: dict[str, Any]) -> tuple[dict[str, Any] | None, dict[str, Any]]:
    """A description that is shown to rebuild `model`, so that a mismatch is known now."""

    def outline(candidate: nn.Module) -> Any:
        types = {name: type(m) for name, m in candidate.named_modules(remove_duplicate=False)}
        return types, {name: t.shape for name, t in candidate.state_dict().items()}

    wanted = outline(model)
    for description in descriptions(model):
        try:
            rebuilt = build_architecture(description, lambda name: True)
            install(rebuilt, build_templates(layers, rebuilt))
        except Exception:  # A guess at the constructor's arguments can fail in any way.
            continue
        if outline(rebuilt) == wanted:
            changes = {}
            for name, module in model.named_modules():
                fresh = plain_settings(rebuilt.get_submodule(name))
                changed = {k: v for k, v in plain_settings(module).items() if fresh.get(k, v) != v}
                if changed:
                    changes[name] = changed
            return description.base | {"settings": changes}, description.configs
    if library_of(model):
        warnings.warn(
            f"this {type(model).__name__} differs from what {library_of(model)} builds, "
            "so loading it will need load(folder, model=fresh_instance)",
            stacklevel=4,
        )
    return None, {}
