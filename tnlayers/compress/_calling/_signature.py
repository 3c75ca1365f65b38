"""Which parts of a batch a model's `forward` takes."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

_LABELS = ("labels", "label", "label_ids", "target", "targets", "start_positions", "end_positions")


class SplitBatch(NamedTuple):
    inputs: Any
    labels: list[str]  # what was left out as a label, in words
    doubts: list[str]  # what was left out though it may be an input, in sentences


def _is_padding_mask(value: Any, ids: torch.Tensor, must_look_so: bool) -> bool:
    if not isinstance(value, torch.Tensor) or value.dim() != 2 or value.shape != ids.shape[:2]:
        return False
    if not bool(((value == 0) | (value == 1)).all()):
        return False
    # Labels of two classes change more than once along a row.
    return not must_look_so or bool((value.long().diff(dim=1).abs().sum(1) <= 1).all())


class Signature:
    def __init__(self, model: nn.Module) -> None:
        parameters = inspect.signature(model.forward).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self.names = [p.name for p in named]
        self.required = [p.name for p in named if p.default is p.empty]
        self._positional = sum(p.default is p.empty and p.kind != p.KEYWORD_ONLY for p in named)
        self._by_place = [p.name for p in named if p.kind != p.KEYWORD_ONLY]
        self._takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
        self._has_decoder = getattr(getattr(model, "config", None), "is_encoder_decoder", False)

    def takes_whole(self, batch: Mapping[str, Any]) -> bool:
        """Whether this dict is the model's one argument, and not its keywords."""
        return len(self.required) == 1 and batch.keys().isdisjoint(self.names)

    def optional_entries(self, batch: Any) -> int:
        """How many more entries of a tuple `forward` could take, as optional arguments."""
        if not isinstance(batch, list | tuple) or not batch or not torch.is_tensor(batch[0]):
            return 0
        names = itertools.takewhile(lambda name: name not in _LABELS, self._by_place)
        places = min(len(list(names)), len(batch)) - max(self._positional, 1)
        # A padding mask has been told by its values.
        return 0 if isinstance(self._of_sequence(batch, 0).inputs, Mapping) else max(places, 0)

    def inputs_of(self, batch: Any, optional: int = 0) -> SplitBatch:
        """`optional` entries of a tuple are taken after those that `forward` requires."""
        if isinstance(batch, Mapping):
            return self._of_dict(batch)
        if isinstance(batch, list | tuple) and batch:
            return self._of_sequence(batch, optional)
        return SplitBatch(batch, [], [])

    def _of_dict(self, batch: Mapping[str, Any]) -> SplitBatch:
        # An encoder-decoder derives its decoder's input from the labels.
        needed = {"labels"} if self._has_decoder and "decoder_input_ids" not in batch else set()
        labels = [key for key in batch if key in _LABELS and key not in {*needed, *self.required}]
        inputs = {key: value for key, value in batch.items() if key not in labels}
        unknown = []
        if not inputs.keys().isdisjoint(self.names):
            unknown = [
                key for key in inputs if key not in self.names and not self._may_take(inputs[key])
            ]
            # The first tensor stands for the batch, so it has to be the model's main input.
            order = [key for key in self.names if key in inputs]
            inputs = {key: inputs[key] for key in (*order[:1], *inputs) if key not in unknown}
        doubts = [
            f"The column {key!r} was left out of the batches: forward does not take it."
            for key in unknown
        ]
        return SplitBatch(inputs, list(map(repr, labels)), doubts)

    def _may_take(self, value: Any) -> bool:
        """Whether `**kwargs` may be meant for it. Names and row numbers are no input."""
        if isinstance(value, torch.Tensor | np.ndarray):
            return self._takes_any and (value.ndim > 1 or "float" in str(value.dtype))
        return self._takes_any and not isinstance(value, str | list)

    def _of_sequence(self, batch: Sequence[Any], more: int) -> SplitBatch:
        first, count = batch[0], 1
        taken = max(self._positional, min(max(self._positional, 1) + more, len(batch)))
        inputs = tuple(first) if isinstance(first, list | tuple) else first
        if isinstance(first, Mapping):
            inputs = self._of_dict(first).inputs if not self.takes_whole(first) else first
        elif 1 < taken <= len(batch) and isinstance(first, torch.Tensor):
            inputs, count = tuple(batch[:taken]), taken
        optional = [name for name in self.names[count:] if name not in _LABELS]
        masks = [name for name in optional[:1] if "mask" in name]
        masks = ["attention_mask"] if "attention_mask" in optional else masks
        has_mask = bool(masks) and len(batch) > count and isinstance(first, torch.Tensor)
        if has_mask and _is_padding_mask(batch[count], first, must_look_so=len(batch) == count + 1):
            inputs = dict(zip([*self.names[:count], *masks], batch, strict=False))
            count += 1
        rest = range(count, len(batch))
        is_class = [
            getattr(batch[k], "ndim", 1) == 1 and "float" not in str(getattr(batch[k], "dtype", ""))
            for k in rest
        ]
        doubts = []
        if len(rest) > 1 or (rest and optional and not is_class[0] and batch[-1] is not first):
            doubts = [
                f"Of each batch's {len(batch)} entries, the last {len(rest)} went unused, as "
                "labels. If the model takes them, give dicts of its arguments, or pass forward=."
            ]
        return SplitBatch(inputs, [f"entry {k + 1}" for k in rest], doubts)
