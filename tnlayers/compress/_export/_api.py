"""`export`: a model as ONNX files, which are checked and timed in ONNX Runtime."""

from __future__ import annotations

import functools
import logging
import os
import statistics
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tnlayers.compress._calling import (
    HOST,
    describe_batch,
    gathered,
    in_turns,
    is_tokens,
    sample_count,
)
from tnlayers.compress._edits import tnlayers_modules, undoing
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._export._forms import in_fast_forms
from tnlayers.compress._export._generation import (
    DECODER,
    ENCODER,
    SETTINGS,
    Generator,
    for_generation,
    require_generating,
)
from tnlayers.compress._export._inputs import Inputs, first_samples, named, read_batches
from tnlayers.compress._export._onnx import GraphError, describe_inputs, require_onnx
from tnlayers.compress._export._result import Exported
from tnlayers.compress._export._whole import WholeModel
from tnlayers.compress._export._writer import INT8_SAMPLES, Writer
from tnlayers.compress._modules import light_copy, require_module
from tnlayers.compress._report import REPORT_ATTRIBUTE
from tnlayers.compress._saving import require_writable

_TIMED_SAMPLES, _TIMED_TOKENS = 8, 1024
_FLOAT_SAMPLES = 8  # that are read to check a graph that is not quantized
_log = logging.getLogger(__name__)


def is_for_size(budget: Mapping[str, float], has_runtime: bool) -> bool:
    """Whether a model was compressed to be small. A floor in a runtime asks for the fastest."""
    if budget.keys() & {"keep_macs", "keep_latency"}:
        return False
    return "keep_params" in budget or not has_runtime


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
        What was printed, as a value: `files`, `error`, `agreement`, `seconds`, `torch_seconds`,
        `dense_seconds` and `dense_bytes`.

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
    if generate and (path / SETTINGS).exists() and not (path / DECODER).exists():
        raise CompressionError(f"{path} holds a {SETTINGS} that no export wrote; name a new folder")
    require_writable(path if generate else path.parent)
    return path


def _timed_inputs(batch: Any, generate: bool) -> Inputs:
    most = _TIMED_SAMPLES
    if is_tokens(batch):
        most = max(_TIMED_TOKENS // next(iter(named(batch).values())).shape[1], 1)
    return named(first_samples(batch, 1 if generate else min(most, sample_count(batch))))


def _dense_twin(writer: Writer, model: nn.Module, scratch: Path) -> list[Path]:
    """The folder of the same model in its dense architecture, unless that has no graph."""
    try:
        dense = undoing(model).on_copy(model, is_light=True)
        return [writer.write(dense, scratch, is_timed_only=True)]
    except GraphError as error:
        _log.warning("the dense model was not timed: %s", error)
        return []


def _seconds(writer: Writer, folders: list[Path], inputs: Inputs) -> list[float]:
    """Of the model in torch, and then of the graphs in each folder."""
    runs = [writer.target.in_torch, *map(writer.target.opened, folders)]
    times = in_turns([functools.partial(run, inputs) for run in runs], HOST, 3, 1.0)
    return list(map(statistics.median, times))


def _moved(written: Path, folder: Path) -> list[Path]:
    folder.mkdir(exist_ok=True)
    if (written / DECODER).exists() and (folder / DECODER).exists():
        for name in (ENCODER, f"{ENCODER}.data"):  # An earlier export's would pass for this one's.
            (folder / name).unlink(missing_ok=True)
    return [own.replace(folder / own.name) for own in sorted(written.iterdir())]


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
    path, record = check_path(path, generate), getattr(model, REPORT_ATTRIBUTE, None) or {}
    require_onnx()
    if generate:
        require_generating(model)
    model = light_copy(gathered(model)).to(HOST, torch.float32).eval()
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        samples = INT8_SAMPLES if int8 else _FLOAT_SAMPLES
        batches = read_batches(model, calibration, samples, tokenizer_inputs)
    if generate:
        writer = Writer(model, [for_generation(model, own) for own in batches], Generator, int8)
    else:
        writer = Writer(model, batches, functools.partial(WholeModel, file_name=path.name), int8)
    if writer.is_static and calibration is None:
        raise CompressionError("int8 takes a convolution's ranges from inputs; give calibration")
    stays = record and is_for_size(record["budget"], bool(record.get("runtime")))
    served = model if stays else in_fast_forms(model, int8)

    folder, timed = path if generate else path.parent, _timed_inputs(writer.batches[0], generate)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(
        "", ".tnlayers-", folder if folder.is_dir() else folder.parent
    ) as scratch:
        written = [writer.write(served, Path(scratch, "ours"))]
        error, agreement = writer.distance(written[0])
        left_out = writer.left_out(written[0])
        if record and tnlayers_modules(model):
            written += _dense_twin(writer, model, Path(scratch, "dense"))
        torch_seconds, seconds, *dense_seconds = _seconds(writer, written, timed)
        dense_bytes = [sum(file.stat().st_size for file in own.iterdir()) for own in written[1:]]
        files = _moved(written[0], folder)
    return Exported(
        files=files,
        inputs=None if generate else describe_inputs(path),
        timed_on=describe_batch(timed),
        int8=int8,
        error=error,
        agreement=None if agreement is None else agreement.value,
        fit_agreement=record.get("agreement"),
        seconds=seconds,
        torch_seconds=torch_seconds,
        dense_seconds=next(iter(dense_seconds), None),
        left_out=left_out,
        dense_bytes=next(iter(dense_bytes), None),
    )
