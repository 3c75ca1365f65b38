"""How the result does where it is served: in a runtime, and when it generates."""

from __future__ import annotations

from typing import Any

from torch import nn

from tnlayers.compress._calibration import Calibration
from tnlayers.compress._calling import HOST, sample_count, slice_batch
from tnlayers.compress._costs import Stopwatch, side_by_side, timing_generation
from tnlayers.compress._export import Served
from tnlayers.compress._measuring._comparison import compare
from tnlayers.compress._modules import parameter_count
from tnlayers.compress._report import Change
from tnlayers.compress._skipped import skip

_PROMPT, _LEAST_TOKENS, _MOST_TOKENS = 32, 2, 32
_GENERATION_MACS = 2 * 10**9  # of the new tokens; a large model writes fewer


def in_runtime(
    served: Served, result: nn.Module, stopwatch: Stopwatch, calibration: Calibration
) -> tuple[Change, dict[str, Any]]:
    """Milliseconds there, and the `Report.runtime`. The truth is the dense model in torch."""
    fit, held_out = calibration.fit or [stopwatch.batch], calibration.all_held_out
    graphs = {"dense_": served.calibrated_dense(fit), "": served.open(result, fit)}
    works = [own.on(stopwatch.batch) for own in graphs.values()]
    before, after = side_by_side(works, HOST, stopwatch.final_rounds)
    record: dict[str, Any] = {"name": str(served)}
    for prefix, own in graphs.items():
        found = compare(stopwatch.model, served.rows(own, held_out))
        record[f"{prefix}agreement"] = found.agreement and found.agreement.value
        record[f"{prefix}neighbours"] = found.neighbours
    if left_out := sum(not graphs[""].takes(graphs[""].inputs(own)) for own in held_out):
        skip(f"The exported graph has fixed shapes, which {left_out} held-out batches do not fit.")
    return Change(1000 * before, 1000 * after), record


def generation_record(result: nn.Module, stopwatch: Stopwatch) -> dict[str, Any] | None:
    """The `Report.generation`, for a stopwatch that times a forward pass in torch."""
    model, batch = stopwatch.reference.model, stopwatch.batch
    if stopwatch.reference.forward is not None:
        return None
    tokens = min(max(_GENERATION_MACS // parameter_count(model), _LEAST_TOKENS), _MOST_TOKENS)
    if stopwatch.model.is_separable and sample_count(batch) > 1:
        batch = slice_batch(batch, 0, 1)
    for count in (tokens, tokens // 4):  # A model of few positions has no room for all.
        writing = timing_generation(stopwatch, batch, max(count, _LEAST_TOKENS), _PROMPT)
        if writing is not None and writing.reference.accepts(writing.batch):
            before, after = writing.beside_dense(result, min(stopwatch.final_rounds, 2))
            times = {"before": 1000 * before, "after": 1000 * after}
            return {"new_tokens": writing.new_tokens, "input": writing.workload, "ms": times}
    return None
