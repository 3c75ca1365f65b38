"""Dynamic int8: matrices and tables are stored in 8 bits, and inputs are rounded as they come.

The nodes are those that ONNX Runtime's `quantize_dynamic` writes, so the runtime fuses them in the
same way. That function stores a tied table twice, and gives a whole table one scale.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tnlayers._extras import require
from tnlayers.compress._export._tidy import tidy

# With 8 bits, the sums of a product saturate on a CPU that has AVX2 and no VNNI.
PRODUCT_LEVELS, _TABLE_LEVELS = 64, 127
_LEAST_ENTRIES = 256
_LARGE = 2**31 - 2**26  # bytes, from which a file keeps its weights beside it

_Node = Any


def _attributes(node: _Node) -> dict[str, Any]:
    return {own.name: require("onnx").helper.get_attribute_value(own) for own in node.attribute}


def _inputs_of(node: _Node) -> Iterable[str]:
    """With all that its subgraphs read."""
    graphs = (own.g for own in node.attribute if own.HasField("g"))
    inner = (
        [*(o.name for o in g.output), *itertools.chain(*map(_inputs_of, g.node))] for g in graphs
    )
    return itertools.chain(node.input, *inner)


class _Rewriter:
    def __init__(self, graph: Any) -> None:
        self._graph, self._onnx, self._numbers = graph, require("onnx"), itertools.count()
        self._matrices = {
            own.name: own
            for own in graph.initializer
            if own.data_type == own.FLOAT
            and len(own.dims) == 2
            and min(own.dims) > 1
            and np.prod(own.dims) >= _LEAST_ENTRIES
        }
        self._transposed = {
            node.output[0]: node.input[0]
            for node in graph.node
            if node.op_type == "Transpose" and _attributes(node).get("perm", [1, 0]) == [1, 0]
        }
        self._stored: dict[tuple[str, bool], tuple[str, str]] = {}
        self._rounded_inputs: dict[str, list[str]] = {}
        self._nodes: list[_Node] = []
        self._zero = self._constant(np.zeros((), np.int8))

    def _name(self) -> str:
        return f"int8_{next(self._numbers)}"

    def _constant(self, array: np.ndarray) -> str:
        self._graph.initializer.append(self._onnx.numpy_helper.from_array(array, self._name()))
        return self._graph.initializer[-1].name

    def _add(self, kind: str, *inputs: str, **attributes: Any) -> str:
        self._nodes.append(self._onnx.helper.make_node(kind, inputs, [self._name()], **attributes))
        return self._nodes[-1].output[0]

    def _store(self, matrix: np.ndarray, levels: int, axis: int) -> tuple[str, str]:
        """Its integers, and a scale for each of its vectors along this axis."""
        scales = np.maximum(np.abs(matrix).max(axis, keepdims=True), 1e-30) / np.float32(levels)
        return self._constant(np.rint(matrix / scales).astype(np.int8)), self._constant(
            scales.ravel()
        )

    def _weight_of(self, node: _Node) -> tuple[str, bool] | None:
        """The stored matrix that a product reads, and whether it reads its transpose."""
        if node.op_type not in ("MatMul", "Gemm"):
            return None
        settings, name = _attributes(node), node.input[1]
        if settings.get("transA") or settings.get("alpha", 1) != 1 or settings.get("beta", 1) != 1:
            return None
        is_transposed = bool(settings.get("transB")) != (name in self._transposed)
        name = self._transposed.get(name, name)
        return (name, is_transposed) if name in self._matrices else None

    def _product(self, node: _Node, weight: tuple[str, bool]) -> None:
        if (x := node.input[0]) not in self._rounded_inputs:
            self._rounded_inputs[x] = names = [self._name() for _ in range(3)]
            self._nodes.append(self._onnx.helper.make_node("DynamicQuantizeLinear", [x], names))
        (x, x_scale, x_zero), (integers, scales) = self._rounded_inputs[x], self._stored[weight]
        scale = self._add("Mul", x_scale, scales)
        sums = self._add("MatMulInteger", x, integers, x_zero, self._zero)
        y = self._add("Mul", self._add("Cast", sums, to=self._onnx.TensorProto.FLOAT), scale)
        for bias in filter(None, node.input[2:]):
            self._add("Add", y, bias)

    def _lookup(self, node: _Node) -> None:
        table, ids = self._matrices[node.input[0]], node.input[1]
        flat = self._add("Reshape", ids, self._constant(np.array([-1], np.int64)))
        if head := self._stored.get((table.name, True)):
            integers, scales = head
            rows = self._add("Transpose", self._add("Gather", integers, flat, axis=1))
        else:
            if (key := (f"rows of {table.name}", False)) not in self._stored:
                self._stored[key] = self._store(
                    self._onnx.numpy_helper.to_array(table), _TABLE_LEVELS, 1
                )
            integers, scales = self._stored[key]
            rows = self._add("Gather", integers, flat)
        column = self._add(
            "Unsqueeze", self._add("Gather", scales, flat), self._constant(np.array([1], np.int64))
        )
        rows = self._add("Mul", self._add("Cast", rows, to=self._onnx.TensorProto.FLOAT), column)
        width = self._constant(np.array(table.dims[1:], np.int64))
        self._add("Reshape", rows, self._add("Concat", self._add("Shape", ids), width, axis=0))

    def rewrite(self) -> None:
        for weight in dict.fromkeys(filter(None, map(self._weight_of, self._graph.node))):
            matrix = self._onnx.numpy_helper.to_array(self._matrices[weight[0]])
            self._stored[weight] = self._store(matrix.T if weight[1] else matrix, PRODUCT_LEVELS, 0)
        for node in self._graph.node:
            is_lookup = node.op_type == "Gather" and not _attributes(node).get("axis")
            if found := self._weight_of(node):
                self._product(node, found)
            elif is_lookup and node.input[0] in self._matrices:
                self._lookup(node)
            else:
                self._nodes.append(node)
            self._nodes[-1].output[0] = node.output[0]
        _keep_needed(self._graph, self._nodes)


def _keep_needed(graph: Any, nodes: Sequence[_Node]) -> None:
    """Give the graph those of `nodes`, and of its weights, that lead to an output."""
    needed, kept = {own.name for own in graph.output}, []
    for node in reversed(nodes):
        if not needed.isdisjoint(node.output):
            kept.append(type(node).FromString(node.SerializeToString()))
            needed.update(_inputs_of(node))
    del graph.node[:]
    graph.node.extend(reversed(kept))
    for entries in (graph.initializer, graph.value_info):
        for k in reversed(range(len(entries))):
            if entries[k].name not in needed:
                del entries[k]


def quantize_dynamic(source: Path, target: Path) -> None:
    """It leaves convolutions as they are, and all that is quantized already."""
    onnx = require("onnx")
    model = onnx.load(source)
    tidy(model.graph)
    _Rewriter(model.graph).rewrite()
    is_large = sum(len(own.raw_data) for own in model.graph.initializer) > _LARGE
    onnx.save(model, target, save_as_external_data=is_large, location=f"{target.name}.data")
