"""`export`: a model as ONNX files, which are checked and timed in ONNX Runtime."""

from __future__ import annotations

import functools
import logging
import os
import statistics
import tempfile
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tnlayers._extras import require
from tnlayers.compress._calling import (
    describe_batch,
    gathered,
    is_tokens,
    sample_count,
    shares_first_axis,
    slice_batch,
)
from tnlayers.compress._costs import in_turns
from tnlayers.compress._edits import tnlayers_modules, undoing
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._export._dynamic_int8 import PRODUCT_LEVELS, quantize_dynamic
from tnlayers.compress._export._forms import in_fast_forms
from tnlayers.compress._export._generation import Generator, for_generation, require_generating
from tnlayers.compress._export._inputs import first_samples, named, read_batches
from tnlayers.compress._export._onnx import GraphError, describe_inputs
from tnlayers.compress._export._result import Exported
from tnlayers.compress._export._rounding import with_rounded_factors
from tnlayers.compress._export._static_int8 import is_convolutional, quantize_static
from tnlayers.compress._export._target import Target, distance
from tnlayers.compress._export._whole import WholeModel
from tnlayers.compress._modules import light_copy, require_module
from tnlayers.compress._report import REPORT_ATTRIBUTE
from tnlayers.compress._saving import require_writable

_CALIBRATION_SAMPLES = 128
_PIECE = 2  # samples, whose ranges a static quantizer averages
_MOST_JUDGED = 16  # pieces
_TIMED_SAMPLES, _TIMED_TOKENS = 8, 1024
_log = logging.getLogger(__name__)


def export(
    model: nn.Module,
    path: str | os.PathLike[str],
    calibration: Any = None,
    *,
    int8: bool = False,
    generate: bool = False,
) -> Exported:
    """Write a model as ONNX, check it in ONNX Runtime, and print how fast it is there.

    Args:
        model: any module, compressed or dense. It is not changed.
        path: a file that ends in ".onnx"; with `generate`, a folder. Nothing is written there
            unless the graph passes its check.
        calibration: inputs like the real ones, as `compress_model` takes them. They give the graph
            its inputs, and are what it is judged on. With `None`, an input is guessed.
        int8: quantize it. A convolutional network needs `calibration` for that.
        generate: for a transformers model that writes text, write a decoder with a key-value cache,
            and any encoder as a graph of its own.

    Returns:
        What was printed, as a value: `files`, `error`, `agreement`, `seconds`, `torch_seconds` and
        `dense_seconds`.

    Raises:
        CompressionError: if the model has no graph that computes what it does.
    """
    result = export_quietly(model, path, calibration, int8, generate)
    print(result)
    return result


def check_path(path: Any, generate: bool) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise CompressionError(f"path must be a string or a Path, got {path!r}")
    path = Path(path).expanduser()
    if generate and (path.suffix == ".onnx" or path.is_file()):
        raise CompressionError(f"to generate takes several files, so name a folder; got {path}")
    if not generate and (path.suffix != ".onnx" or path.is_dir()):
        raise CompressionError(f"name a file that ends in .onnx, got {path}")
    require_writable(path if generate else path.parent)
    return path


def _pieces(batches: Sequence[Any]) -> list[Any]:
    pieces = []
    for batch in batches:
        starts = range(0, min(sample_count(batch), _CALIBRATION_SAMPLES), _PIECE)
        pieces += (
            [slice_batch(batch, k, k + _PIECE) for k in starts]
            if shares_first_axis(batch)
            else [batch]
        )
    return pieces


