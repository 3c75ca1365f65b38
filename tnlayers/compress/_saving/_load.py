"""`load`: a saved folder back into a model, building only classes from an allow-list."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError, brief, raise_if_out_of_memory
from tnlayers.compress._libraries import (
    CONFIG_FILES,
    MODULES,
    SOURCE,
    Description,
    build_architecture,
    download,
    is_hub_id,
    open_pretrained,
    processor_files_in,
)
from tnlayers.compress._model import install, named_tensors, usable_device
from tnlayers.compress._report import Report, report_from_dict, set_report
from tnlayers.compress._saving._folder import MANIFEST, finish_saving
from tnlayers.compress._saving._manifest import (
    damaged,
    describe_layers,
    read_json,
    read_manifest,
)
from tnlayers.compress._saving._plan import PLAN_KEY, TRIPWIRE, apply_settings, stored_plan
from tnlayers.compress._saving._templates import WrongModelError, build_templates
from tnlayers.compress._saving._weights import read_weights, verify_weights
from tnlayers.core._kernels import Device
from tnlayers.nn._pair import current_keys


def load(
    folder: str | os.PathLike[str],
    model: nn.Module | None = None,
    *,
    device: Device = None,
    revision: str | None = None,
) -> Any:
    """Read a compressed model, in evaluation mode.

    Args:
        folder: a folder that `tnlayers.save`, `save_pretrained` or a `Trainer` wrote; or the id of
            one on the Hugging Face Hub. It is enough for a model of transformers, diffusers, timm,
            torchvision or sentence-transformers, and for an `nn.Sequential` of torch's own layers.
        model: for any other class, a fresh instance of the dense model, with any weights or on
            the meta device. It is changed in place and returned, unless loading fails.
        device: where the weights go. By default, where those of `model` are, or else the CPU.
        revision: a branch, tag or commit of a Hub id.
    """
    if model is not None and not isinstance(model, nn.Module):
        raise CompressionError(f"model= must be an instance of the saved class, got {model!r}")
    if usable_device(device) is None:
        parameters = () if model is None else model.parameters()
        device = next((p.device for p in parameters if not p.is_meta), torch.device("cpu"))
    path = _downloaded(str(folder), revision) if is_hub_id(folder) else Path(folder)
    finish_saving(path)
    manifest = None if _is_pretrained(path) else read_manifest(path)
    if manifest is not None:
        verify_weights(path, manifest)
    try:
        if manifest is None or MODULES in manifest["files"]:
            model = _by_its_library(path, model, device)
        else:
            model = _by_manifest(path, manifest, model, device)
    except (RuntimeError, MemoryError) as error:
        raise_if_out_of_memory(error, "the folder is sound; load it with another device=")
        raise
    if manifest is not None and manifest.get("report") is not None:
        set_report(model, manifest["report"])
    if processor_files_in(path):
        vars(model)[SOURCE] = str(path.absolute())
    return model.eval()


def _is_pretrained(path: Path) -> bool:
    """Whether a library's own method wrote this folder, after any `save` to it."""
    plan = stored_plan(path)
    if (path / MODULES).is_file():
        return not (path / MANIFEST).is_file()
    return isinstance(plan, dict) and "manifest" not in plan


def _downloaded(name: str, revision: str | None) -> Path:
    try:
        # The small files first, so that a dense model's id costs no download of its weights.
        path = download(name, revision, [MANIFEST, MODULES, "config.json"])
        is_ours = (path / MANIFEST).is_file() or _is_pretrained(path)
        return download(name, revision) if is_ours else path
    except (ImportError, OSError, ValueError) as error:
        raise CompressionError(
            f"{name} does not exist as a folder, and could not be fetched from the Hugging Face "
            f"Hub ({brief(error)})"
        ) from error


@contextlib.contextmanager
def _explained(path: Path, saved_class: str) -> Iterator[None]:
    """Say what is at fault, as far as that can be told."""
    try:
        yield
    except WrongModelError as error:
        raise CompressionError(
            f"{path} was saved from a {saved_class}, and this is the wrong base model for "
            f"it: {error}. Pass model= an instance of the same architecture"
        ) from None
    except (CompressionError, ImportError):
        raise
    except Exception as error:
        raise_if_out_of_memory(error, "load it with device='cpu'")
        raise CompressionError(
            f"no model could be built from {path} ({brief(error)}). Either its description is "
            "damaged, or tnlayers is at fault, perhaps with this version of the model's library"
        ) from error


