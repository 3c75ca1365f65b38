"""Writing a module as an ONNX file, and running one in ONNX Runtime."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tnlayers._extras import require
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._export._inputs import Inputs
from tnlayers.compress._quiet import only_errors_from


class GraphError(CompressionError):
    """There is no graph, or it does not compute what the model does."""


def write_graph(
    module: nn.Module,
    example: Inputs,
    axes: Sequence[Mapping[int, str]],
    output_names: Sequence[str],
    path: Path,
) -> None:
    """`module` takes the tensors of `example` by their places, and returns a tuple."""
    try:
        with only_errors_from("torch.onnx", "onnxscript"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program: Any = torch.onnx.export(
                module.eval(),
                tuple(own.clone() for own in example.values()),
                dynamo=True,
                input_names=list(example),
                output_names=list(output_names),
                dynamic_shapes=(tuple(own or None for own in axes),),
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = brief(error.__cause__ or error)
        raise GraphError(f"torch could not export this model to ONNX ({cause})") from error
    graph = program.model.graph
    # They hold stack traces, with the paths of this machine, and take more room than the nodes.
    for own in (graph, *graph.all_nodes(), *graph.initializers.values()):
        own.metadata_props.clear()
    program.save(path)


def require_onnx() -> None:
    for module in ("onnx", "onnxscript", "onnxruntime"):
        require(module)


def _refusals() -> tuple[type[Exception], ...]:
    state = require("onnxruntime").capi.onnxruntime_pybind11_state
    names = "Fail", "InvalidArgument", "InvalidGraph", "NotImplemented", "RuntimeException"
    return tuple(getattr(state, name) for name in names)


def open_session(path: Path, profile: Path | None = None) -> Any:
    """The graph in ONNX Runtime, on as many threads as torch uses. `profile` begins a file name."""
    runtime = require("onnxruntime")
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    # Spinning threads would take the cores from whatever is timed next.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    if profile is not None:
        options.enable_profiling, options.profile_file_prefix = True, str(profile)
    try:
        return runtime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    except _refusals() as error:
        raise GraphError(f"ONNX Runtime does not open the graph ({brief(error)})") from error


def onnx_function(path: Path) -> Callable[[Inputs], list[torch.Tensor]]:
    session = open_session(path)
    names = [own.name for own in session.get_inputs()]

    def run(inputs: Inputs) -> list[torch.Tensor]:
        feed = {name: inputs[name].contiguous().numpy() for name in names}
        try:
            return [torch.from_numpy(output) for output in session.run(None, feed)]
        except _refusals() as error:
            raise GraphError(f"the graph fails in ONNX Runtime ({brief(error)})") from error

    return run


def input_shapes(path: Path) -> dict[str, list[int | str]]:
    """Of a graph, with a name for each axis that takes any size."""
    graph = require("onnx").load(path, load_external_data=False).graph
    dims = {own.name: own.type.tensor_type.shape.dim for own in graph.input}
    return {name: [dim.dim_param or dim.dim_value for dim in own] for name, own in dims.items()}


def describe_inputs(path: Path) -> str:
    shapes = input_shapes(path).items()
    return ", ".join(f"{name}[{', '.join(map(str, sizes))}]" for name, sizes in shapes)
