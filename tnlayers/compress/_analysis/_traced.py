"""`TracedModel`: a model, with what its first batch showed."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis._layer import Layer
from tnlayers.compress._analysis._reads import follow_reads
from tnlayers.compress._analysis._trace import trace_layers
from tnlayers.compress._calling import (
    Caller,
    Outputs,
    Placement,
    channels_last,
    concatenate,
    count_macs,
    first_tokens,
    for_speed,
    input_volume,
    is_images,
    is_tokens,
    output_tensors,
    sample_count,
    shares_first_axis,
    slice_batch,
    watching_values,
)
from tnlayers.compress._errors import RejectedBatchError
from tnlayers.compress._modules import light_copy
from tnlayers.compress._trees import is_close, map_tensors, rounding_of

FEW_TOKENS = 64
_TIMED_SAMPLES = 32
_TIMED_MACS = 2 * 10**10
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TracedModel:
    call: Caller  # on a frozen copy of the user's model, whose every layer is really called
    outputs: Outputs
    sample: Any  # one sample, where batches can be split; shapes, MACs and rows are those of this
    timed_batch: Any  # a batch of the user's own size
    macs: int
    output_rows: int
    is_separable: bool  # Batches may be split and regrouped along their first axis.
    is_causal: bool = False  # The start of a text is a text too.
    # For a model whose work depends on the data: the batches over which `macs` is a mean.
    surveyed: Sequence[Any] = ()

    @property
    def embeds(self) -> bool:
        """Whether its output may be taken for embeddings: features of each sample or token."""
        is_few = self.output_rows == 1 or is_tokens(self.sample)
        return self.is_separable and self.outputs.kind == "features" and is_few

    def samples_in(self, batches: Sequence[Any]) -> int:
        return sum(map(sample_count, batches)) if self.is_separable else len(batches)

    def macs_of(self, call: Caller) -> int:
        """Of another model, counted as `macs` is."""
        batches = self.surveyed or [self.sample]
        return round(sum(count_macs(call, batch) for batch in batches) / self.samples_in(batches))

    def sample_equivalents(self, batches: Iterable[Any]) -> float:
        """How many inputs like `sample` these batches amount to."""
        return sum(map(input_volume, batches)) / max(input_volume(self.sample), 1)

    def about(self, batch: Any, rows: float) -> Any:
        """The first texts of a batch, that give about so many output rows. Others stay whole."""
        if not self.is_separable or not is_tokens(batch):
            return batch
        if self.is_causal:
            batch = first_tokens(batch, math.ceil(rows))
        each = self.sample_equivalents([batch]) * max(self.output_rows, 1) / sample_count(batch)
        return slice_batch(batch, 0, math.ceil(rows / each))

    def rows(self, batch: Any) -> list[torch.Tensor]:
        """The model's output, as `Outputs.rows` gives it."""
        return self.outputs.rows(self.call(batch), batch)


def _is_separable(call: Caller, batch: Any) -> bool:
    """Whether the first axis runs over independent samples, so that batches may be regrouped."""
    if not shares_first_axis(batch):
        return False
    one = slice_batch(batch, 0, 1)
    other = slice_batch(batch, 1, 2) if sample_count(batch) > 1 else one
    try:
        with torch.no_grad():
            alone = [output_tensors(call(sample)) for sample in (one, other)]
            together = output_tensors(call(concatenate([one, other])))
    except RejectedBatchError as error:
        _log.info("batches are taken as they are: %s", error)
        return False
    compared = 0
    for first, second, both in zip(*alone, together, strict=False):
        if both.dim() == 0 or not both.is_floating_point():
            continue
        if first.shape != second.shape or both.shape != (2 * len(first), *first.shape[1:]):
            return False
        apart, both = (t.float().nan_to_num(0, 0, 0) for t in (torch.cat([first, second]), both))
        if (apart - both).norm() > rounding_of(first) * both.norm():
            return False
        compared += 1
    return compared > 0


def trace_model(
    model: nn.Module,
    call: Caller,
    layers: list[Layer],
    batch: Any,
    example: Any,
    times_whole_batch: bool,
    placement: Placement | None,
    is_causal: bool = False,
) -> tuple[TracedModel, list[Layer]]:
    """Run `call`, a working copy of `model`, on `batch`.

    Time will be taken on `example`, or else on that batch too.
    """
    plain, call = call, for_speed(call, placement)
    # On a copy, since a model may size its state by the first batch that it gets.
    is_separable = _is_separable(
        call.on(light_copy(model)), first_tokens(batch, FEW_TOKENS) if is_causal else batch
    )
    sample = slice_batch(batch, 0, 1) if is_separable else batch
    layers = follow_reads(plain if placement else call, layers, sample)
    layers, outputs, rows = trace_layers(call, layers, sample)
    macs = count_macs(call, sample)
    timed = batch if example is None else example
    if is_separable and not times_whole_batch:
        # Time is taken where the model is, which may be far slower than where the work is done.
        is_away = placement is not None and plain.placement is None
        affordable = 1 if is_away else max(_TIMED_MACS // max(macs, 1), 1)
        timed = slice_batch(timed, 0, min(affordable, _TIMED_SAMPLES))
    if is_causal and example is None and not times_whole_batch:
        tokens = max(_TIMED_MACS * input_volume(sample) / max(macs, 1), FEW_TOKENS)
        timed = first_tokens(timed, 2 ** round(math.log2(tokens)))
    if example is not None:
        call(timed)
    # The timing is of the model, and not of the upload.
    timed = map_tensors(lambda tensor: tensor.to(plain.device), timed)
    return TracedModel(call, outputs, sample, timed, macs, rows, is_separable, is_causal), layers


def takes_channels_last(model: TracedModel) -> bool:
    """Whether images may come in the layout that runs fastest, and the model cannot tell.

    A `view` may fail on that layout, perhaps in a branch that only some images take.
    """
    if not is_images(model.sample):
        return False
    # With one sample, more views are possible than with several.
    batch = concatenate([model.sample] * 2) if model.is_separable else model.sample
    try:
        with watching_values(batch) as reads:
            usual = model.call(batch)
        return not reads.found and is_close(usual, model.call(channels_last(batch)))
    except RejectedBatchError:
        return False