def _by_its_library(path: Path, model: nn.Module | None, device: Device) -> nn.Module:
    with _explained(path, "model"), torch.random.fork_rng([]):
        opened = open_pretrained(path).to(device)
    if model is None:
        return opened
    tensors, state = named_tensors(opened), opened.state_dict()
    with _explained(path, type(opened).__name__):
        layers = build_templates(describe_layers(opened), model)
        _check_tensors(model, layers, tensors, tensors.keys() - state.keys())
    install(model, layers)
    _assign(model, tensors, set(), device)
    return model


def _by_manifest(
    path: Path, manifest: Mapping[str, Any], model: nn.Module | None, device: Device
) -> nn.Module:
    is_bare = model is None and list(manifest["layers"]) == [""]
    if model is None and manifest.get("base") is None and not is_bare:
        raise CompressionError(
            f"{path} holds a {manifest['model']}, which tnlayers cannot build by itself; "
            "pass a fresh instance: load(folder, model=...)"
        )
    with _explained(path, manifest["model"]):
        tensors = read_weights(path, manifest, device)
        if model is None and not is_bare:
            model = _build(path, manifest["base"], manifest["files"], tensors)
        layers = build_templates(manifest["layers"], model)
        known = {
            key
            for name, own in layers.items()
            for key in own.state_dict(prefix=name and f"{name}.")
        }
        tensors = current_keys(tensors, known)
        frozen = set(current_keys(dict.fromkeys(manifest["frozen"]), known))
        model = layers.pop("", model)
        assert model is not None
        _check_tensors(model, layers, tensors, set(manifest["optional"]))
        if manifest.get("report") is not None:
            report_from_dict(manifest["report"])
    install(model, layers)
    _assign(model, tensors, frozen, device)
    return model


def read_report(path: Path) -> Report:
    """The report of a sound saved folder, without building its model."""
    manifest = read_manifest(path)
    verify_weights(path, manifest)
    if manifest.get("report") is None:
        raise CompressionError(f"{path} has no report: its model did not come from compress_model")
    try:
        result = report_from_dict(manifest["report"])
        str(result)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, f"its report cannot be read ({brief(error)})") from error
    return result


def _build(
    path: Path, base: dict[str, Any], files: list[str], tensors: Mapping[str, Any]
) -> nn.Module:
    configs = {n: read_json(path, n) for n in CONFIG_FILES if n in files}
    try:
        for key in (PLAN_KEY, *TRIPWIRE):
            configs.get("config.json", {}).pop(key, None)
        model = build_architecture(Description(base, configs), tensors.__contains__)
    except (CompressionError, ImportError):
        raise
    except Exception as error:
        raise_if_out_of_memory(error)
        raise CompressionError(
            f"the config in {path} builds no model ({brief(error)}). If it is as it was saved, try "
            f"the version of {base['library']} that saved it, or pass the dense model as `model=`"
        ) from error
    apply_settings(model, base["settings"])
    return model


def _check_tensors(
    model: nn.Module,
    layers: Mapping[str, nn.Module],
    tensors: Mapping[str, torch.Tensor],
    optional: set[str],
) -> None:
    prefixes = tuple(f"{name}." for name in layers)
    places = {k: v for k, v in named_tensors(model).items() if not f"{k}.".startswith(prefixes)}
    required = {name for name in model.state_dict() if name in places}
    for prefix, layer in layers.items():
        own = {f"{prefix}.{name}": tensor for name, tensor in named_tensors(layer).items()}
        places, required = places | own, required | layer.state_dict(prefix=f"{prefix}.").keys()
    for name, place in places.items():
        if name not in tensors:
            if name in required or place.is_meta:
                raise WrongModelError(f"its {name!r} is not in the folder")
        elif (
            name in required
            and not nn.parameter.is_lazy(place)
            and place.shape != tensors[name].shape
        ):
            raise WrongModelError(
                f"its {name!r} has shape {tuple(place.shape)}, and the saved one "
                f"{tuple(tensors[name].shape)}"
            )
    for name in tensors.keys() - places.keys() - optional:
        raise WrongModelError(f"it has no {name!r}")


def _assign(
    model: nn.Module, tensors: Mapping[str, torch.Tensor], frozen: set[str], device: Device
) -> None:
    parameters: dict[int, nn.Parameter] = {}
    for name, place in named_tensors(model).items():
        value = tensors[name] if name in tensors else place.to(device)
        if isinstance(place, nn.Parameter):
            if id(value) not in parameters:
                trainable = name not in frozen and (value.is_floating_point() or value.is_complex())
                parameters[id(value)] = nn.Parameter(value, trainable)
            value = parameters[id(value)]
        owner, _, attribute = name.rpartition(".")
        setattr(model.get_submodule(owner), attribute, value)
    install(model, {})  # Only now are the ties known.
