"""The map from the compressed model's input to the dense model's output, by least squares."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from tnlayers.compress import _batches
from tnlayers.compress._discover import Unit
from tnlayers.compress._moments import Moment
from tnlayers.compress._run import Run
from tnlayers.compress._statistics import (
    Statistics,
    centred,
    input_weight,
    require_finite,
    rows_wanted,
)
from tnlayers.compress._streams import Stream, release_memory
from tnlayers.core.fit._weights import Metric


@dataclass
class Problem:
    """Fit `target` under `metric`; the mean input `mean` is to give `target @ mean + shift`."""

    target: torch.Tensor
    metric: Metric
    mean: torch.Tensor | None
    shift: Any = 0.0


class Passes:
    """For each batch, one pass through the dense model and one through the compressed."""

    def __init__(self, run: Run, stack: contextlib.ExitStack) -> None:
        self.run, self.stack = run, stack
        self.replacements: dict[Any, Any] = {}
        self.streams: dict[int, list[Stream]] = {}

    def inputs(self, unit: Unit, k: int) -> list[torch.Tensor | None]:
        if k not in self.streams:
            self.streams[k] = []
            for replacements in ({}, self.replacements):
                stream = Stream(self.run.call, self.run.calibration.fit[k], replacements)
                self.stack.callback(stream.close)
                self.streams[k].append(stream)
        if k // self.run.team.size % 16 == 0:
            release_memory()
        return [stream.advance(unit.module) for stream in self.streams[k]]


def _paired_rows(
    run: Run, unit: Unit, live: Mapping[int, torch.Tensor], passes: Passes
) -> Iterator[tuple[torch.Tensor, torch.Tensor, float]]:
    """Samples of the unit's input rows, dense and compressed, and how many rows each stands for."""
    assert run.probe is not None
    fit = run.calibration.fit
    samples = sum(map(_batches.volume, fit)) / max(_batches.volume(run.probe.traced), 1)
    # An early convolution has thousands of rows an image and large activations, so it takes few
    # batches; the others start only when a later layer needs them.
    share = min(max(8 * rows_wanted(unit) / max(unit.row_count * samples, 1), 1 / 6), 1)
    needed = math.ceil(share * len(fit))
    for k in run.team.part(range(needed)):
        dense, current = passes.inputs(unit, k)
        if dense is None or current is None or dense.shape != current.shape:
            continue
        index = torch.arange(unit.rows.count_for(current), device=current.device)
        if k in live and len(live[k]) == len(index):
            index = index[live[k].to(index.device)]
        chosen = run.sample(index, math.ceil(rows_wanted(unit) / needed), "fit", k, unit.number)
        if len(chosen):
            before, after = (run.place(unit.rows.inputs(x, chosen)) for x in (dense, current))
            yield before, after, len(index) / len(chosen)


def gather(
    run: Run, group: list[Unit], live: Mapping[int, torch.Tensor], passes: Passes
) -> dict[str, Any]:
    """Moments of the compressed model's input x̃ to these units, and of its gap x − x̃."""
    outputs, inputs = group[0].smallest._matrix_shape[1:]
    # Of the two ways to bracket W (x − x̃) x̃ᵀ, this is the cheaper for a layer that narrows.
    narrows = len(group) == 1 and 2 * outputs < inputs

    def own_sums() -> dict[str, Any]:
        moment = Moment()
        sums: dict[str, Any] = {}
        weight = run.target(group[0]) if narrows else None
        for dense, x, share in _paired_rows(run, group[0], live, passes):
            gap = (dense.sub_(x) if weight is None else dense.sub_(x) @ weight.mT).mul_(share)
            if "cross" in sums:
                sums["cross"].baddbmm_(gap.mT, x)
            else:
                sums["cross"] = gap.mT @ x
            more = {"mean": share * x.sum(1), "drift": gap.sum(1), "mass": share * x.shape[1]}
            sums |= {name: sums.get(name, 0) + value for name, value in more.items()}
            moment.add(x.mul_(share**0.5))
        return sums | {"second": moment.total(), "rows": moment.count} if sums else {}

    sums = run.team.total(run.team.together(own_sums), run.device)
    for name in ("second", "cross", "mean", "drift") if sums else ():
        require_finite(sums[name].div_(sums["mass"]), group[0])
    return sums and sums | {"narrows": narrows}


def retargeted(run: Run, unit: Unit, known: Statistics, sums: Mapping[str, Any]) -> Problem:
    weight = run.target(unit)
    second, cross, mean, drift = (sums[name] for name in ("second", "cross", "mean", "drift"))
    if not sums["narrows"]:
        cross, drift = weight @ cross, (weight @ drift[..., None])[..., 0]
    if unit.absorbs_mean:
        second, cross = centred(second, mean), cross - drift[:, :, None] * mean[:, None, :]
    # The damping pulls the solution towards the dense weight, in directions that few rows show.
    columns = input_weight(second, sums["rows"])
    correction = columns.solve(cross.mT).mT
    shift = drift - (correction @ mean[..., None])[..., 0]
    metric = Metric(known.metric.rows, columns)
    return Problem(weight + correction, metric, mean if unit.absorbs_mean else None, shift)
