"""`load`: a saved folder back into a model, building only classes from an allow-list."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import safe_open
from torch import nn

from tnlayers.compress._blame import is_ours
from tnlayers.compress._calling import usable_device
from tnlayers.compress._edits import Changes, install, mark_initialised
from tnlayers.compress._errors import (
    CompressionError,
    LimitError,
    OwnClassError,
    WrongModelError,
    brief,
    raise_if_out_of_memory,
)
from tnlayers.compress._libraries import (
    CONFIG_FILES,
    MODULES,
    SOURCE,
    Construction,
    Description,
    build_architecture,
    download,
    is_hub_id,
    library_of,
    open_pretrained,
    processor_files_in,
)
from tnlayers.compress._modules import named_tensors
from tnlayers.compress._report import Report, report_from_dict, set_report
from tnlayers.compress._saving._folder import MANIFEST, read_whole
from tnlayers.compress._saving._limits import most_tensors, require_inside, require_sane_config
from tnlayers.compress._saving._manifest import damaged, read_json, read_manifest
from tnlayers.compress._saving._ownership import current_manifest, is_superseded
from tnlayers.compress._saving._plan import PLAN_KEY, TRIPWIRE, apply_settings, stored_plan
from tnlayers.compress._saving._stored_edits import describe_layers, stored_changes, stored_layer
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
    try:
        read = read_whole(path, functools.partial(_read, path, model, device))
        read.changes.in_place(read.model)
        if read.tensors is not None:
            _assign(read.model, read.tensors, read.frozen, device)
    except (RuntimeError, MemoryError) as error:
        raise_if_out_of_memory(error, "the folder is sound; load it with another device=")
        raise
    if library_of(read.model) == "transformers":
        mark_initialised(read.model)
    if read.report is not None:
        set_report(read.model, read.report)
    if processor_files_in(path):
        vars(read.model)[SOURCE] = str(path.absolute())
    return read.model.eval()


class _Read(NamedTuple):
    """All that a folder holds for `model`, which has not been changed yet."""

    model: nn.Module
    changes: Changes
    tensors: Mapping[str, torch.Tensor] | None  # `None` if it has them already
    frozen: set[str]
    report: dict[str, Any] | None = None


def _read(path: Path, model: nn.Module | None, device: Device) -> _Read:
    if _is_pretrained(path):
        return _by_its_library(path, model, device)
    manifest = read_manifest(path)
    verify_weights(path, manifest)
    if MODULES in manifest["files"]:
        read = _by_its_library(path, model, device)
    else:
        read = _by_manifest(path, manifest, model, device)
    return read._replace(report=manifest.get("report"))


def _is_pretrained(path: Path) -> bool:
    """Whether a library's own method wrote this folder, after any `save` to it."""
    plan = stored_plan(path)
    if isinstance(plan, dict) and not (path / MODULES).is_file():
        return "manifest" not in plan
    is_described = (path / MODULES).is_file() or (path / "config.json").is_file()
    return is_described and current_manifest(path) is None


def _downloaded(name: str, revision: str | None) -> Path:
    try:
        # The small files first, so that a dense model's id costs no download of its weights.
        path = download(name, revision, [MANIFEST, MODULES, "config.json"])
        is_saved = stored_plan(path) or any((path / own).is_file() for own in (MANIFEST, MODULES))
        path = download(name, revision) if is_saved else path
    except (ImportError, OSError, ValueError) as error:
        raise CompressionError(
            f"{name} does not exist as a folder, and could not be fetched from the Hugging Face "
            f"Hub ({brief(error)})"
        ) from error
    if not is_saved:
        raise CompressionError(f"{name} is not a saved tnlayers model: it has no {MANIFEST}")
    return path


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
    except LimitError as error:
        raise LimitError(f"{path} is refused: {error}") from None
    except (CompressionError, ImportError):
        raise
    except Exception as error:
        raise_if_out_of_memory(error, "load it with device='cpu'")
        raise CompressionError(
            f"no model could be built from {path} ({brief(error)}). Either its description is "
            "damaged, or tnlayers is at fault, perhaps with this version of the model's library"
        ) from error


def _checked_tensor_count(path: Path) -> int:
    """Check the files that a library's loader is about to follow, and count the weights."""
    places = [path]
    if (path / MODULES).is_file():
        parts = [own["path"] for own in read_json(path, MODULES)]
        require_inside(parts, MODULES)
        places += [path / own for own in parts if own]
    count = 0
    for place in places:
        if (place / "config.json").is_file():
            require_sane_config(read_json(place, "config.json"), "config.json")
        for index in place.glob("*.index.json"):
            require_inside(set(read_json(place, index.name)["weight_map"].values()), index.name)
        for file in place.glob("*.safetensors"):
            with safe_open(file, "pt") as weights:
                count += len(weights.keys())
    return count


def _by_its_library(path: Path, model: nn.Module | None, device: Device) -> _Read:
    with _explained(path, "model"):
        with Construction(most_tensors(_checked_tensor_count(path))):
            opened = open_pretrained(path)
        opened.to(device)
    if model is None:
        return _Read(opened, Changes({}), None, set())
    tensors, state = named_tensors(opened), opened.state_dict()
    with _explained(path, type(opened).__name__):
        changes = stored_changes(model, describe_layers(opened))
        _check_tensors(model, changes.modules, tensors, tensors.keys() - state.keys())
    return _Read(model, changes, tensors, set())


def _by_manifest(
    path: Path, manifest: Mapping[str, Any], model: nn.Module | None, device: Device
) -> _Read:
    is_bare = model is None and list(manifest["layers"]) == [""]
    if model is None and manifest.get("base") is None and not is_bare:
        raise OwnClassError(
            f"{path} holds a {manifest['model']}, which tnlayers cannot build by itself; "
            "pass a fresh instance: load(folder, model=...)"
        )
    with _explained(path, manifest["model"]):
        tensors = read_weights(path, manifest, device)
        if is_bare:
            changes = Changes({"": stored_layer("", manifest["layers"][""])})
        else:
            if model is None:
                model = _build(path, manifest["base"], manifest["files"], tensors)
            changes = stored_changes(model, manifest["layers"])
        layers = dict(changes.modules)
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
    return _Read(model, Changes(layers, changes.attributes), tensors, frozen)


def read_report(path: Path) -> Report:
    """The report of a sound saved folder, without building its model."""

    def read() -> dict[str, Any]:
        manifest = read_manifest(path)
        if is_superseded(path, manifest):
            raise CompressionError(f"{path} has no report: another model was saved over it")
        verify_weights(path, manifest)
        return manifest

    manifest = read_whole(path, read)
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
        require_sane_config([base.get("options"), configs], "its config")
        description = Description(base, configs)
        model = build_architecture(description, tensors.__contains__, most_tensors(len(tensors)))
    except (CompressionError, ImportError):
        raise
    except Exception as error:
        raise_if_out_of_memory(error)
        if is_ours(error):
            raise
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
