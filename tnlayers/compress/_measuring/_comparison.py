"""The outputs of a model beside the dense model's, over many batches."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch

from tnlayers.compress._analysis import TracedModel
from tnlayers.compress._calling import (
    Agreement,
    AgreementSums,
    Distance,
    embeddings_in,
    neighbours_kept,
    sample_count,
)
from tnlayers.compress._language import LogLoss, add_log_loss

_Rows = list[torch.Tensor]


class Comparison(NamedTuple):
    distance: Distance
    log_loss: LogLoss
    agreement: Agreement | None
    neighbours: float | None
    unlike: int  # batches on which the two outputs have other shapes


def compare(
    model: TracedModel, outputs: Iterable[tuple[Any, _Rows, _Rows]], has_log_loss: bool = False
) -> Comparison:
    """`outputs` has each batch, with the dense model's rows and the other's."""
    distance, log_loss, sums, unlike = Distance(), LogLoss(), AgreementSums(model.outputs.kind), 0
    embeddings: list[Any] = []
    for batch, dense, other in outputs:
        unlike += [own.shape for own in dense] != [own.shape for own in other]
        distance += model.outputs.distance(dense, other)
        sums.add(dense, other)
        if has_log_loss:
            log_loss = add_log_loss(log_loss, batch, dense[0], other[0])
        if model.embeds:
            count = sample_count(batch)
            embeddings.append([embeddings_in(own, batch, count) for own in (dense, other)])
    return Comparison(distance, log_loss, sums.result(), neighbours_kept(embeddings), unlike)
