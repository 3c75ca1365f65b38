"""Taking as much calibration as helps, in batches of a good size, and holding some of it out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset, IterableDataset

from tnlayers.compress import _batches
from tnlayers.compress._batches import Caller
from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import CompressionError

ROWS_PER_FEATURE = 6
_LEAST_PREDICTIONS = 192
_HELD_OUT = 1 / 8
_MOST_BATCHES = 96
_BATCH_ENTRIES = 2**24  # of the largest layer output
_PASS_ENTRIES = 2**26  # of all layer outputs, which a backward pass holds at once
_CHEAP_MACS = 10**11
_CHEAP_VOLUME = 2**22


@dataclass
class Calibration:
    """`source` is "data", "generated text", "synthetic images" or "weights"."""

    source: str
    fit: list[Any] = field(default_factory=list)
    held_out: list[Any] = field(default_factory=list)
    used_all: bool = True
    # What was read beyond the needs of the fit: single samples to distil on, and more to hold out.
    pool: list[Any] = field(default_factory=list)
    more_held_out: list[Any] = field(default_factory=list)

    @property
    def all_held_out(self) -> list[Any]:
        return [*self.held_out, *self.more_held_out]


class Source:
    """The user's calibration, read once and no further than needed."""

    def __init__(self, calibration: Any, call: Caller) -> None:
        if isinstance(calibration, torch.Tensor | np.ndarray | Mapping):
            calibration = [calibration]
        elif isinstance(calibration, Dataset) and not isinstance(calibration, IterableDataset):
            # A data set holds samples; its order is seeded by the caller.
            calibration = torch.utils.data.DataLoader(calibration, 8, shuffle=len(calibration) > 0)  # type: ignore[arg-type]
        if isinstance(calibration, str | bytes) or not isinstance(calibration, Iterable):
            raise CompressionError(
                "calibration must be an iterable of batches, such as a list of tensors or a "
                f"DataLoader, or None; got {type(calibration).__name__}"
            )
        self._call = call
        self._list = calibration if isinstance(calibration, Sequence) else None
        self._rest = self._read(enumerate(calibration))
        first = next(self._rest, None)
        if first is None:
            raise CompressionError(
                "calibration is empty (a generator that was read before, perhaps); give at least "
                "one batch, or calibration=None to work without data"
            )
        self.first = first

    def _read(self, numbered: Iterable[tuple[int, Any]]) -> Iterator[Any]:
        for number, raw in numbered:
            batch = self._call.prepare(raw, f"calibration batch {number}")
            if _batches.volume(batch):
                yield batch

    def gather(self, wanted: float, size: int | None, seed: int) -> Calibration:
        """Batches that hold about `wanted` volume, of `size` samples if they may be regrouped."""
        self._generator = torch.Generator().manual_seed(seed)
        stream: Iterator[Any] = itertools.chain([self.first], self._rest)
        if self._list is not None and len(self._list) * _batches.volume(self.first) > 1.5 * wanted:
            # A long list is often sorted by class or by document, so its start is no fair sample.
            order = self._shuffled(range(len(self._list)))
            stream = self._read((k, self._list[k]) for k in order)
        if size is not None:
            stream = itertools.chain.from_iterable(self._shuffled(samples_of(b)) for b in stream)
        self._pieces = (piece for piece in stream if _batches.volume(piece))
        self._next = next(self._pieces)
        pieces = self._take(wanted, 2 * _MOST_BATCHES if size is None else math.inf)
        held, used_all = math.ceil(len(pieces) * _HELD_OUT) * (len(pieces) > 1), self._next is None
        if size is not None:
            size = max(size, math.ceil(len(pieces) / _MOST_BATCHES))
        fit = regroup(pieces[held:], size)
        if len(fit) > 2 * _MOST_BATCHES:
            fit, used_all = fit[: 2 * _MOST_BATCHES], False
        return Calibration("data", fit, regroup(pieces[:held], size), used_all)

    def extend(self, used: Calibration, held: float, pooled: float, size: int | None) -> None:
        """After `gather`, read on until this much volume is held out, and this much pooled."""
        held = max(held - sum(map(_batches.volume, used.held_out)), 0)
        if held + pooled and self._next is not None:
            pieces = self._take(held + pooled, math.inf)
            volumes = itertools.accumulate(map(_batches.volume, pieces), initial=0)
            count = sum(volume < held for volume in volumes)
            count = min(count, math.ceil(len(pieces) * 2 * _HELD_OUT)) if pooled else len(pieces)
            used.more_held_out, used.pool = regroup(pieces[:count], size), pieces[count:]
            used.used_all = self._next is None

    def _shuffled(self, items: Sequence[Any]) -> list[Any]:
        order = torch.randperm(len(items), generator=self._generator, device="cpu")
        return [items[k] for k in order.tolist()]

    def _take(self, volume: float, most: float) -> list[Any]:
        pieces: list[Any] = []
        while self._next is not None and volume > 0 and len(pieces) < most:
            pieces.append(self._next)
            volume, self._next = volume - _batches.volume(self._next), next(self._pieces, None)
        return self._shuffled(pieces)


