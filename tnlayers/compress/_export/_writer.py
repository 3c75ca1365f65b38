"""From a model to the folder of its files, in float32 or in int8."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch import nn

from tnlayers.compress._calling import Agreement, sample_count, shares_first_axis, slice_batch
from tnlayers.compress._export._dynamic_int8 import PRODUCT_LEVELS, quantize_dynamic
from tnlayers.compress._export._inputs import Inputs, named
from tnlayers.compress._export._rounding import with_rounded_factors
from tnlayers.compress._export._static_int8 import is_convolutional, quantize_static
from tnlayers.compress._export._target import Target, distance

INT8_SAMPLES = 128
_PIECE = 2  # samples, whose ranges a static quantizer averages
_JUDGED, _JUDGED_IN_INT8 = 2, 16  # pieces


def _pieces(batch: Any) -> list[Any]:
    if not shares_first_axis(batch):
        return [batch]
    starts = range(0, min(sample_count(batch), INT8_SAMPLES), _PIECE)
    return [slice_batch(batch, k, k + _PIECE) for k in starts]


class Writer:
    """Writes `model`, or another form of it, as the target that `target_of` makes of a model."""

    def __init__(
        self,
        model: nn.Module,
        batches: Sequence[Any],
        target_of: Callable[[nn.Module, Sequence[Any]], Target],
        int8: bool,
    ) -> None:
        self.batches, self._target_of, self._int8 = batches, target_of, int8
        self.target = target_of(model, batches)
        pieces, call = [piece for batch in batches for piece in _pieces(batch)], self.target.call
        self.is_static = int8 and call is not None and is_convolutional(call, pieces[0])
        count = _JUDGED_IN_INT8 if int8 else _JUDGED
        if self.is_static:
            pieces = pieces[: INT8_SAMPLES // _PIECE]
            count = max(len(pieces) // 8, 1)
        self._fitted_on, self._held_out = pieces[:-count] or pieces, pieces[-count:]

    def _taken(self, folder: Path, batches: Sequence[Any]) -> list[Inputs]:
        return [*filter(self.target.takes(folder), map(named, batches))]

    def left_out(self, folder: Path) -> int:
        """How many of the batches have shapes that the graphs there do not take."""
        pieces = [_pieces(own)[0] for own in self.batches]
        return min(len(own) - len(self._taken(folder, own)) for own in (self.batches, pieces))

    def distance(self, folder: Path) -> tuple[float, Agreement | None]:
        """Of the graphs that are there from the model, on held-out calibration."""
        batches = self._taken(folder, self._held_out) or [named(self.batches[0])]
        return distance(self.target, self.target.opened(folder), batches)

    def _quantized(self, plain: Path, folder: Path, clips: bool) -> Path:
        shutil.copytree(plain, folder, ignore=shutil.ignore_patterns("*.onnx", "*.data"))
        for source in sorted(plain.glob("*.onnx")):
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                static = Path(scratch, "static.onnx")
                if self.is_static:
                    quantize_static(source, static, self._taken(plain, self._fitted_on), clips)
                quantize_dynamic(static if self.is_static else source, folder / source.name)
        return folder

    def write(self, model: nn.Module, scratch: Path, is_timed_only: bool = False) -> Path:
        """Returns the folder of its files, inside `scratch`."""
        plain = scratch / "float"
        plain.mkdir(parents=True)
        if self.is_static and self.target.call and not is_timed_only:
            forward = self.target.call.forward
            model = with_rounded_factors(model, self._fitted_on, PRODUCT_LEVELS, forward)
        self._target_of(model, self.batches).write(plain)
        if not self._int8:
            return plain
        widest = self._quantized(plain, scratch / "int8", clips=False)
        if not self.is_static or is_timed_only:
            return widest
        clipped = self._quantized(plain, scratch / "clipped", clips=True)
        return min(widest, clipped, key=lambda own: self.distance(own)[0])
