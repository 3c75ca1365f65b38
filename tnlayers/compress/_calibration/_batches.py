"""From a batch as a loader gives it to one that the model takes."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._calling import (
    Caller,
    input_volume,
    output_tensors,
    sample_count,
    shares_first_axis,
    slice_batch,
)
from tnlayers.compress._errors import CompressionError, GenerationError, RejectedBatchError
from tnlayers.compress._libraries import takes_tokens, tokenized, with_decoder_input
from tnlayers.compress._trees import leaves, map_tensors, tensors_in

_LARGE = 2**20  # entries; of a larger batch only two samples are tried
Reading = Callable[[Any], Any]


def _is_numbers(value: Any) -> bool:
    return (
        isinstance(value, list)
        and bool(value)
        and all(type(own) in (int, float, bool) for own in value)
    )


def _as_tensor(value: Any, pads: bool) -> Any:
    """Lists of numbers, as tokenizers and data sets give them."""
    if _is_numbers(value):
        return torch.tensor(value, device="cpu")
    if not isinstance(value, list) or not value:
        return value
    if all(map(_is_numbers, value)) and (pads or len(set(map(len, value))) == 1):
        rows = [torch.tensor(row, device="cpu") for row in value]
        return nn.utils.rnn.pad_sequence(rows, batch_first=True)
    if pads and all(isinstance(own, torch.Tensor) and own.dim() == 1 for own in value):
        return torch.stack(value, 1)  # torch's default collation turns a list into one of columns.
    return value


def _is_subclass(tensor: torch.Tensor) -> bool:
    """One that only adds behaviour or notes to ordinary values."""
    is_wrapper = type(tensor).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__
    return type(tensor) not in (torch.Tensor, nn.Parameter) and not is_wrapper


def _is_mask(tensor: torch.Tensor) -> bool:
    return bool(((tensor == 0) | tensor.isneginf()).all())


def _kinds(batch: Any) -> str:
    if isinstance(batch, Mapping):
        return f"a dict of {', '.join(sorted({type(v).__name__ for v in batch.values()}))}"
    inner = f" of {type(batch[0]).__name__}" if isinstance(batch, list | tuple) and batch else ""
    return f"it is of type {type(batch).__name__}{inner}"


def _with_axis(batch: Any) -> Any:
    return map_tensors(lambda t: t[None], batch)


def _list_of_images(batch: Any) -> Any:
    """The images of `[image, …]` or of `([image, …], targets)`, as a detector takes them."""
    images = batch[0] if isinstance(batch[0], list | tuple) else batch
    return ([own for own in images if isinstance(own, torch.Tensor)],)


def _few_samples(inputs: Any) -> Any:
    is_large = input_volume(inputs) > _LARGE and sample_count(inputs) > 4
    return slice_batch(inputs, 0, 2) if is_large and shares_first_axis(inputs) else inputs


def _read(steps: Sequence[Reading], batch: Any) -> Any:
    return functools.reduce(lambda value, step: step(value), steps, batch)


class BatchConverter:
    """Where a batch can be read in several ways, the first batch settles which the model accepts.

    Attributes:
        labels: the parts of batches that were left out as labels.
        warnings: of parts that were left out though they may be inputs.
    """

    def __init__(self, call: Caller) -> None:
        self._call = call
        self._steps: Sequence[Reading] | None = None
        self._needs_subclass: bool | None = None
        self._optional = 0  # entries of a tuple that go to optional arguments
        self.labels: dict[str, None] = {}
        self.warnings: dict[str, None] = {}
        dtypes = Counter(p.dtype for p in call.model.parameters() if p.is_floating_point())
        self._dtype = max(dtypes, key=dtypes.__getitem__, default=None)

    def _cast(self, batch: Any) -> Any:
        return map_tensors(lambda t: t.to(self._dtype) if t.is_floating_point() else t, batch)

    def _inputs(self, batch: Any) -> Any:
        return self._call.signature.inputs_of(batch, self._optional).inputs

    def _reach(self, inputs: Any) -> tuple[set[nn.Module], list[torch.Size]] | None:
        """The modules with weights that these inputs reach, and the output's shapes."""
        model, reached = self._call.model, set[nn.Module]()
        with contextlib.ExitStack() as hooks:
            for module in model.modules():
                if module._parameters:
                    note = module.register_forward_pre_hook(lambda own, _: reached.add(own))
                    hooks.enter_context(note)
            try:
                output = self._call(inputs)
            except RejectedBatchError:
                return None
        return reached, [own.shape for own in output_tensors(output)]

    def _settle_optional(self, batch: Any, steps: Sequence[Reading]) -> None:
        """An entry for an optional argument is an input if it reaches more layers."""

        def reach(count: int) -> Any:
            self._optional = count
            return self._reach(_few_samples(_read(steps, batch)))

        most = self._call.signature.optional_entries(batch)
        best, found = 0, reach(0) if most else None
        for count in range(1, most + 1):
            other = found and reach(count)
            if found and other and other[0] - found[0] and other[1] == found[1]:
                best, found = count, other
        self._optional = best

    def _tensors(self, batch: Any) -> Any:
        model = self._call.model
        batch = tokenized(model, batch)
        if isinstance(batch, Mapping):
            pads = "attention_mask" in batch and takes_tokens(model)
            batch = {key: _as_tensor(value, pads) for key, value in batch.items()}
        batch = map_tensors(lambda t: t, _as_tensor(batch, pads=False))
        first = next(tensors_in(self._inputs(batch)), None)
        is_row = first is not None and first.dim() == 1 and not first.is_floating_point()
        return _with_axis(batch) if is_row and takes_tokens(model) else batch

    def _readings(self, batch: Any) -> list[list[Reading]]:
        inputs = self._inputs(batch)
        usual: list[Reading] = [self._inputs]
        tensors, readings = list(tensors_in(inputs)), [usual]
        if not tensors:
            return readings
        if (
            isinstance(batch, list | tuple)
            and tensors[0].dim() == 3
            and tensors[0].is_floating_point()
        ):
            readings.append([_list_of_images])
        if tensors[0].dim() == (3 if tensors[0].is_floating_point() else 1):
            readings.append([*usual, _with_axis])
        if any(own.is_floating_point() and own.dtype != self._dtype for own in tensors):
            readings += [[*steps, self._cast] for steps in readings]
        return readings

    def _is_accepted(self, inputs: Any) -> bool:
        try:
            return self._call.accepts(with_decoder_input(self._call, _few_samples(inputs)))
        except GenerationError:
            return False

    def _converted(self, batch: Any) -> Any:
        batch = self._tensors(batch)
        if self._steps is None:
            readings = self._readings(batch)
            accepted = (
                steps
                for steps in readings
                if len(readings) == 1 or self._is_accepted(_read(steps, batch))
            )
            self._steps = next(accepted, readings[0])
            if _list_of_images not in self._steps:
                self._settle_optional(batch, self._steps)
        if _list_of_images not in self._steps:
            _, labels, doubts = self._call.signature.inputs_of(batch, self._optional)
            self.labels |= dict.fromkeys(labels)
            self.warnings |= dict.fromkeys(doubts)
        elif isinstance(batch[0], list | tuple) and len(batch) > 1:
            self.labels["the targets"] = None
        return _read(self._steps, batch)

    def _plain(self, batch: Any) -> Any:
        """A subclass of `Tensor` would spread to the statistics, and from there to the weights."""
        if not any(map(_is_subclass, tensors_in(batch))):
            return batch
        plain = map_tensors(
            lambda t: t.as_subclass(torch.Tensor) if _is_subclass(t) else t, batch, False
        )
        if self._needs_subclass is None:

            def accepts(own: Any) -> bool:
                return self._call.accepts(_few_samples(self._call.without_labels(own)))

            self._needs_subclass = not accepts(plain) and accepts(batch)
        return batch if self._needs_subclass else plain

    def __call__(self, raw: Any, what: str) -> Any:
        """A checked copy without labels, which is safe from a loader that reuses memory."""
        is_usual = self._call.forward is None
        raw = self._plain(raw)
        batch = map_tensors(lambda t: t.detach().clone(), self._converted(raw) if is_usual else raw)
        if is_usual and next(tensors_in(batch, into_objects=True), None) is None:
            hint = "tokenize text first" if "str" in _kinds(raw) else "or pass forward="
            raise CompressionError(
                f"{what} holds no tensor ({_kinds(raw)}); give tensors, (inputs, labels) pairs "
                f"or dicts of keyword arguments; {hint}"
            )
        # Which fields of the user's own dataclass are inputs, only their forward knows.
        inputs = leaves([batch], skips=lambda key, value: dataclasses.is_dataclass(value))
        for tensor in filter(torch.is_tensor, inputs):
            # Minus infinity is how an additive mask says "ignore".
            if tensor.is_floating_point() and not _is_mask(tensor) and not tensor.isfinite().all():
                raise CompressionError(
                    f"{what} holds NaN or infinite values; remove or mend those samples"
                )
        return with_decoder_input(self._call, batch)


def batches_of(dataset: Any) -> Iterator[Any]:
    """A data set's samples in a random order: eight at a time, or singly if their shapes differ."""
    collate = torch.utils.data.default_collate
    for samples in torch.utils.data.DataLoader(dataset, 8, len(dataset) > 0, collate_fn=list):
        samples = [_with_tensors(sample) for sample in samples]
        try:
            batches = [collate(samples)]
        except RuntimeError:
            batches = [collate([sample]) for sample in samples]
        yield from batches


def _with_tensors(sample: Any) -> Any:
    if isinstance(sample, Mapping):
        return {key: _as_tensor(value, pads=False) for key, value in sample.items()}
    return _as_tensor(sample, pads=False)