@dataclass(frozen=True)
class _Writer:
    """Writes any model that takes these batches."""

    target_of: Callable[[nn.Module], Target]
    fitted_on: list[Any]
    held_out: list[Any]
    int8: bool
    is_static: bool

    def _quantized(self, plain: Path, folder: Path, clips: bool) -> Path:
        folder.mkdir()
        for source in sorted(plain.glob("*.onnx")):
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                static = Path(scratch, "static.onnx")
                if self.is_static:
                    quantize_static(source, static, map(named, self.fitted_on), clips)
                quantize_dynamic(static if self.is_static else source, folder / source.name)
        for settings in plain.glob("*.json"):
            (folder / settings.name).write_bytes(settings.read_bytes())
        return folder

    def write(self, model: nn.Module, scratch: Path, is_timed_only: bool = False) -> Path:
        """Returns the folder of its files, inside `scratch`."""
        plain, rounded = scratch / "float", model
        plain.mkdir(parents=True)
        if self.is_static:
            rounded = with_rounded_factors(model, self.fitted_on, PRODUCT_LEVELS)
        self.target_of(rounded).write(plain)
        if not self.int8:
            return plain
        widest = self._quantized(plain, scratch / "int8", clips=False)
        if not self.is_static or is_timed_only:
            return widest
        target, clipped = self.target_of(model), self._quantized(plain, scratch / "clipped", True)
        return min(
            widest,
            clipped,
            key=lambda own: distance(target, target.opened(own), map(named, self.held_out))[0],
        )


def _dense_twin(writer: _Writer, model: nn.Module, scratch: Path) -> list[Path]:
    """The folder of the same model in its dense architecture, unless that has no graph."""
    try:
        dense = undoing(model).on_copy(model, is_light=True)
        return [writer.write(dense, scratch, is_timed_only=True)]
    except GraphError as error:
        _log.warning("the dense model was not timed: %s", error)
        return []


def _timed_batch(batch: Any, generate: bool) -> Any:
    most = (
        _TIMED_TOKENS // next(iter(named(batch).values())).shape[1]
        if is_tokens(batch)
        else _TIMED_SAMPLES
    )
    return first_samples(batch, 1 if generate else min(max(most, 1), sample_count(batch)))


@torch.no_grad()
def export_quietly(
    model: nn.Module,
    path: Any,
    calibration: Any,
    int8: bool,
    generate: bool,
    tokenizer_inputs: Collection[str] = (),
) -> Exported:
    require_module(model)
    path, record = check_path(path, generate), getattr(model, REPORT_ATTRIBUTE, None)
    for module in ("onnx", "onnxscript", "onnxruntime"):
        require(module)
    if generate:
        require_generating(model)
    model = light_copy(gathered(model)).to("cpu", torch.float32).eval()
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        batches = read_batches(
            model, calibration, _CALIBRATION_SAMPLES if int8 else 8, tokenizer_inputs
        )
    if generate:
        batches = [for_generation(model, batch) for batch in batches]
    pieces = _pieces(batches)
    is_static = int8 and not generate and is_convolutional(model, pieces[0])
    if is_static and calibration is None:
        raise CompressionError(
            "int8 takes a convolution's ranges from real inputs; give calibration"
        )
    count = (max(len(pieces) // 8, 1) if is_static else _MOST_JUDGED) if int8 else 2

    def target_of(own: nn.Module) -> Target:
        return Generator(own, batches) if generate else WholeModel(own, batches, path.name)

    writer = _Writer(target_of, pieces[:-count] or pieces, pieces[-count:], int8, is_static)
    is_for_size = record is not None and not record["budget"].keys() & {"keep_macs", "keep_latency"}
    served, target = model if is_for_size else in_fast_forms(model, int8), target_of(model)

    folder, timed = path if generate else path.parent, named(_timed_batch(batches[0], generate))
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(
        prefix=".tnlayers-", dir=folder if folder.is_dir() else folder.parent
    ) as scratch:
        written = writer.write(served, Path(scratch, "ours"))
        runs = [target.in_torch, target.opened(written)]
        error, agreement = distance(target, runs[1], map(named, writer.held_out))
        if record is not None and tnlayers_modules(model):
            runs += map(target.opened, _dense_twin(writer, model, Path(scratch, "dense")))
        times = in_turns(
            [functools.partial(run, timed) for run in runs], torch.device("cpu"), 3, 1.0
        )
        del runs
        folder.mkdir(exist_ok=True)
        files = [own.replace(folder / own.name) for own in sorted(written.iterdir())]
    torch_seconds, seconds, *dense_seconds = map(statistics.median, times)
    return Exported(
        files=files,
        inputs=None if generate else describe_inputs(path),
        timed_on=describe_batch(timed),
        int8=int8,
        error=error,
        agreement=None if agreement is None else agreement.value,
        fit_agreement=record and record.get("agreement"),
        seconds=seconds,
        torch_seconds=torch_seconds,
        dense_seconds=next(iter(dense_seconds), None),
    )
