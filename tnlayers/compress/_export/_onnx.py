"""A model as an ONNX file with a dynamic batch, checked against torch in ONNX Runtime."""

from __future__ import annotations

import logging
import math
import statistics
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers._extras import require
from tnlayers.compress._calibration import BatchConverter, guess_input
from tnlayers.compress._calling import (
    AgreementSums,
    Caller,
    Distance,
    Outputs,
    describe_batch,
    is_tokens,
    regroup,
    sample_count,
    samples_of,
)
from tnlayers.compress._costs import in_turns
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._export._rounding import with_rounded_factors
from tnlayers.compress._libraries import takes_tokens
from tnlayers.compress._trees import map_tensors, tensors_in

_FLOAT_TOLERANCE = 1e-3
_CALIBRATION_SAMPLES = 128
_CALIBRATION_BATCH = 2
_TIMED_SAMPLES = 8
_LEVELS = 64  # on each side of zero, of a weight of 7 bits
_PRODUCTS = ["Conv", "MatMul", "Gemm"]

Inputs = dict[str, torch.Tensor]


class Exported(NamedTuple):
    files: list[Path]
    inputs: str
    error: float  # relative, of ONNX Runtime's outputs against torch's
    agreement: float
    torch_seconds: float
    onnx_seconds: float


