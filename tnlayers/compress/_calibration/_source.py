"""Reading the user's calibration once, and no further than is needed."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset, IterableDataset

from tnlayers.compress._calibration._batches import BatchConverter, batches_of
from tnlayers.compress._calling import (
    Caller,
    first_tokens,
    input_volume,
    regroup,
    sample_count,
    samples_of,
    shares_first_axis,
    slice_batch,
)
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._trees import map_tensors, tensors_in

HELD_OUT_SHARE = 1 / 8
_MOST_BATCHES = 96
_MOST_UNREAD = 256  # batches of a list that are only checked on
_SPARE = 1.25  # The last batch that is read is seldom used up.
_SHORT_TEXT = 128  # tokens
_LONG_EVERY = 5


@dataclass(frozen=True)
class Calibration:
    """`source` is "data", "generated text", "synthetic images" or "weights"."""

    source: str
    fit: Sequence[Any] = ()
    held_out: Sequence[Any] = ()
    used_all: bool = True
    # What was read beyond the needs of the fit: single samples to distil on, and more to hold out.
    pool: Sequence[Any] = ()
    more_held_out: Sequence[Any] = ()
    # What the search measures whole plans on. On the fit's own inputs, their loss looks too low.
    for_search: Sequence[Any] = ()
    # What a language model wrote itself, which stands for the kinds of text that the data lacks.
    own_text: Sequence[Any] = ()
    own_text_held_out: Sequence[Any] = ()
    # The user's own batches, not regrouped: a model may branch on what a whole batch holds.
    as_given: Sequence[Any] = ()
    needed: float = 0.0  # the `input_volume` that held-out samples call for
    labels: Sequence[str] = ()  # the parts of the batches that were left out as such
    warnings: Sequence[str] = ()

    @property
    def all_held_out(self) -> list[Any]:
        return [*self.held_out, *self.more_held_out]


class Demand(NamedTuple):
    """How much to read, in the units of `input_volume`."""

    volume: float  # the least for the fit, with the share that is held out from it
    needed: Callable[[Sequence[Any]], float]  # what the fit needs, judged by the first pieces
    held_out: float  # the least that is held out
    pool: float
    for_search: float  # as a multiple of what the fit gets
    batch_size: int | None  # samples in a batch; `None` if batches must stay as they are
    cheap: float  # what the model runs on in next to no time
    is_causal_text: bool  # The start of a sample is a sample too.


def as_batches(given: Any) -> Iterable[Any]:
    if isinstance(given, torch.Tensor | np.ndarray | Mapping):
        return [given]
    if isinstance(given, Dataset) and not isinstance(given, IterableDataset):
        # A data set holds samples; its order is seeded by the caller.
        return batches_of(given)
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise CompressionError(
            "calibration must be an iterable of batches, such as a list of tensors or a "
            f"DataLoader, or None; got {type(given).__name__}"
        )
    return given


class CalibrationReader:
    """The `calibration` argument. Nothing of it is touched until a batch is asked for."""

    def __init__(self, calibration: Any, call: Caller) -> None:
        self._given, self.convert = calibration, BatchConverter(call)
        self._leading: list[Any] = []
        self._read: dict[int, Any] = {}

    @property
    def has_data(self) -> bool:
        return self._given is not None

    @functools.cached_property
    def _batches(self) -> Iterable[Any]:
        return as_batches(self._given)

    @functools.cached_property
    def _unread(self) -> Iterator[Any]:
        return self._prepared(enumerate(self._batches))

    def leading(self, count: int) -> list[Any]:
        """At least the first `count` batches, if there are so many."""
        self._leading += itertools.islice(self._unread, max(count - len(self._leading), 0))
        if not self._leading:
            raise CompressionError(
                "calibration is empty (a generator that was read before, perhaps); give at least "
                "one batch, or calibration=None to work without data"
            )
        return self._leading

    def _prepared(self, numbered: Iterable[tuple[int, Any]]) -> Iterator[Any]:
        for number, raw in numbered:
            batch = self.convert(raw, f"calibration batch {number}")
            if input_volume(batch):
                self._read[number] = batch
                yield batch

    def _pieces(self, demand: Demand, generator: torch.Generator) -> Iterator[Any]:
        """Single samples if batches may be regrouped, and else whole batches."""
        listed: Any = self._batches if isinstance(self._batches, Sequence) else ()
        plenty = len(listed) * input_volume(self.leading(1)[0]) / demand.volume
        stream: Iterator[Any] = itertools.chain(self.leading(1), self._unread)
        if plenty > 1.5:
            # A long list is often sorted by class or by document, so its start is no fair sample.
            order = _shuffled(range(len(listed)), generator)
            stream = self._prepared((k, listed[k]) for k in order)
        if demand.batch_size is not None:
            samples = (_shuffled(samples_of(batch), generator) for batch in stream)
            if demand.is_causal_text and plenty > 3:
                stream = _of_many_documents(samples)
            else:
                stream = itertools.chain.from_iterable(samples)
        return filter(input_volume, stream)

    def read(self, demand: Demand, seed: int) -> Calibration:
        generator, size = torch.Generator().manual_seed(seed), demand.batch_size
        supply = _Supply(self._pieces(demand, generator), generator)
        most = 2 * _MOST_BATCHES if size is None else math.inf
        pieces = supply.take(demand.volume, most)
        held = math.ceil(len(pieces) * HELD_OUT_SHARE) if len(pieces) > 1 else 0
        needed = demand.needed(pieces)
        more = supply.take(needed - sum(map(input_volume, pieces[held:])), most - len(pieces))
        if more:
            pieces[held:] = _shuffled([*pieces[held:], *more], generator)
        grown = size and max(size, math.ceil(_full_samples(pieces) / _MOST_BATCHES))
        fit, held_out = regroup(pieces[held:], grown), regroup(pieces[:held], grown)
        is_cut = len(fit) > 2 * _MOST_BATCHES

        for_search = supply.take(demand.for_search * sum(map(input_volume, fit)), most)
        missing = max(demand.held_out - sum(map(input_volume, held_out)), 0)
        extra = supply.take(missing + demand.pool, math.inf)
        count = len(extra)
        if demand.pool:
            starts = itertools.accumulate(map(input_volume, extra), initial=0)
            to_hold_out = sum(start < missing for start in starts)
            count = min(to_hold_out, math.ceil(len(extra) * 2 * HELD_OUT_SHARE))
        return Calibration(
            "data",
            fit[: 2 * _MOST_BATCHES],
            held_out,
            used_all=supply.is_empty and not is_cut,
            pool=[*extra[count:], *for_search] if demand.pool else [],
            for_search=regroup(for_search, size),
            more_held_out=regroup(extra[:count], size),
            needed=needed,
            labels=list(self.convert.labels),
            warnings=list(self.convert.warnings),
            as_given=self._as_given(sum(map(input_volume, (*fit, *held_out))), demand),
        )

    def _as_given(self, used: float, demand: Demand) -> list[Any]:
        """The batches that were read, cut to the working size; and more of a list, if it is cheap.

        Where far more was read than used, they are taken from all over it.
        """
        listed = self._batches if isinstance(self._batches, list | tuple) else ()
        batches, self._read = self._read, {}
        unread = [k for k in range(len(listed)) if k not in batches]
        each = sum(map(input_volume, batches.values())) / len(batches)
        for k in _spread(unread, min(demand.cheap / each - len(batches), _MOST_UNREAD)):
            # The fit does without this batch, so a fault in it must not stop the run.
            with contextlib.suppress(CompressionError):
                batches[k] = self.convert(listed[k], f"calibration batch {k}")
        size = demand.batch_size
        pieces = [own for _, batch in sorted(batches.items()) for own in _cut(batch, size)]
        share = max(_SPARE * used, demand.cheap) / sum(map(input_volume, pieces))
        if share >= 1:
            return pieces
        # A copy, so that the whole of a large batch can be freed.
        return [map_tensors(torch.clone, own) for own in _spread(pieces, share * len(pieces) + 1)]


def _spread(items: Sequence[Any], count: float) -> list[Any]:
    """About `count` of `items`, evenly spaced from the last to the first."""
    places = np.linspace(len(items) - 1, 0, max(min(int(count), len(items)), 0)).round()
    return [items[int(k)] for k in places[::-1]]


def _cut(batch: Any, size: int | None) -> list[Any]:
    if size is None or not shares_first_axis(batch):
        return [batch]
    return [slice_batch(batch, k, k + size) for k in range(0, sample_count(batch), size)]


def _full_samples(pieces: Sequence[Any]) -> float:
    """How many of the largest piece they amount to."""
    entries = [next((t.numel() for t in tensors_in(piece)), 1) for piece in pieces]
    return sum(entries) / max(*entries, 1)


def _of_many_documents(batches: Iterable[list[Any]]) -> Iterator[Any]:
    """One window of each batch before any second one, and most of them cut short.

    A new document teaches more than the same one read on.
    """

    def windows() -> Iterator[Any]:
        rest = []
        for first, *others in batches:
            yield first
            rest += others
        yield from rest

    for k, window in enumerate(windows()):
        yield first_tokens(window, _SHORT_TEXT) if k % _LONG_EVERY else window


class _Supply:
    """Hands out pieces, and looks one ahead to know when none is left."""

    def __init__(self, pieces: Iterator[Any], generator: torch.Generator) -> None:
        self._pieces, self._generator = pieces, generator
        self._next = next(pieces)

    @property
    def is_empty(self) -> bool:
        return self._next is None

    def take(self, volume: float, most: float) -> list[Any]:
        taken: list[Any] = []
        while not self.is_empty and volume > 0 and len(taken) < most:
            taken.append(self._next)
            volume -= input_volume(self._next)
            self._next = next(self._pieces, None)
        return _shuffled(taken, self._generator)


def _shuffled(items: Sequence[Any], generator: torch.Generator) -> list[Any]:
    order = torch.randperm(len(items), generator=generator, device="cpu")
    return [items[k] for k in order.tolist()]
