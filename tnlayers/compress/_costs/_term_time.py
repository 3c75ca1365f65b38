"""What a correction's term adds to the time of a generated token, in llama.cpp on a CPU.

Generation is bound by reading the weights, so the unit is the time of one quantized byte.
`benchmarks/correction.py` times real adapters beside this estimate.
"""

from __future__ import annotations

from tnlayers.compress._analysis import Layer

_TERM = 5000  # its four operations
_ROW = 60  # `B` has a short row for each output, and each row is a call of its own.
_ENTRY = 1.3


def term_time(layer: Layer, rank: int) -> int:
    read = layer.rows.width + (0 if layer.rows.is_lookup else layer.rows.features)
    return round(_TERM + _ROW * layer.rows.width + _ENTRY * rank * read)