class _Graph(nn.Module):
    """The model as a function from tensors to tensors."""

    def __init__(self, model: nn.Module, example: Any) -> None:
        super().__init__()
        self.model, self._call, self._example = model, Caller(model), example
        output = self._call(example)
        self.outputs = Outputs(model, output, None)
        named = output.items() if isinstance(output, Mapping) else ()
        names = {id(value): key for key, value in named}
        self.output_names = [
            names.get(id(tensor), f"output_{k}" if k else "output")
            for k, tensor in enumerate(self.outputs.tensors(output))
        ]

    def forward(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        given = iter(tensors)
        inputs = map_tensors(lambda _: next(given), self._example)
        return tuple(self.outputs.tensors(self._call.run(inputs)))


def _complete(model: nn.Module, batch: Any) -> Any:
    """A batch with every input that the graph is to have: for text, a mask too."""
    if takes_tokens(model) and is_tokens(batch):
        batch = dict(batch) if isinstance(batch, Mapping) else {"input_ids": batch}
        batch.setdefault("attention_mask", torch.ones_like(batch["input_ids"]))
    return map_tensors(lambda t: t.float() if t.is_floating_point() else t, batch)


def _named(batch: Any) -> Inputs:
    if isinstance(batch, Mapping):
        return {name: value for name, value in batch.items() if isinstance(value, torch.Tensor)}
    return {f"input_{k}" if k else "input": tensor for k, tensor in enumerate(tensors_in(batch))}


def _resized(batch: Any, count: int) -> Any:
    return map_tensors(lambda t: t[torch.arange(count) % len(t)], batch)


def _write_graph(graph: _Graph, example: Inputs, path: Path) -> None:
    require("onnxscript")
    axes = [
        {0: "batch"} | ({} if t.is_floating_point() or t.dim() != 2 else {1: f"{name}_length"})
        for name, t in example.items()
    ]
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program: Any = torch.onnx.export(
                graph.eval(),
                tuple(example.values()),
                dynamo=True,
                input_names=list(example),
                output_names=graph.output_names,
                dynamic_shapes=(tuple(axes),),
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = brief(error.__cause__ or error)
        raise CompressionError(f"torch could not export this model to ONNX ({cause})") from error
    finally:
        logger.setLevel(level)
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # Stack traces, which hold the paths of this machine.
    program.save(path)


def quantize_int8(
    source: Path, target: Path, batches: Iterable[Inputs], only_products: bool, clips: bool
) -> None:
    """Static int8, by ONNX Runtime. Weights get 7 bits, so that no CPU's sums saturate.

    With `clips`, an activation's range is the mean of the batches' ranges, and not the widest.
    """
    quantization, onnx = require("onnxruntime.quantization"), require("onnx")
    feeds = ({name: tensor.numpy() for name, tensor in batch.items()} for batch in batches)

    class Reader(quantization.CalibrationDataReader):  # type: ignore[name-defined]
        def get_next(self) -> Any:
            return next(feeds, None)

    # Only a stored weight is quantized, so the reshapes of factors are folded into them first.
    runtime, folded = require("onnxruntime"), source.with_suffix(".folded.onnx")
    options = runtime.SessionOptions()
    options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath, options.log_severity_level = str(folded), 3
    is_large = sum(path.stat().st_size for path in source.parent.iterdir()) > 2**31
    if is_large:
        key = "session.optimized_model_external_initializers_file_name"
        options.add_session_config_entry(key, f"{folded.name}.data")
    runtime.InferenceSession(source, options, providers=["CPUExecutionProvider"])
    graph = onnx.load(folded)
    del graph.graph.value_info[
        :
    ]  # The quantizer transposes weights, whose noted shapes then clash.
    logging.disable(logging.WARNING)
    try:
        quantization.quantize_static(
            graph,
            target,
            Reader(),
            quant_format=quantization.QuantFormat.QDQ,
            op_types_to_quantize=_PRODUCTS if only_products else None,
            per_channel=True,
            reduce_range=True,
            activation_type=quantization.QuantType.QUInt8,
            use_external_data_format=is_large,
            extra_options={"CalibMovingAverage": clips},
        )
    finally:
        logging.disable(logging.NOTSET)


def onnx_function(path: Path) -> Callable[[Inputs], list[torch.Tensor]]:
    """The graph in ONNX Runtime, on as many threads as torch uses."""
    runtime = require("onnxruntime")
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    # Spinning threads would take the cores from whatever is timed next.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    session = runtime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    names = [own.name for own in session.get_inputs()]

    def run(inputs: Inputs) -> list[torch.Tensor]:
        feed = {name: inputs[name].contiguous().numpy() for name in names}
        return [torch.from_numpy(output) for output in session.run(None, feed)]

    return run


def _distance(graph: _Graph, path: Path, batches: Iterable[Any]) -> tuple[float, float]:
    run, total, sums = onnx_function(path), Distance(), AgreementSums(graph.outputs.kind)
    for inputs in map(_named, batches):
        ours, theirs = graph(*inputs.values()), run(inputs)
        if [own.shape for own in ours] != [own.shape for own in theirs]:
            return math.inf, 0.0
        rows = [
            [own.reshape(-1, own.shape[-1] if own.dim() > 1 else 1) for own in side]
            for side in (ours, theirs)
        ]
        total += graph.outputs.distance(*rows)
        sums.add(*rows)
    agreement = sums.result()
    return total.relative_error, 0.0 if agreement is None else agreement.value


@torch.no_grad()
def export_onnx(
    model: nn.Module, path: Path, calibration: Iterable[Any] | None, int8: bool
) -> Exported:
    """`path` is written only once the graph has passed its check. `model` is turned to float32."""
    for module in ("onnx", "onnxruntime"):
        require(module)
    call = Caller(model.float().eval())
    batches, samples, convert = [], 0, BatchConverter(call)
    for batch in [guess_input(call)] if calibration is None else calibration:
        if batch is None:
            raise CompressionError("no input could be guessed for this model; give --calibration")
        batch = _complete(model, convert(batch, "the calibration"))
        batches += regroup(samples_of(batch), _CALIBRATION_BATCH)
        samples += sample_count(batch)
        if samples >= (_CALIBRATION_SAMPLES if int8 else 1):
            break
    example, is_text = _resized(batches[0], 2), is_tokens(batches[0])
    held_out = len(batches) // 8 or len(batches) > 1
    fitted_on = batches[: len(batches) - held_out]
    original = _Graph(model, example)
    graph = _Graph(with_rounded_factors(model, fitted_on, _LEVELS), example) if int8 else original
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".tnlayers-", dir=path.parent) as scratch:
        written = Path(scratch, "float", path.name)
        written.parent.mkdir()
        _write_graph(graph, _named(example), written)
        shorter = (
            map_tensors(lambda t: t[:, : t.shape[1] // 2 + 1], example) if is_text else example
        )
        error, agreement = _distance(graph, written, [_resized(shorter, 1), _resized(example, 3)])
        if not error <= _FLOAT_TOLERANCE:
            raise CompressionError(
                f"the exported graph differs from the model by a relative error of {error:.2g}, "
                "at another batch size or length; nothing was written"
            )
        if int8:
            source, attempts = written, {}
            for clips in (False, True):
                target = Path(scratch, f"int8-{clips}", path.name)
                target.parent.mkdir()
                quantize_int8(source, target, map(_named, fitted_on), is_text, clips)
                attempts[target] = _distance(original, target, batches[-held_out:])
            written = min(attempts, key=attempts.__getitem__)
            error, agreement = attempts[written]
        files = [own.replace(path.with_name(own.name)) for own in sorted(written.parent.iterdir())]
    timed, run = _named(_resized(batches[0], 1 if is_text else _TIMED_SAMPLES)), onnx_function(path)
    times = in_turns([lambda: graph(*timed.values()), lambda: run(timed)], call.device, 5, 1.0)
    return Exported(files, describe_batch(timed), error, agreement, *map(statistics.median, times))