def samples_of(batch: Any) -> list[Any]:
    if not _shares_first_axis(batch):
        return [batch]
    return [_batches.take(batch, k, k + 1) for k in range(_batches.length(batch))]


def _shares_first_axis(batch: Any) -> bool:
    sizes = {t.shape[:1] for t in _batches.tensors_in(batch)}
    return len(sizes) == 1 and sizes != {()}


def regroup(pieces: list[Any], size: int | None) -> list[Any]:
    if size is None:
        return pieces
    groups: dict[str, list[list[Any]]] = {}
    batches = []
    for k, piece in enumerate(pieces):
        key = _batches.signature(piece) if _shares_first_axis(piece) else str(k)
        if key not in groups or len(groups[key][-1]) == size:
            groups.setdefault(key, []).append([])
            batches.append(groups[key][-1])
        groups[key][-1].append(piece)
    return [group[0] if len(group) == 1 else _batches.join(group) for group in batches]


def is_separable(call: Caller, batch: Any) -> bool:
    """Whether the first axis runs over independent samples, so that batches may be regrouped."""
    if not _shares_first_axis(batch):
        return False
    one = _batches.take(batch, 0, 1)
    other = _batches.take(batch, 1, 2) if _batches.length(batch) > 1 else one
    try:
        with torch.no_grad():
            alone = [list(_batches.tensors_in(call(sample))) for sample in (one, other)]
            together = list(_batches.tensors_in(call(_batches.join([one, other]))))
    except CompressionError:
        return False
    compared = 0
    for first, second, both in zip(*alone, together, strict=False):
        if both.dim() == 0 or not both.is_floating_point():
            continue
        if first.shape != second.shape or both.shape != (2 * len(first), *first.shape[1:]):
            return False
        apart, both = (t.float().nan_to_num(0, 0, 0) for t in (torch.cat([first, second]), both))
        if (apart - both).norm() > max(1e-3, 8 * torch.finfo(first.dtype).eps) * both.norm():
            return False
        compared += 1
    return compared > 0


def samples_wanted(units: list[Unit], macs: int, volume: int, output_rows: int) -> int:
    """How many batches like the traced one give the wide layers enough rows to be known by."""
    seen = [u for u in units if u.reason is None and u.row_count]
    needs = sorted(
        (max(ROWS_PER_FEATURE * u.rows.features, 4096) / u.row_count, u.dense.weight.numel())
        for u in seen
        if not u.rows.is_wide
    )
    # A small head that sees one row a sample must not multiply the cost of the whole run.
    weights = list(itertools.accumulate(size for _, size in needs))
    needed = next(
        (n for (n, _), w in zip(needs, weights, strict=True) if w >= 0.9 * weights[-1]), 0
    )
    most_rows = max((u.row_count for u in seen), default=1)
    needed = min(max(needed, 8192 / most_rows, 16), max(1024, 65536 / most_rows))
    # The rows of one sample are alike: they are all about the few things that it predicts.
    needed = max(needed, _LEAST_PREDICTIONS / max(output_rows, 1))
    # Where more costs next to nothing, it is taken.
    cheap = min(_CHEAP_MACS / max(macs, 1), _CHEAP_VOLUME / max(volume, 1), 2048)
    return math.ceil(max(needed, cheap) / (1 - _HELD_OUT))


def batch_size(units: list[Unit]) -> int:
    """Samples in a working batch, if the traced batch was one sample."""
    outputs = [max(math.prod(shape), 1) for unit in units for _, shape in unit.calls] or [1]
    return max(1, min(_BATCH_ENTRIES // max(outputs) // 2, _PASS_ENTRIES // sum(outputs), 256))
