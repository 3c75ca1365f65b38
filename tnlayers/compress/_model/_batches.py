"""Batches as users hand them over: tensors, `(inputs, labels)` pairs, or keyword dicts."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from tnlayers.compress._errors import CompressionError, brief

Forward = Callable[[Any, Any], Any]

_LABELS = ("labels", "label", "label_ids", "target", "targets", "start_positions", "end_positions")


def tensors_in(tree: Any) -> Iterator[torch.Tensor]:
    if isinstance(tree, torch.Tensor):
        yield tree
    elif isinstance(tree, Mapping | list | tuple):
        for branch in tree.values() if isinstance(tree, Mapping) else tree:
            yield from tensors_in(branch)


def map_tensors(function: Callable[[torch.Tensor], Any], tree: Any) -> Any:
    if isinstance(tree, np.ndarray) and tree.dtype.kind in "biufc":
        tree = torch.from_numpy(np.array(tree, order="C"))
    if isinstance(tree, torch.Tensor):
        return function(tree)
    if isinstance(tree, Mapping):
        return {key: map_tensors(function, value) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        mapped = [map_tensors(function, branch) for branch in tree]
        return type(tree)(*mapped) if hasattr(tree, "_fields") else type(tree)(mapped)
    return tree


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


class Caller:
    """Calls a model on a batch, by the user's `forward` or by the usual conventions."""

    def __init__(self, model: nn.Module, forward: Forward | None = None) -> None:
        self.model = model
        self.forward = forward
        self.device = next(model.parameters()).device
        self.context: Callable[[], Any] = contextlib.nullcontext  # entered around every call
        self._copies = True
        parameters = inspect.signature(model.forward).parameters
        # A key-value cache would only hold memory.
        self._extras = (
            {"use_cache": False} if hasattr(model, "config") and "use_cache" in parameters else {}
        )
        required = [p for p in parameters.values() if p.default is p.empty]
        self._positional = sum(
            p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in required
        )
        self._required = {p.name for p in required}

    def prepare(self, batch: Any, what: str) -> Any:
        """A checked copy of `batch` without its labels, safe from a loader that reuses memory."""
        batch = map_tensors(lambda t: t.detach().clone(), self.without_labels(batch))
        if self.forward is None and next(tensors_in(batch), None) is None:
            hint = "tokenize text first" if "str" in repr(_kinds(batch)) else "or pass forward="
            raise CompressionError(
                f"{what} holds no tensor ({_kinds(batch)}); give tensors, (inputs, labels) pairs "
                f"or dicts of keyword arguments; {hint}"
            )
        for tensor in tensors_in(batch):
            # Minus infinity is how an additive mask says "ignore".
            if tensor.is_floating_point() and not _is_mask(tensor) and not tensor.isfinite().all():
                raise CompressionError(
                    f"{what} holds NaN or infinite values; remove or mend those samples"
                )
        return batch

    def without_labels(self, batch: Any) -> Any:
        if self.forward is not None:
            return batch
        if isinstance(batch, Mapping):
            # An encoder-decoder derives its decoder's input from the labels.
            seq2seq = getattr(getattr(self.model, "config", None), "is_encoder_decoder", False)
            needed = {"labels"} if seq2seq and "decoder_input_ids" not in batch else set()
            return {
                k: v for k, v in batch.items() if k not in _LABELS or k in needed | self._required
            }
        if isinstance(batch, list | tuple) and batch:
            if 1 < self._positional <= len(batch) and isinstance(batch[0], torch.Tensor):
                return tuple(batch[: self._positional])
            return tuple(batch[0]) if isinstance(batch[0], list | tuple) else batch[0]
        return batch

    def __call__(self, batch: Any) -> Any:
        # A model gets a copy until it is seen not to write to its input.
        inputs = map_tensors(lambda t: t.to(self.device, copy=self._copies), batch)
        with self.context():
            output = self.run(inputs)
        self._copies = self._copies and any(t._version for t in tensors_in(inputs))
        return output

    def run(self, inputs: Any) -> Any:
        """The call itself, on inputs that are where the model is."""
        try:
            if self.forward is not None:
                return self.forward(self.model, inputs)
            if isinstance(inputs, Mapping):
                return self.model(**(self._extras | dict(inputs)))
            arguments = inputs if isinstance(inputs, tuple) else (inputs,)
            return self.model(*arguments, **self._extras)
        except (CompressionError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            raise CompressionError(
                f"the model rejected a batch of {describe_batch(inputs)}: {brief(error)}. Give "
                "batches of the shape and dtype that it takes, or pass "
                "forward=lambda model, batch: ..."
            ) from error


def _is_mask(tensor: torch.Tensor) -> bool:
    return bool(((tensor == 0) | tensor.isneginf()).all())


def _kinds(batch: Any) -> str:
    if isinstance(batch, Mapping):
        return f"a dict of {', '.join(sorted({type(v).__name__ for v in batch.values()}))}"
    return f"it is of type {type(batch).__name__}"
