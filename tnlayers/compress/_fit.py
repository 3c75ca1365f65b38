"""Step 5: fit the chosen layers in execution order, each making up for those before it."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._modules import intercepted
from tnlayers.compress._moments import Moment
from tnlayers.compress._observe import (
    Statistics,
    centred,
    input_weight,
    require_finite,
    rows_wanted,
)
from tnlayers.compress._run import Run
from tnlayers.compress._streams import Stream, gate, release_memory
from tnlayers.core._linalg import tiny
from tnlayers.core.fit._weights import Metric
from tnlayers.nn import FactorizedLayer

_EFFORT = 0.45


@dataclass
class Fitted:
    layer: FactorizedLayer
    error: float  # relative, under the weighted norm


@dataclass
class _Problem:
    """Fit `target` under `metric`; the mean input `mean` is to give `target @ mean + shift`."""

    target: torch.Tensor
    metric: Metric
    mean: torch.Tensor | None
    shift: Any = 0.0


def build(
    unit: Unit,
    blank: FactorizedLayer,
    factors: list[torch.Tensor],
    target: torch.Tensor,
    mean: torch.Tensor | None,
    shift: Any = 0.0,
) -> FactorizedLayer:
    """The layer with these factors, and a bias that takes up its mean error."""
    try:
        layer = copy.deepcopy(blank)._filled(unit.dense, factors)
    except ValueError as error:
        raise CompressionError(f"{unit.name!r} could not be fitted: {error}") from error
    layer._replaces = type(unit.module).__name__
    if mean is not None and layer.bias is not None:
        missing = ((target - blank._approximation(factors)) @ mean[..., None])[..., 0] + shift
        layer.bias += missing.flatten().to(layer.bias)
    return layer


class _Passes:
    """For each batch, one pass through the dense model and one through the compressed."""

    def __init__(self, run: Run, stack: contextlib.ExitStack) -> None:
        self.run, self.stack = run, stack
        self.replacements: dict[Any, FactorizedLayer] = {}
        self.streams: dict[int, list[Stream]] = {}

    def inputs(self, unit: Unit, k: int) -> list[torch.Tensor | None]:
        if k not in self.streams:
            self.streams[k] = []
            for replacements in ({}, self.replacements):
                stream = Stream(self.run.call, self.run.calibration.fit[k], replacements)
                self.stack.callback(stream.close)
                self.streams[k].append(stream)
        if k % 16 == 0:
            release_memory()
        return [stream.advance(unit.module) for stream in self.streams[k]]


def _paired_rows(
    run: Run, unit: Unit, known: Statistics, passes: _Passes
) -> Iterator[tuple[torch.Tensor, torch.Tensor, float]]:
    """Samples of the unit's input rows, dense and compressed, and how many rows each stands for."""
    batches, needed, found = len(run.calibration.fit), 0, 0
    for k in range(batches):
        dense, current = passes.inputs(unit, k)
        if dense is None or current is None or dense.shape != current.shape:
            continue
        count = unit.rows.count_for(current)
        # An early convolution has thousands of rows an image and large activations, so it takes
        # few batches; the others start only when a later layer needs them.
        needed = needed or min(
            max(math.ceil(8 * rows_wanted(unit) / max(count, 1)), batches // 6), batches
        )
        index, live = torch.arange(count, device=current.device), known.live.get(k)
        index = index[live] if live is not None and len(live) == count else index
        chosen = run.sample(index, math.ceil(rows_wanted(unit) / needed))
        if len(chosen):
            before, after = (run.place(unit.rows.inputs(x, chosen)) for x in (dense, current))
            yield before, after, len(index) / len(chosen)
            found += 1
        if found >= needed:
            return


def _retargeted(run: Run, unit: Unit, known: Statistics, passes: _Passes) -> _Problem | None:
    """The map from the compressed model's input to the dense model's output, by least squares."""
    weight = run.target(unit)
    moment, mass = Moment(), 0.0
    cross: Any = 0.0
    total: Any = 0.0
    drift: Any = 0.0
    # Of the two ways to bracket W (x − x̃) x̃ᵀ, this is the cheaper for a layer that narrows.
    narrows = 2 * weight.shape[1] < weight.shape[2]
    for dense, x, share in _paired_rows(run, unit, known, passes):
        gap = dense.sub_(x) @ weight.mT if narrows else dense.sub_(x)
        gap *= share
        cross += gap.mT @ x
        total, drift, mass = total + share * x.sum(1), drift + gap.sum(1), mass + share * x.shape[1]
        moment.add(x.mul_(share**0.5))
    if not mass:
        return None
    second, cross, mean, drift = moment.total() / mass, cross / mass, total / mass, drift / mass
    if not narrows:
        cross, drift = weight @ cross, (weight @ drift[..., None])[..., 0]
    require_finite(second, unit)
    require_finite(cross, unit)
    has_bias = unit.dense.bias is not None
    if has_bias:
        second, cross = centred(second, mean), cross - drift[:, :, None] * mean[:, None, :]
    # The damping pulls the solution towards the dense weight, in directions that few rows show.
    columns = input_weight(second, moment.count)
    correction = columns.solve(cross.mT).mT
    shift = drift - (correction @ mean[..., None])[..., 0]
    metric = Metric(known.metric.rows, columns)
    return _Problem(weight + correction, metric, mean if has_bias else None, shift)


def fit(
    run: Run, blanks: Mapping[Unit, FactorizedLayer], known: dict[Unit, Statistics]
) -> dict[Unit, Fitted]:
    """Fit each unit, in the order given. The statistics are used up on the way."""
    fitted: dict[Unit, Fitted] = {}
    gates = {unit.module: functools.partial(gate, unit.module) for unit in blanks}
    with intercepted(gates), contextlib.ExitStack() as stack:
        passes = _Passes(run, stack)
        for unit in run.progress.track(list(blanks), "Fitting layers", work):
            blank, statistics = blanks[unit], known.pop(unit)
            problem = None
            try:
                if run.calibration.fit and unit.is_retargeted:
                    problem = _retargeted(run, unit, statistics, passes)
                problem = problem or _Problem(run.target(unit), statistics.metric, statistics.mean)
                factors = blank._fit(problem.target, problem.metric, _EFFORT)
            except torch.linalg.LinAlgError as error:
                raise CompressionError(
                    f"{unit.name!r} could not be fitted ({brief(error)}); exclude it"
                ) from error
            layer = build(unit, blank, factors, problem.target, problem.mean, problem.shift)
            passes.replacements[unit.module] = layer
            lost = problem.metric.normsq(problem.target - blank._approximation(factors))
            whole = problem.metric.normsq(problem.target).clamp_min(tiny(lost))
            fitted[unit] = Fitted(layer, float((lost / whole).clamp_min(0).sqrt()))
    return fitted


def work(unit: Unit) -> float:
    """Roughly how long a unit takes to price or to fit, for the time estimate."""
    features = 1 if unit.rows.is_lookup else unit.rows.features
    return unit.dense.weight.numel() * (features + 1000) + 1e8
