"""The inputs of a graph: their names, and which of their axes may take any size."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._calibration import BatchConverter, as_batches, guess_input
from tnlayers.compress._calling import Caller, is_tokens, sample_count
from tnlayers.compress._errors import CompressionError, raise_if_out_of_memory
from tnlayers.compress._libraries import takes_tokens
from tnlayers.compress._trees import map_tensors, tensors_in

Inputs = dict[str, torch.Tensor]


class Axis(NamedTuple):
    """Axes of several inputs that change their size together."""

    places: tuple[tuple[str, int], ...]  # the input's name, and the dimension
    size: int

    @property
    def is_batch(self) -> bool:
        return self.places[0][1] == 0

    @property
    def other_size(self) -> int:
        """A longer input may pass a limit, such as a table of positions."""
        return self.size // 2 + 1 if self.size > 2 else self.size + 1

    def resized(self, inputs: Inputs, size: int) -> Inputs:
        result = dict(inputs)
        for name, dim in self.places:
            index = torch.arange(size) % result[name].shape[dim]
            result[name] = result[name].index_select(dim, index)
        return result


def named(batch: Any) -> Inputs:
    """The batch's tensors in their order, under the names that they have in a graph."""
    if not isinstance(batch, Mapping):
        return {f"input_{k}" if k else "input": own for k, own in enumerate(tensors_in(batch))}
    return {
        key if own is value else f"{key}_{k}": own
        for key, value in batch.items()
        for k, own in enumerate(tensors_in(value))
    }


def filled(example: Any, tensors: Iterable[torch.Tensor]) -> Any:
    """The inverse of `named`."""
    given = iter(tensors)
    return map_tensors(lambda _: next(given), example)


def first_samples(batch: Any, count: int) -> Any:
    """So many samples, repeated if there are fewer. A tensor that all of them share stays."""
    size = sample_count(batch)
    index = torch.arange(count) % size
    return map_tensors(lambda t: t[index] if t.shape[:1] == (size,) else t, batch)


def completed(model: Any, batch: Any, tokenizer_inputs: Collection[str] = ()) -> Any:
    """On the host in float32, with all that a tokenizer gives. The rest would be constant."""
    if takes_tokens(model) and is_tokens(batch):
        batch = dict(batch) if isinstance(batch, Mapping) else {"input_ids": batch}
        ids = batch["input_ids"]
        batch.setdefault("attention_mask", torch.ones_like(ids))
        has_types = (getattr(model.config, "type_vocab_size", 0) or 0) > 1
        if has_types or "token_type_ids" in tokenizer_inputs:
            is_second_half = torch.arange(ids.shape[1]) > ids.shape[1] // 2
            batch.setdefault("token_type_ids", torch.ones_like(ids) * is_second_half * has_types)
    return map_tensors(
        lambda t: t.to("cpu", torch.float32 if t.is_floating_point() else None), batch
    )


def _with_numbers_as_tensors(call: Caller, batch: Any) -> Any:
    """A number that `forward` requires, such as a time step, is to be an input of the graph too."""
    if not isinstance(batch, Mapping | tuple):
        return batch
    required = call.signature.required
    entries = dict(batch if isinstance(batch, Mapping) else zip(required, batch, strict=False))
    numbers = {
        key: torch.tensor(own)
        for key, own in entries.items()
        if key in required and type(own) in (int, float)
    }
    changed: Any = entries | numbers
    if isinstance(batch, tuple):
        changed = *changed.values(), *batch[len(entries) :]
    return changed if numbers and call.accepts(changed) else batch


def read_batches(
    model: nn.Module,
    calibration: Any,
    samples: int,
    tokenizer_inputs: Collection[str],
) -> list[Any]:
    """The first batches, as the model takes them, until they hold so many samples."""
    call, batches = Caller(model), list[Any]()
    convert = BatchConverter(call)
    if calibration is None:
        if (guess := guess_input(call)) is None:
            raise CompressionError("no input could be guessed for this model; give calibration")
        calibration = [guess]
    for raw in as_batches(calibration):
        batch = _with_numbers_as_tensors(call, convert(raw, "the calibration"))
        batches.append(completed(model, batch, tokenizer_inputs))
        if sum(map(sample_count, batches)) >= samples:
            break
    if not batches:
        raise CompressionError("the calibration holds no batch")
    return batches


def free_axes(call: Caller, example: Any, others: Sequence[Any]) -> list[Axis]:
    """The axes along which the model takes another size, as running it shows.

    An image keeps its size, unless the `others` have several.
    """
    inputs, groups = named(example), dict[Any, list[tuple[str, int]]]()
    for name, tensor in inputs.items():
        shapes = [own[name].shape for own in map(named, others) if name in own]
        for dim, size in enumerate(tensor.shape):
            is_fixed = tensor.dim() > 3 and len({own[dim : dim + 1] for own in shapes}) < 2
            if dim == 0 and size == sample_count(example):
                groups.setdefault("batch", []).append((name, 0))
            elif dim and size > 1 and not is_fixed:
                groups.setdefault((dim, size, name.startswith("decoder_")), []).append((name, dim))

    def is_free(axis: Axis) -> bool:
        other = filled(example, axis.resized(inputs, axis.other_size).values())
        try:
            return call.accepts(other)
        except RuntimeError as error:  # A factorized layer refuses a shape as torch's layers do.
            raise_if_out_of_memory(error)
            return False

    found: list[Axis] = []
    for places in groups.values():
        name, dim = places[0]
        whole = Axis(tuple(places), inputs[name].shape[dim])
        apart = (Axis((own,), whole.size) for own in places if dim and places[1:])
        found += [whole] if is_free(whole) else filter(is_free, apart)
    return found


def axis_names(inputs: Inputs, axes: Iterable[Axis]) -> list[dict[int, str]]:
    """For each input, by the dimension."""
    names: dict[str, dict[int, str]] = {name: {} for name in inputs}
    for axis in axes:
        for name, dim in axis.places:
            label = f"{name}_length" if dim == 1 else f"{name}_size_{dim}"
            names[name][dim] = "batch" if axis.is_batch else label
    return list(names.values())
