"""A model's tensors as safetensors files, and back."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import nn

from tnlayers._extras import require
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._modules import named_tensors
from tnlayers.compress._saving._manifest import checksum, damaged, write_json
from tnlayers.core._kernels import Device

# Buffers that are in no state dict. Under this name, no other loader takes them for weights.
BUFFERS = "tnlayers.buffers"
_TORCHAO = "torchao.prototype.safetensors.safetensors_support"
Tensors = dict[str, torch.Tensor]


class TensorNotes(NamedTuple):
    """What the manifest says of the tensors, by their names."""

    tied: dict[str, str]  # each further name of a tensor, with the one that it is stored under
    frozen: list[str]
    channels_last: list[str]
    optional: list[str]  # buffers that are in no state dict
    quantized: dict[str, str]  # torchao's description of its tensors


def _flattened(quantized: Tensors) -> tuple[Tensors, dict[str, str]]:
    for name, tensor in quantized.items():
        if not type(tensor).__module__.startswith("torchao."):
            raise CompressionError(
                f"{name!r} is a {type(tensor).__name__}, which cannot be saved without pickle; "
                "save the model first, and convert its weights after loading"
            )
    try:
        return require(_TORCHAO).flatten_tensor_state_dict(quantized)
    except (ImportError, ValueError, TypeError) as error:
        raise CompressionError(
            f"torchao cannot write these quantized weights as safetensors ({brief(error)}); save "
            "the model first, and quantize it after loading"
        ) from error


def collect_tensors(model: nn.Module) -> tuple[Tensors, TensorNotes]:
    """Each tensor once, still where it is."""
    state = model.state_dict(keep_vars=True)
    for name, value in state.items():
        if name.endswith("_extra_state") or not isinstance(value, torch.Tensor):
            raise CompressionError(f"{name!r} is extra state, which cannot be saved without pickle")
    plain: Tensors = {}
    quantized: Tensors = {}
    notes, first = TensorNotes({}, [], [], [], {}), dict[int, str]()
    for name, tensor in named_tensors(model).items():
        if tensor.is_meta:
            raise CompressionError(f"{name!r} is on the meta device, and has no values to save")
        if name not in state:
            notes.optional.append(name)
        if first.setdefault(id(tensor), name) != name:
            notes.tied[name] = first[id(tensor)]
            continue
        if isinstance(tensor, nn.Parameter) and not tensor.requires_grad:
            notes.frozen.append(name)
        if hasattr(tensor, "__tensor_flatten__"):
            quantized[name] = tensor
            continue
        if not tensor.is_contiguous() and tensor.is_contiguous(memory_format=torch.channels_last):
            notes.channels_last.append(name)
        plain[name] = tensor.detach()
    if quantized:
        parts, described = _flattened(quantized)
        plain, notes = plain | parts, notes._replace(quantized=described)
    return plain, notes


def _write_file(tensors: Tensors, path: Path) -> None:
    values, storages = {}, set()
    for name, tensor in tensors.items():
        value = tensor.cpu().contiguous()
        storage = value.untyped_storage().data_ptr()
        values[name] = value.clone() if storage in storages else value
        storages.add(storage)
    path.touch()
    mode = path.stat().st_mode
    save_file(values, path, {"format": "pt"})
    path.chmod(mode)  # safetensors makes its file private, unlike the others.


def write_weights(
    tensors: Tensors, optional: Collection[str], folder: Path, stem: str, shard_bytes: int
) -> None:
    """One file, or shards and their index under the names that Hugging Face's libraries use."""
    shards, room = list[Tensors](), 0
    for name, tensor in tensors.items():
        if name in optional:
            continue
        if not shards or (tensor.nbytes > room and tensor.numel()):
            shards.append({})
            room = shard_bytes
        shards[-1][name] = tensor
        room -= tensor.nbytes
    if buffers := {name: tensor for name, tensor in tensors.items() if name in optional}:
        _write_file(buffers, folder / BUFFERS)
    if len(shards) < 2:
        _write_file(shards[0] if shards else {}, folder / f"{stem}.safetensors")
        return
    files: dict[str, str] = {}
    for number, shard in enumerate(shards, 1):
        file = f"{stem}-{number:05}-of-{len(shards):05}.safetensors"
        _write_file(shard, folder / file)
        files |= dict.fromkeys(shard, file)
    total = sum(tensors[name].nbytes for name in files)
    index = {"metadata": {"total_size": total}, "weight_map": files}
    write_json(folder / f"{stem}.safetensors.index.json", index)


def is_weights(name: str) -> bool:
    return name.endswith(".safetensors") or name == BUFFERS


def verify_weights(folder: Path, manifest: Mapping[str, Any]) -> None:
    for name, expected in manifest["weights"].items():
        if not (folder / name).is_file():
            raise damaged(folder, f"{name} is missing")
        if checksum(folder / name) != expected:
            raise damaged(folder, f"{name} is cut short, altered, or from another model")


def read_weights(folder: Path, manifest: Mapping[str, Any], device: Device) -> Tensors:
    """Every tensor, under each of its names."""
    tensors, channels_last = {}, set(manifest["channels_last"])
    for name in manifest["weights"]:
        with torch.device("cpu"), safe_open(folder / name, "pt") as file:
            for key in set(file.keys()).difference(manifest["placeholders"]):
                layout = torch.channels_last if key in channels_last else torch.contiguous_format
                # A copy, so that the model does not depend on the file once it is loaded.
                tensors[key] = file.get_tensor(key).to(device, copy=True, memory_format=layout)
    if manifest["quantized"]:
        unflatten = require(_TORCHAO).unflatten_tensor_state_dict
        quantized, tensors = unflatten(tensors, manifest["quantized"])
        tensors |= quantized
    return tensors | {alias: tensors[name] for alias, name in manifest["tied"].items()}
