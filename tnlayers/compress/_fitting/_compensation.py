"""Gathering, from replays of the passes, the moments that error compensation needs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from tnlayers.compress._analysis import Layer
from tnlayers.compress._calling import HOST, placed
from tnlayers.compress._executor import Executor
from tnlayers.compress._fitting._regression import (
    FitProblem,
    GapMoments,
    GapSums,
    best_ridge,
)
from tnlayers.compress._fitting._streams import PairedPasses
from tnlayers.compress._policy import Policy
from tnlayers.compress._statistics import (
    Statistics,
    input_weight,
    require_finite_input,
    rows_wanted,
)
from tnlayers.core._fit import Metric, ModeWeight
from tnlayers.core._kernels import product

_VALIDATING = 6  # One batch in this many validates the regression, before it joins the others.
_USUAL_RIDGE = 6.0
_VALIDATION_ROWS = 2048
_BLOCK_ROWS = 128  # of those, on the device at a time


class _RowSample(NamedTuple):
    x: torch.Tensor  # the compressed model's input rows
    gap: torch.Tensor
    weights: torch.Tensor  # how many rows each stands for

    def to(self, device: torch.device) -> _RowSample:
        return _RowSample(*(own.to(device) for own in self))


@dataclass(frozen=True)
class Compensation:
    """What the layers before have done to the input that a group of layers shares."""

    moments: GapMoments
    is_output_gap: bool  # The gap has been through the weight, of the group's only layer.
    ridge: float
    unseen_damping: float

    def moments_of(self, layer: Layer, weight: torch.Tensor) -> GapMoments:
        moments = self.moments if self.is_output_gap else self.moments.through(weight)
        return moments.without_means() if layer.absorbs_mean else moments

    def problem(
        self, layer: Layer, weight: torch.Tensor, rows: ModeWeight, norm_damping: float
    ) -> FitProblem:
        """The ridge pulls the target towards the dense weight, where few rows show another."""
        moments = self.moments_of(layer, weight)
        correction = moments.regression(self.ridge, self.unseen_damping).mT
        shift = moments.drift - (correction @ moments.mean[..., None])[..., 0]
        metric = Metric(rows, input_weight(moments.second, moments.sampled, norm_damping))
        mean = moments.mean if layer.absorbs_mean else None
        return FitProblem(weight + correction, metric, mean, shift)


def _batches_needed(layer: Layer, rows: int, passes: PairedPasses) -> int:
    # An early convolution has thousands of rows an image and large activations, so it takes few
    # batches; the others start only when a later layer needs them.
    available = layer.row_count * passes.model.sample_equivalents(passes.batches)
    share = 8 * rows / max(available, 1)
    return math.ceil(min(max(share, 1 / 6), 1) * len(passes.batches))


def _sample_rows(
    layer: Layer, k: int, quota: int, weights: Any, passes: PairedPasses, executor: Executor
) -> tuple[_RowSample, torch.Tensor] | None:
    """Some rows of batch `k`, and their places."""
    dense, compressed = passes.inputs(layer.module, k)
    if dense is None or compressed is None or dense.shape != compressed.shape:
        return None
    count = layer.rows.count_for(compressed)
    if weights is None or len(weights) != count:
        weights = torch.ones(count, device=HOST)
    chosen, stood_for = executor.random.weighted_sample(weights, quota, "fit", k, layer.number)
    if not len(chosen):
        return None
    chosen = chosen.to(compressed.device)
    dense, x = (
        placed(layer.rows.inputs(own, chosen), executor.device) for own in (dense, compressed)
    )
    return _RowSample(x, dense.sub_(x), stood_for.to(x)), chosen


def _validation_rows(samples: Mapping[int, _RowSample], executor: Executor) -> list[torch.Tensor]:
    """Some `x` and their gaps from all of these samples, or nothing."""
    count = executor.total({"samples": len(samples)})["samples"]
    each = math.ceil(_VALIDATION_ROWS / max(count, 1))
    picks = {
        f"{k:06} {side}": rows[:, :: math.ceil(rows.shape[1] / each)]
        for k, sample in samples.items()
        for side, rows in enumerate((sample.x, sample.gap))
    }
    found = [rows for _, rows in sorted(executor.total(picks, HOST).items())]
    return [torch.cat(found[side::2], 1) for side in range(2) if found]


def gather_compensation(
    group: list[Layer],
    statistics: Statistics,
    passes: PairedPasses,
    policy: Policy,
    executor: Executor,
) -> Compensation | None:
    """Advance the passes to a group of layers with one input. `None` if no rows get there."""
    layer = group[0]
    weight, row_weights = layer.matrix(executor.device), statistics.row_weights(layer)
    is_alone = len(group) == 1 and layer.rows.bias_is_by_row
    joins_skip = is_alone and executor.once(lambda: passes.skip_gap(layer.module, 0) is not None)
    # Of the two ways to bracket W (x − x̃) x̃ᵀ, this is the cheaper for a layer of few outputs.
    is_output_gap = joins_skip or (is_alone and 2 * weight.shape[1] < weight.shape[2])
    batches = _batches_needed(layer, rows_wanted(layer, policy), passes)
    quota = math.ceil(rows_wanted(layer, policy) / batches)
    sums = GapSums()
    validation: dict[int, _RowSample] = {}

    def read(share: Sequence[int]) -> None:
        for k in share:
            found = _sample_rows(layer, k, quota, row_weights.get(k), passes, executor)
            if found is None:
                continue
            sample, chosen = found
            if is_output_gap:
                sample = sample._replace(gap=product(sample.gap, weight.mT))
            if joins_skip and (gap := passes.skip_gap(layer.module, k)) is not None:
                rows = placed(layer.rows.outputs(gap)[chosen], executor.device)
                sample.gap.add_(layer.rows.by_group(rows))
            if policy.validates_ridge and k % _VALIDATING == 1:
                validation[k] = sample.to(HOST)
            else:
                sums.add(*sample)

    def so_far(ridge: float) -> Compensation | None:
        total = executor.total(sums.total())
        if total is None:
            return None
        moments = total.averaged()
        for moment in (moments.second, moments.cross, moments.mean, moments.drift):
            require_finite_input(moment, layer)
        return Compensation(moments, is_output_gap, ridge, statistics.unseen_damping)

    def validated_ridge() -> float:
        training, rows = so_far(1.0), _validation_rows(validation, executor)
        if training is None or not rows or not bool(rows[1].any()):
            return 1.0
        moments = training.moments_of(layer, weight)

        def blocks() -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
            for pair in zip(*(own.split(_BLOCK_ROWS, 1) for own in rows), strict=True):
                x, gap = (placed(own, executor.device) for own in pair)
                gap = gap if is_output_gap else product(gap, weight.mT)
                if layer.absorbs_mean:
                    x, gap = x - moments.mean[:, None], gap - moments.drift[:, None]
                yield x, gap

        outputs = statistics[layer].metric.rows
        return executor.once(
            lambda: best_ridge(moments, blocks, outputs, statistics.unseen_damping)
        )

    executor.split(range(batches), read)
    ridge = validated_ridge() if policy.validates_ridge else _USUAL_RIDGE
    while validation:
        sums.add(*validation.popitem()[1].to(executor.device))
    return so_far(ridge)
