"""The few batches that stand for the whole calibration in a rehearsal."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import nn

from tnlayers.compress._analysis import Flow, Structure, TracedModel, trace_flows
from tnlayers.compress._errors import RejectedBatchError
from tnlayers.compress._progress import track
from tnlayers.compress._rehearsal._rehearsal import Rehearsal
from tnlayers.compress._rehearsal._steady import Reseed

_CHEAP_MACS, _MOST_CHEAP = 2 * 10**10, 64  # of the batches whose paths in training are followed
_log = logging.getLogger(__name__)


class Sampling(NamedTuple):
    """The places of a `Rehearsal`'s `batches` and `more_batches`."""

    batches: list[int]
    more_batches: list[int]

    def rehearsal(
        self, model: nn.Module, traced: TracedModel, batches: Sequence[Any], reseed: Reseed
    ) -> Rehearsal:
        first, more = ([batches[k] for k in own] for own in self)
        return Rehearsal(model, traced, first, more, reseed)


def follow_paths(
    structure: Structure, traced: TracedModel, batches: Sequence[Any], reseed: Reseed
) -> tuple[Sampling, list[Flow]]:
    """Run every batch once. Small ones should come first: later ones count only if they differ."""
    sources, picked, flows = structure.sources, Sampling([], []), list[Flow]()
    steps: set[Any] = set()
    spent = 0.0
    for k, batch in enumerate(track(batches, "Checking the model")):
        try:
            trace = trace_flows(traced.call, sources, batch)
        except RejectedBatchError as error:
            _log.info("a batch could not be traced, and is rehearsed as it is: %s", error)
            picked.batches.append(k)
            continue
        flows += trace.flows
        spent += traced.macs * traced.sample_equivalents([batch])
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
