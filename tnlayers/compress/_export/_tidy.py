"""Equal forms of a transformer's nodes, which ONNX Runtime runs faster on a CPU."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from tnlayers._extras import require

_Node = Any


def _is_finite_mask(node: _Node | None, constants: Mapping[str, Any]) -> bool:
    if node is None or node.op_type != "Where":
        return False
    to_array = require("onnx").numpy_helper.to_array
    return all(k in constants and np.isfinite(to_array(constants[k])).all() for k in node.input[1:])


def _guarded_softmax(
    node: _Node, makers: Mapping[str, _Node], constants: Mapping[str, Any]
) -> str | None:
    """The softmax in which this node replaces NaN, if its mask is finite and so it has none."""

    def maker(name: str, kind: str) -> _Node | None:
        return makers[name] if name in makers and makers[name].op_type == kind else None

    test = maker(node.input[0], "IsNaN") if node.op_type == "Where" else None
    softmax = test and test.input[0] == node.input[2] and maker(node.input[2], "Softmax")
    masked = softmax and maker(softmax.input[0], "Add")
    is_safe = masked and _is_finite_mask(makers.get(masked.input[1]), constants)
    return node.input[2] if is_safe else None


def tidy(graph: Any) -> None:
    """Nodes that no output needs any more are left in the graph."""
    makers = {name: node for node in graph.node for name in node.output}
    constants = {own.name: own for own in graph.initializer}
    for node in graph.node:
        if softmax := _guarded_softmax(node, makers, constants):
            node.op_type = "Identity"
            node.input[:] = [softmax]
        # The runtime would fuse the two into a kernel that takes three times as long as both.
        skip = makers.get(node.input[0]) if node.op_type == "LayerNormalization" else None
        if skip is not None and skip.op_type == "Add" and constants.keys().isdisjoint(skip.input):
            skip.op_type = "Sum"
