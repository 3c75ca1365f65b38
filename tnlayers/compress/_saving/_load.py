"""`load`: a saved folder back into a model, building only classes from an allow-list."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import nn

from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._libraries import CONFIG_FILES, Description, build_architecture
from tnlayers.compress._model import install, named_tensors, usable_device
from tnlayers.compress._report import Report, report_from_dict, set_report
from tnlayers.compress._saving._manifest import (
    WEIGHTS,
    checksum,
    damaged,
    plain_settings,
    read_json,
    read_manifest,
)
from tnlayers.compress._saving._templates import WrongModelError, build_templates
from tnlayers.core._kernels import Device


def load(
    folder: str | os.PathLike[str], model: nn.Module | None = None, *, device: Device = None
) -> Any:
    """Read a model that `tnlayers.save` wrote, in evaluation mode.

    Args:
        folder: the saved folder. It is enough for a transformers, timm or torchvision model, and
            for an `nn.Sequential` of torch's own layers.
        model: for any other class, a fresh instance of the dense model, with any weights or on
            the meta device. It is changed in place and returned, unless loading fails.
        device: where the weights go. By default, where those of `model` are, or else the CPU.
    """
    path = Path(folder)
    manifest = read_manifest(path)
    if model is not None and not isinstance(model, nn.Module):
        raise CompressionError(f"model= must be an instance of the saved class, got {model!r}")
    bare = model is None and list(manifest["layers"]) == [""]
    if model is None and manifest.get("base") is None and not bare:
        raise CompressionError(
            f"{path} holds a {manifest['model']}, which tnlayers cannot build by itself; "
            "pass a fresh instance: load(folder, model=...)"
        )
    if usable_device(device) is None:
        homes = (
            p.device for p in (model.parameters() if model is not None else ()) if not p.is_meta
        )
        device = next(homes, torch.device("cpu"))
    try:
        tensors = _read_tensors(path, manifest, device)
        if model is None and not bare:
            model = _build(path, manifest["base"], manifest["files"], tensors)
        layers = build_templates(manifest["layers"], model)
        model = layers.pop("", model)
        assert model is not None
        _check_tensors(model, layers, tensors, set(manifest["optional"]))
        if manifest.get("report") is not None:
            report_from_dict(manifest["report"])
    except WrongModelError as error:
        raise CompressionError(
            f"{path} was saved from a {manifest['model']}, and this is the wrong base model for "
            f"it: {error}. Pass model= an instance of the same architecture"
        ) from None
    except CompressionError:
        raise
    except (
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        IndexError,
        RuntimeError,
        SafetensorError,
    ) as error:
        raise damaged(path, f"it does not describe a model ({brief(error)})") from error

    install(model, layers)
    _assign(model, tensors, set(manifest["frozen"]), device)
    if manifest.get("report") is not None:
        set_report(model, manifest["report"])
    return model.eval()


def read_report(path: Path) -> Report:
    """The report of a sound saved folder, without building its model."""
    manifest = read_manifest(path)
    _verified_weights(path, manifest)
    if manifest.get("report") is None:
        raise CompressionError(f"{path} has no report: its model did not come from compress_model")
    try:
        result = report_from_dict(manifest["report"])
        str(result)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, f"its report cannot be read ({brief(error)})") from error
    return result


def _verified_weights(path: Path, manifest: dict[str, Any]) -> Path:
    weights = path / WEIGHTS
    if not weights.is_file():
        raise damaged(path, f"{weights.name} is missing")
    if checksum(weights) != manifest["sha256"]:
        raise damaged(path, f"{weights.name} is cut short, altered, or from another model")
    return weights


def _read_tensors(path: Path, manifest: dict[str, Any], device: Device) -> dict[str, torch.Tensor]:
    weights = _verified_weights(path, manifest)
    tensors, channels_last = {}, set(manifest["channels_last"])
    with torch.device("cpu"), safe_open(weights, "pt") as file:
        for name in file.keys():  # noqa: SIM118
            layout = torch.channels_last if name in channels_last else torch.contiguous_format
            # A copy, so that the model does not depend on the file once it is loaded.
            tensors[name] = file.get_tensor(name).to(device, copy=True, memory_format=layout)
    return tensors | {alias: tensors[name] for alias, name in manifest["tied"].items()}


def _build(
    path: Path, base: dict[str, Any], files: list[str], tensors: Mapping[str, Any]
) -> nn.Module:
    configs = {n: read_json(path, n) for n in CONFIG_FILES if n in files}
    try:
        model = build_architecture(Description(base, configs), tensors.__contains__)
    except (CompressionError, ImportError):
        raise
    except Exception as error:
        raise damaged(path, f"its config builds no model ({brief(error)})") from error
    for name, changes in base["settings"].items():
        module = model.get_submodule(name)
        for key in changes.keys() & plain_settings(module).keys():
            value = changes[key]
            setattr(module, key, tuple(value) if isinstance(value, list) else value)
    return model


def _check_tensors(
    model: nn.Module,
    layers: Mapping[str, nn.Module],
    tensors: Mapping[str, torch.Tensor],
    optional: set[str],
) -> None:
    prefixes = tuple(f"{name}." for name in layers)
    places = {k: v for k, v in named_tensors(model).items() if not k.startswith(prefixes)}
    required = {name for name in model.state_dict() if name in places}
    for prefix, layer in layers.items():
        own = {f"{prefix}.{name}": tensor for name, tensor in named_tensors(layer).items()}
        places, required = places | own, required | own.keys()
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
