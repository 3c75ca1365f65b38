"""Batches, which are trees of tensors: measuring, cutting and joining them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from tnlayers.compress._trees import map_tensors, tensors_in


def sample_count(batch: Any) -> int:
    """The number of samples, if the first axis of the first tensor runs over them."""
    first = next(tensors_in(batch), None)
    return 1 if first is None or first.dim() == 0 else len(first)


def input_volume(batch: Any) -> int:
    """How much input a batch holds: its tokens that are not padding, or else its entries."""
    if isinstance(batch, Mapping) and isinstance(batch.get("attention_mask"), torch.Tensor):
        return int(batch["attention_mask"].count_nonzero())
    return next((t.numel() for t in tensors_in(batch)), 1)


def is_tokens(batch: Any) -> bool:
    first = next(tensors_in(batch), None)
    return first is not None and first.dim() == 2 and first.dtype in (torch.int32, torch.int64)


def is_images(batch: Any) -> bool:
    """Whether a batch holds one tensor (samples, up to 4 channels, height, width), and no other."""
    tensors = list(tensors_in(batch))
    if len(tensors) != 1 or tensors[0].dim() != 4 or not tensors[0].is_floating_point():
        return False
    return tensors[0].shape[1] <= 4 and min(tensors[0].shape[2:]) >= 4


def slice_batch(batch: Any, start: int, stop: int) -> Any:
    return map_tensors(lambda t: t[start:stop], batch)


def first_tokens(batch: Any, count: int) -> Any:
    """Of a batch whose tensors all run over the same tokens; any other batch as it is."""
    is_plain = is_tokens(batch) and len({tensor.shape for tensor in tensors_in(batch)}) == 1
    return map_tensors(lambda t: t[:, :count].contiguous(), batch) if is_plain else batch


def batch_signature(batch: Any) -> str:
    """Equal for batches that differ only in their values and number of samples."""
    return repr(map_tensors(lambda t: (t.shape[1:], t.dtype), batch))


def concatenate(batches: Sequence[Any]) -> Any:
    columns = zip(*map(tensors_in, batches), strict=True)
    return map_tensors(lambda _: torch.cat(next(columns)), batches[0])


def describe_batch(batch: Any) -> str:
    text = repr(map_tensors(lambda t: f"{str(t.dtype)[6:]}{list(t.shape)}", batch))
    return text.replace("'", "")[:200]


def shares_first_axis(batch: Any) -> bool:
    sizes = {t.shape[:1] for t in tensors_in(batch)}
    return len(sizes) == 1 and sizes != {()}


def samples_of(batch: Any) -> list[Any]:
    if not shares_first_axis(batch):
        return [batch]
    return [slice_batch(batch, k, k + 1) for k in range(sample_count(batch))]


def regroup(pieces: list[Any], size: int | None) -> list[Any]:
    """Pieces of one shape joined into batches; with a `size` of `None`, the pieces as they are.

    A batch holds as many entries as `size` of the largest pieces.
    """
    if size is None or not pieces:
        return pieces
    entries = [max(next((t.numel() for t in tensors_in(piece)), 1), 1) for piece in pieces]
    room = size * max(entries)
    filling: dict[str, list[Any]] = {}
    batches = []
    for k, piece in enumerate(pieces):
        key = batch_signature(piece) if shares_first_axis(piece) else str(k)
        if key not in filling or (len(filling[key]) + 1) * entries[k] > room:
            filling[key] = []
            batches.append(filling[key])
        filling[key].append(piece)
    return [group[0] if len(group) == 1 else concatenate(group) for group in batches]


def channels_last(batch: Any) -> Any:
    if not is_images(batch):
        return batch
    return map_tensors(lambda x: x.contiguous(memory_format=torch.channels_last), batch)
