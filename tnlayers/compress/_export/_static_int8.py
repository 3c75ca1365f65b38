"""Static int8, by ONNX Runtime: the activations of convolutions stay in 8 bits between layers."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch.utils.flop_counter import FlopCounterMode

from tnlayers._extras import require
from tnlayers.compress._calling import Caller
from tnlayers.compress._export._inputs import Inputs
from tnlayers.compress._quiet import only_errors_from

_PRODUCTS = ("Conv", "ConvTranspose", "MatMul", "Gemm")


def is_convolutional(call: Caller, batch: Any) -> bool:
    """Whether convolutions do most of its arithmetic. A factorized one may run as products."""
    totals: list[int] = []  # before and after each
    with contextlib.ExitStack() as stack:
        counter = stack.enter_context(FlopCounterMode(display=False))

        def note(*_: Any) -> None:
            totals.append(counter.get_total_flops())

        for module in call.model.modules():
            if (
                hasattr(module, "kernel_size")
                and hasattr(module, "in_channels")
                and not module._modules
            ):
                stack.enter_context(module.register_forward_pre_hook(note))
                stack.enter_context(module.register_forward_hook(note))
        call(batch)
    return 2 * (sum(totals[1::2]) - sum(totals[::2])) > counter.get_total_flops()


def _last_nodes(graph: Any) -> list[str]:
    """Those that lead to no further product. A score would be rounded there, and clipped."""
    inner: set[str] = set()
    last = []
    for k, node in reversed(list(enumerate(graph.node))):
        node.name = node.name or f"node_{k}"
        is_inner = not inner.isdisjoint(node.output)
        if is_inner or node.op_type in _PRODUCTS:
            inner.update(node.input)
        if not is_inner:
            last.append(node.name)
    return last


def _folded(source: Path, folder: Path, is_large: bool) -> Any:
    """Only a stored weight is quantized, so the reshapes of factors are folded into them first."""
    runtime, path = require("onnxruntime"), folder / "folded.onnx"
    options = runtime.SessionOptions()
    options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath, options.log_severity_level = str(path), 3
    if is_large:
        key = "session.optimized_model_external_initializers_file_name"
        options.add_session_config_entry(key, f"{path.name}.data")
    runtime.InferenceSession(source, options, providers=["CPUExecutionProvider"])
    model = require("onnx").load(path)
    # The quantizer transposes weights, whose noted shapes would then clash.
    model.graph.ClearField("value_info")
    return model


def quantize_static(
    source: Path, target: Path, batches: Iterable[Inputs], clips: bool, is_whole_model: bool = True
) -> None:
    """Weights get 7 bits, so that no CPU's sums saturate. The last layers stay in float32.

    With `clips`, an activation's range is the mean of the batches' ranges, and not the widest.
    Other files are left beside `target`.
    """
    quantization = require("onnxruntime.quantization")
    feeds = ({name: own.contiguous().numpy() for name, own in batch.items()} for batch in batches)

    class Reader(quantization.CalibrationDataReader):  # type: ignore[name-defined]
        def get_next(self) -> Any:
            return next(feeds, None)

    is_large = sum(path.stat().st_size for path in source.parent.iterdir()) > 2**31
    model = _folded(source, target.parent, is_large)
    with only_errors_from(""):  # It logs to the root logger.
        quantization.quantize_static(
            model,
            target,
            Reader(),
            quant_format=quantization.QuantFormat.QDQ,
            nodes_to_exclude=[
                *(_last_nodes(model.graph) if is_whole_model else ()),
                *(own.name for own in model.graph.node if own.op_type == "Gather"),
            ],
            per_channel=True,
            reduce_range=True,
            activation_type=quantization.QuantType.QUInt8,
            use_external_data_format=is_large,
            extra_options={"CalibMovingAverage": clips},
        )
