"""How much calibration a model needs, and in batches of what size."""

from __future__ import annotations

import math
from collections.abc import Sequence

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calibration._source import HELD_OUT_SHARE
from tnlayers.compress._calling import input_volume
from tnlayers.compress._policy import Policy

_BATCH_ENTRIES = 2**24  # of the largest layer output
_PASS_ENTRIES = 2**26  # of all layer outputs, which a backward pass holds at once
CHEAP_MACS = 10**11
_CHEAP_VOLUME = 2**22


def samples_wanted(model: TracedModel, layers: Sequence[Layer], policy: Policy) -> int:
    """How many inputs like the traced sample give the wide layers enough rows to be known by."""
    seen = [layer for layer in layers if layer.reason is None and layer.row_count]
    needs = sorted(
        (
            max(policy.rows_per_feature * layer.rows.features, 4096) / layer.row_count,
            layer.dense.weight.numel(),
        )
        for layer in seen
        if not layer.rows.is_wide
    )
    # A small head that sees one row a sample must not multiply the cost of the whole run.
    needed, served, weights = 0.0, 0, sum(size for _, size in needs)
    for samples, size in needs:
        if served < 0.9 * weights:
            needed, served = samples, served + size
    most_rows = max((layer.row_count for layer in seen), default=1)
    needed = max(needed, 8192 / most_rows, 16)
    needed = min(needed, max(1024, 65536 / most_rows))
    needed = max(needed, policy.least_predictions / max(model.output_rows, 1))
    # Where more costs next to nothing, it is taken.
    volume = max(input_volume(model.sample), 1)
    cheap = min(CHEAP_MACS / max(model.macs, 1), _CHEAP_VOLUME / volume, 2048)
    return math.ceil(max(needed, cheap) / (1 - HELD_OUT_SHARE))


def batch_size(layers: Sequence[Layer], room: int | None) -> int:
    """Samples in a working batch, if the traced batch was one sample.

    `room` is the bytes allowed on an accelerator, of which one activation takes a small part.
    """
    shapes = [call.output_shape for layer in layers for call in layer.calls]
    outputs = [max(math.prod(shape), 1) for shape in shapes] or [1]
    one, whole = _BATCH_ENTRIES // 2, _PASS_ENTRIES
    if room is not None:
        one, whole = min(one, room // 128), min(whole, room // 16)
    return max(1, min(one // max(outputs), whole // sum(outputs), 256))
