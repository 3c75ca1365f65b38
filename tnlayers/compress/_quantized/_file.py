"""A GGUF file, or all of its shards. Its tensors stay on disk, and are dequantized one by one."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tnlayers._extras import require
from tnlayers.compress._errors import CompressionError, brief

_SHARD = re.compile(r"(.*)-\d{5}-of-\d{5}(\.gguf)", re.IGNORECASE)
_BLOCK = 2**13  # weights in a row, of which the gguf package dequantizes 16 at a time


def _read(path: Path) -> Any:
    if not path.is_file():
        what = "is a folder" if path.is_dir() else "does not exist"
        raise CompressionError(f"{path} {what}; give a GGUF file, or a quantized torch model")
    with path.open("rb") as file:
        start = file.read(8)
    if start[:4] != b"GGUF":
        hint = "; it is a pointer, so run `git lfs pull`" * start.startswith(b"version ")
        raise CompressionError(f"{path} is no GGUF file{hint}")
    try:
        reader = require("gguf").GGUFReader(path)
    except (ValueError, IndexError, KeyError, OverflowError, TypeError) as error:
        if "GGMLQuantizationType" in str(error):
            raise CompressionError(
                f"{path} has a tensor of a type that the gguf package does not know ({error}); "
                "try pip install --upgrade gguf"
            ) from error
        raise CompressionError(
            f"{path} is truncated or damaged: its {path.stat().st_size:,} bytes do not hold what "
            f"its header describes ({brief(error)}); download or write it again"
        ) from error
    if reader.byte_order == "S":
        raise CompressionError(f"{path} was written for a machine of the other byte order")
    return reader


def _field(reader: Any, key: str) -> Any:
    field = reader.get_field(key)
    return None if field is None else field.contents()


def _shard_paths(path: Path, count: int) -> list[Path]:
    if (parts := _SHARD.fullmatch(path.name)) is None:
        raise CompressionError(
            f"{path} is one of {count} shards, and the others cannot be found by its name; give "
            f"them their names back, such as model-00001-of-{count:05}.gguf"
        )
    names = (f"{parts[1]}-{k + 1:05}-of-{count:05}{parts[2]}" for k in range(count))
    paths = [path.with_name(name) for name in names]
    for own in paths:
        if not own.is_file():
            raise CompressionError(f"the shard {own} is missing; all {count} must be in one folder")
    return paths


class GGUFFile:
    """`path` may name any one of several shards."""

    def __init__(self, path: Path) -> None:
        readers = {path: _read(path)}
        if (count := _field(readers[path], "split.count") or 1) > 1:
            readers = {own: readers.get(own) or _read(own) for own in _shard_paths(path, count)}
        first = next(iter(readers.values()))
        self.path, self.bytes = path, sum(own.stat().st_size for own in readers)
        self.architecture: str = _field(first, "general.architecture")
        self.tensors = {own.name: own for reader in readers.values() for own in reader.tensors}
        if _field(first, "general.type") == "adapter":
            raise CompressionError(f"{path} is an adapter; give the quantized model's own file")
        if not self.architecture or not self.tensors:
            raise CompressionError(f"{path} holds no model: it lacks an architecture, or tensors")
        if (stated := _field(first, "split.tensors.count")) not in (None, len(self.tensors)):
            raise CompressionError(
                f"the shards of {path} hold {len(self.tensors)} tensors, and should hold {stated}; "
                "they are not all of one model"
            )

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(reversed(self.tensors[name].shape.tolist()))

    def type_of(self, name: str) -> str:
        return str(self.tensors[name].tensor_type.name)

    def is_quantized(self, name: str) -> bool:
        return "Q" in self.type_of(name) or "FP4" in self.type_of(name)

    def input_block(self, name: str) -> int | None:
        """On a CPU, llama.cpp multiplies this tensor by int8 inputs, in blocks of this size."""
        if not self.is_quantized(name):
            return None
        weights, _ = require("gguf").GGML_QUANT_SIZES[self.tensors[name].tensor_type]
        return 256 if weights == 256 else 32

    def values(self, name: str) -> torch.Tensor:
        """In float32."""
        gguf, tensor = require("gguf"), self.tensors[name]
        data = np.asarray(tensor.data)
        if data.dtype != np.uint8:
            return torch.from_numpy(data.astype(np.float32))
        weights, size = gguf.GGML_QUANT_SIZES[tensor.tensor_type]
        blocks = math.gcd(data.size // size, _BLOCK // weights)
        try:
            values = gguf.dequantize(data.reshape(-1, blocks * size), tensor.tensor_type)
        except NotImplementedError as error:
            raise CompressionError(
                f"{name} in {self.path} is of the type {self.type_of(name)}, which the gguf "
                "package cannot dequantize; try pip install --upgrade gguf"
            ) from error
        return torch.from_numpy(values).reshape(self.shape(name))
