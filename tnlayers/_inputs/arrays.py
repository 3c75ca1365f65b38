"""Inputs that are numbers already: NumPy and safetensors files, and tokenized records."""

from __future__ import annotations

import inspect
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from tnlayers._inputs.records import Record, Say
from tnlayers._inputs.tokens import window_of
from tnlayers.compress import CompressionError
from tnlayers.compress._errors import brief

ARRAYS = (".npy", ".npz", ".safetensors")
_BATCH = 8
_MOST_BATCHES = 4096


def _checked_ids(path: Path, ids: torch.Tensor, model: Any) -> torch.Tensor:
    count = model.get_input_embeddings().num_embeddings
    if ids.is_floating_point() or (
        ids.numel() and not 0 <= int(ids.min()) <= int(ids.max()) < count
    ):
        raise CompressionError(
            f"{path} holds values that are no token ids of this model, whose ids are whole numbers "
            f"from 0 to {count - 1}; tokenize with the model's own tokenizer"
        )
    return ids


def _batch(path: Path, arrays: Mapping[str, Any], model: Any) -> Any:
    def tensor(name: str, values: Any) -> torch.Tensor:
        array = np.array(values)
        if array.dtype.kind not in "biuf":
            raise CompressionError(f"{path}: {name!r} holds {array.dtype} values, and not numbers")
        is_whole = array.dtype.kind in "iu"
        return torch.from_numpy(
            array.astype(np.int64 if is_whole else array.dtype.newbyteorder("="))
        )

    batch = {name: tensor(name, values) for name, values in arrays.items()}
    if "input_ids" in batch:
        shape, window = _checked_ids(path, batch["input_ids"], model).shape, window_of(model)
        batch = {
            name: own[..., :window] if own.shape == shape else own for name, own in batch.items()
        }
    return batch.get("", batch)


def _open(path: Path) -> dict[str, Any]:
    try:
        if path.suffix.lower() == ".safetensors":
            tensors = safetensors.torch.load_file(path).items()
            return {
                name: (own.float() if own.dtype is torch.bfloat16 else own).numpy()
                for name, own in tensors
            }
        opened = np.load(path, "r", allow_pickle=False)
        return {"": opened} if isinstance(opened, np.ndarray) else dict(opened)
    except (ValueError, EOFError, zipfile.BadZipFile, safetensors.SafetensorError) as error:
        raise CompressionError(
            f"{path} cannot be read as arrays of numbers ({brief(error)})"
        ) from error


def array_batches(path: Path, model: Any, seed: int) -> Iterator[Any]:
    """The first axis runs over samples. Several arrays are named as the model's arguments are."""
    arrays, main = _open(path), getattr(model, "main_input_name", "")
    if len(arrays) == 1 and arrays.keys().isdisjoint(inspect.signature(model.forward).parameters):
        arrays = {main: next(iter(arrays.values()))}
    ids = arrays.get("input_ids")
    if len(arrays) == 1 and ids is not None and ids.ndim == 1:  # One stream of tokens.
        window = max(min(window_of(model), len(ids) // 2), 1)
        arrays["input_ids"] = ids[: len(ids) // window * window].reshape(-1, window)
    counts = {len(own) if own.ndim else 0 for own in arrays.values()}
    if len(counts) != 1 or 0 in counts:
        shapes = (
            ", ".join(f"{name or 'an array'} {own.shape}" for name, own in arrays.items()) or "none"
        )
        raise CompressionError(
            f"the arrays of {path} need one number of samples, on their first axis; it has {shapes}"
        )
    order = np.random.default_rng(seed).permutation(counts.pop())[: _BATCH * _MOST_BATCHES]
    for start in range(0, len(order), _BATCH):
        yield _batch(
            path, {name: own[order[start : start + _BATCH]] for name, own in arrays.items()}, model
        )


def tokenized_batches(path: Path, records: Sequence[Record], model: Any, say: Say) -> list[Any]:
    """One batch for each record that has `input_ids`; none, if the records are text."""
    taken = [record for record in records if isinstance(record.get("input_ids"), list)]
    if taken and len(taken) < len(records):
        say(f"{path}: skipped {len(records) - len(taken)} records that have no input_ids")
    names = inspect.signature(model.forward).parameters
    rows = (
        {name: [own] for name, own in record.items() if name in names and isinstance(own, list)}
        for record in taken
        if record["input_ids"]
    )
    return [_batch(path, row, model) for row in rows]
