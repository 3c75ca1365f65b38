"""The few batches that stand for the whole calibration in a rehearsal."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import nn

from tnlayers.compress._analysis import Flow, Structure, TracedModel, trace_flows
from tnlayers.compress._calling import shapes_of, watching_values
from tnlayers.compress._errors import RejectedBatchError
from tnlayers.compress._progress import track
from tnlayers.compress._rehearsal._rehearsal import Rehearsal
from tnlayers.compress._rehearsal._steady import Reseed

_CHEAP_MACS, _MOST_CHEAP = 2 * 10**10, 64  # of the batches whose paths in training are followed
_log = logging.getLogger(__name__)


class Sampling(NamedTuple):
    """The places of a `Rehearsal`'s `batches` and `more_batches`, and of all that were run."""

    batches: list[int]
    more_batches: list[int]
    run: list[int]

    def rehearsal(
        self, model: nn.Module, traced: TracedModel, batches: Sequence[Any], reseed: Reseed
    ) -> Rehearsal:
        first, more = ([batches[k] for k in own] for own in self[:2])
        return Rehearsal(model, traced, first, more, reseed)


def follow_paths(
    structure: Structure, traced: TracedModel, batches: Sequence[Any], reseed: Reseed
) -> tuple[Sampling, list[Flow]]:
    """Run each batch that could take a new path. Small ones should come first.

    Once that is no longer cheap, a batch is left out if the model has not looked at the values of
    an earlier one of the same shapes.
    """
    sources, picked, flows = structure.sources, Sampling([], [], []), list[Flow]()
    steps: set[Any] = set()
    spent, settled = 0.0, set[str]()
    is_costly = traced.macs * traced.sample_equivalents(batches) > _CHEAP_MACS
    for k, batch in enumerate(track(batches, "Checking the model")):
        if spent > _CHEAP_MACS and shapes_of(batch) in settled:
            continue
        picked.run.append(k)
        spent += traced.macs * traced.sample_equivalents([batch])
        try:
            with watching_values(batch) if is_costly else contextlib.nullcontext() as reads:
                trace = trace_flows(traced.call, sources, batch)
        except RejectedBatchError as error:
            _log.info("a batch could not be traced, and is rehearsed as it is: %s", error)
            picked.batches.append(k)
            continue
        flows += trace.flows
        if reads is not None and not reads.found:
            settled.add(shapes_of(batch))
        if not trace.path <= steps:
            picked.batches.append(k)
        elif spent <= _CHEAP_MACS and len(picked.more_batches) < _MOST_CHEAP:
            picked.more_batches.append(k)
        steps |= trace.path
    _log.info("changes of structure are rehearsed on %d paths", len(picked.batches))
    if picked.more_batches:
        new = picked.rehearsal(structure.model, traced, batches, reseed).new_in_training()
        picked = picked._replace(more_batches=[picked.more_batches[k] for k in new])
    return picked, flows
