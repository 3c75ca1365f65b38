"""Tensors and matrices on disk: one safetensors file, with its structure in the header."""

from __future__ import annotations

import json
import os
import tempfile
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from tnlayers.core._kernels import _checks
from tnlayers.core._matrix import CPMatrix, TTMatrix
from tnlayers.core._tensor import Tensor
from tnlayers.core.networks import TensorRing, TreeTensor

_KEY, _VERSION = "tnlayers.core", 1
_CLASSES = {cls.__name__: cls for cls in (Tensor, TTMatrix, CPMatrix, TensorRing, TreeTensor)}


def save(t: Any, path: str | os.PathLike[str]) -> None:
    """Write a `Tensor`, a matrix, a ring or a tree to one file, without pickle.

    A node that stands in several places is stored once. An earlier file stays whole until the new
    one is.
    """
    name = next((name for name, cls in _CLASSES.items() if isinstance(t, cls)), None)
    if name is None:
        raise TypeError(f"save takes one of {', '.join(_CLASSES)}; got {type(t).__name__}")
    lists = {"cores": list(t.cores), "Us": list(getattr(t, "Us", ()))}
    nodes = {id(node): node for own in lists.values() for node in own if node is not None}
    names = {key: str(k) for k, key in enumerate(nodes)}
    header = {key: [names.get(id(node)) for node in own] for key, own in lists.items()}
    facts = {"version": _VERSION, "class": name, "batch": bool(t.batch)}
    facts |= {"complex": t.dtype.is_complex, "tree": getattr(t, "tree", None)}

    def stored(node: torch.Tensor) -> torch.Tensor:
        node = node.detach().to("cpu", copy=True).resolve_conj().contiguous()
        return torch.view_as_real(node) if node.is_complex() else node

    arrays = {names[key]: stored(node) for key, node in nodes.items()}
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        partial = Path(folder, "partial")
        partial.write_bytes(safetensors.torch.save(arrays, {_KEY: json.dumps(facts | header)}))
        partial.replace(path)


def _as_tuples(tree: Any) -> Any:
    return tuple(map(_as_tuples, tree)) if isinstance(tree, list) else tree


def _built(header: dict[str, Any], arrays: dict[str, torch.Tensor]) -> Any:
    if header["complex"]:
        arrays = {name: torch.view_as_complex(array) for name, array in arrays.items()}
    cls, cores = _CLASSES[header["class"]], [arrays[name] for name in header["cores"]]
    if cls is Tensor:
        Us = [None if name is None else arrays[name] for name in header["Us"]]
        return Tensor(cores, Us, batch=header["batch"])
    if cls is TreeTensor:
        return TreeTensor(cores, _as_tuples(header["tree"]), batch=header["batch"])
    return TensorRing(cores, batch=header["batch"]) if cls is TensorRing else cls(cores)


def load(path: str | os.PathLike[str], device: _checks.Device = "cpu") -> Any:
    """What `save` wrote, on this device. Nothing in the file is run."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(_KEY)
            names = file.keys() if text else ()
            arrays = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is cut short, or is no safetensors file ({error})") from None
    if text is None:
        raise ValueError(f"{path} was not written by tnlayers.core.save")
    try:
        header = json.loads(text)
        result = _built(header, arrays) if header["version"] <= _VERSION else None
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from error
    if result is None:
        raise ValueError(f"{path} has version {header['version']}; it needs a newer tnlayers")
    return result.to(device or "cpu")
