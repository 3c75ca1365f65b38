"""The map from the compressed model's input to the dense model's output, by least squares."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from tnlayers.compress._discover import Unit
from tnlayers.compress._moments import Moment, damped
from tnlayers.compress._run import Run
from tnlayers.compress._statistics import (
    Known,
    Statistics,
    centred,
    input_damping,
    input_weight,
    require_finite,
    rows_wanted,
)
from tnlayers.compress._streams import Stream, release_memory
from tnlayers.core._fit import Metric, ModeWeight

_TESTING = 6  # One batch in this many tests the regression on the others, before it joins them.
_TEST_ROWS = 2048
_RIDGES = (1, 4, 16, 64, 256)  # times the damping of the norm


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
) -> Iterator[tuple[int, torch.Tensor, torch.Tensor, float]]:
    """By batch, samples of the input rows, dense and compressed, and what each stands for."""
    assert run.probe is not None
    fit = run.calibration.fit
    samples = run.probe.samples(fit)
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
            yield k, before, after, len(index) / len(chosen)


def _ridge(run: Run, unit: Unit, rows: ModeWeight, sums: Mapping[str, Any], test: Any) -> float:
    """The damping at which the regression does best on `test`, rows that are not in `sums`.

    The rows of one image or text are much alike, so their number says little about that.
    """
    x, gap = test
    second, cross, mean, drift = _moments(run, unit, sums)
    gap = gap if sums["narrows"] else gap @ run.target(unit).mT
    if unit.absorbs_mean:
        x, gap = x - mean[:, None], gap - drift[:, None]
    base, best, least = input_damping(second, sums["rows"]), 1.0, math.inf
    for factor in _RIDGES:
        left = (gap - x @ damped(second, base * factor).solve(cross.mT)).mT
        error = float((rows.apply(left) * left).sum())
        if not error < least:
            break
        best, least = factor, error
    return best


class _Sums:
    """Of rows x̃ and their gaps, each standing for `share` rows."""

    def __init__(self) -> None:
        self._moment = Moment()
        self._sums: dict[str, Any] = {}

    def add(self, x: torch.Tensor, gap: torch.Tensor, share: float) -> None:
        sums = self._sums
        if "cross" in sums:
            sums["cross"].baddbmm_(gap.mT, x, alpha=share)
        else:
            sums["cross"] = (gap.mT @ x).mul_(share)
        more: dict[str, Any] = {"mean": x.sum(1), "drift": gap.sum(1), "mass": x.shape[1]}
        sums |= {name: sums.get(name, 0) + share * value for name, value in more.items()}
        self._moment.add(x.mul_(share**0.5))

    def totals(self) -> dict[str, Any]:
        if not self._sums:
            return {}
        return self._sums | {"second": self._moment.total(), "rows": self._moment.count}


def gather(run: Run, group: list[Unit], known: Known, passes: Passes) -> dict[str, Any]:
    """Moments of the compressed model's input x̃ to these units, and of its gap x − x̃."""
    unit, own, tests = group[0], _Sums(), {}
    outputs, inputs = unit.smallest._matrix_shape[1:]
    # Of the two ways to bracket W (x − x̃) x̃ᵀ, this is the cheaper for a layer that narrows.
    narrows = len(group) == 1 and 2 * outputs < inputs

    def read() -> None:
        weight = run.target(unit) if narrows else None
        for k, dense, x, share in _paired_rows(run, unit, known.live(unit), passes):
            gap = dense.sub_(x) if weight is None else dense.sub_(x) @ weight.mT
            if k % _TESTING == 1:
                tests[k] = x, gap, share
            else:
                own.add(x, gap, share)

    def means() -> dict[str, Any]:
        sums = run.team.total(own.totals(), run.device)
        for name in ("second", "cross", "mean", "drift") if sums else ():
            sums[name] = sums[name] / sums["mass"]
            require_finite(sums[name], unit)
        return sums and sums | {"narrows": narrows}

    def test_rows() -> list[torch.Tensor]:
        """The same sample in every process."""
        most = math.ceil(_TEST_ROWS / max(sum(run.team.gather(len(tests))), 1))
        picks = {
            f"{k:06} {n}": rows[:, :: math.ceil(rows.shape[1] / most)]
            for k, test in tests.items()
            for n, rows in enumerate(test[:2])
        }
        found = [rows for _, rows in sorted(run.team.total(picks, run.device).items())]
        return [torch.cat(found[n::2], 1) for n in range(2) if found]

    run.team.together(read)
    sums, test, ridge = means(), test_rows(), 1.0
    if sums and test and bool(test[1].any()):
        ridge = run.team.lead(lambda: _ridge(run, unit, known[unit].metric.rows, sums, test))
    del sums
    while tests:
        own.add(*tests.popitem()[1])
    return (sums := means()) and sums | {"ridge": ridge}


def _moments(run: Run, unit: Unit, sums: Mapping[str, Any]) -> tuple[torch.Tensor, ...]:
    """Those of the input, and of the gap in this unit's output; centred, if a bias takes means."""
    second, cross, mean, drift = (sums[name] for name in ("second", "cross", "mean", "drift"))
    if not sums["narrows"]:
        weight = run.target(unit)
        cross, drift = weight @ cross, (weight @ drift[..., None])[..., 0]
    if unit.absorbs_mean:
        second, cross = centred(second, mean), cross - drift[:, :, None] * mean[:, None, :]
    return second, cross, mean, drift


def retargeted(run: Run, unit: Unit, known: Statistics, sums: Mapping[str, Any]) -> Problem:
    second, cross, mean, drift = _moments(run, unit, sums)
    # The damping pulls the solution towards the dense weight, in directions that few rows show.
    ridge = sums["ridge"] * input_damping(second, sums["rows"])
    correction = damped(second, ridge).solve(cross.mT).mT
    shift = drift - (correction @ mean[..., None])[..., 0]
    metric = Metric(known.metric.rows, input_weight(second, sums["rows"]))
    target = run.target(unit) + correction
    return Problem(target, metric, mean if unit.absorbs_mean else None, shift)
