"""Step 5: fit the chosen layers in execution order, each making up for those before it."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._modules import intercepted, tie
from tnlayers.compress._retarget import Passes, Problem, gather, retargeted
from tnlayers.compress._run import Run
from tnlayers.compress._statistics import Known
from tnlayers.compress._streams import gate
from tnlayers.compress._trace import by_input
from tnlayers.core._kernels import tiny
from tnlayers.nn import FactorizedLayer

_EFFORT = 0.45

Layers = dict[Unit, FactorizedLayer]


@dataclass
class Fitted:
    layers: Layers = field(default_factory=dict)  # for tied units, of every member
    errors: dict[Unit, float] = field(default_factory=dict)  # relative, under the weighted norm
    damage: dict[Unit, float] = field(default_factory=dict)  # estimated, to the model's output
    distillation: dict[str, Any] | None = None


def lost_mean(
    blank: FactorizedLayer, factors: list[torch.Tensor], target: torch.Tensor, mean: torch.Tensor
) -> torch.Tensor:
    return ((target - blank._approximation(factors)) @ mean[..., None])[..., 0]


def build(
    unit: Unit, blank: FactorizedLayer, factors: list[torch.Tensor], shift: torch.Tensor | None
) -> Layers:
    """The layers of a unit and its twins, with these factors and `shift` added to the bias."""
    layers: Layers = {}
    for member, own in unit.spread(blank).items():
        layer = layers[member] = copy.deepcopy(own)
        try:
            if member is unit:
                layer._filled(unit.dense, factors)
            else:
                tie(layer._take_rest(member.dense), layers[unit])
        except ValueError as error:
            raise CompressionError(f"{unit.name!r} could not be fitted: {error}") from error
        layer._replaces = getattr(member.module, "_replaces", type(member.module).__name__)
        if member.defers:
            layer._defer()
    bias = getattr(layers[unit], "bias", None)
    if shift is not None and bias is not None:
        bias += shift.flatten().to(bias)
    return layers


def _solve(
    run: Run, blanks: Layers, known: Known, sums: Mapping[str, Any], unit: Unit
) -> dict[str, Any]:
    blank, statistics = blanks[unit], known[unit]
    try:
        if sums:
            problem = retargeted(run, unit, statistics, sums)
        else:
            problem = Problem(run.target(unit), statistics.metric, statistics.mean)
        factors = blank._fit(problem.target, problem.metric, _EFFORT)
    except torch.linalg.LinAlgError as error:
        raise CompressionError(
            f"{unit.name!r} could not be fitted ({brief(error)}); exclude it"
        ) from error
    shift = None
    if problem.mean is not None:
        shift = lost_mean(blank, factors, problem.target, problem.mean) + problem.shift
    lost = problem.metric.normsq(problem.target - blank._approximation(factors)).clamp_min(0)
    whole = problem.metric.normsq(problem.target).clamp_min(tiny(lost))
    relative = float((lost / whole).sqrt())
    return {"factors": factors, "shift": shift, "error": relative, "damage": float(lost)}


def fit(run: Run, blanks: Layers, known: Known, name: str) -> Fitted:
    """Fit each unit, in the order given. `name` is the same for the same choice of layers."""
    fitted = Fitted()
    members = [member for unit in blanks for member in (unit, *unit.twins)]
    gates = {member.module: functools.partial(gate, member.module) for member in members}
    with intercepted(gates), contextlib.ExitStack() as stack:
        passes = Passes(run, stack)
        groups = by_input(list(blanks))
        for group in run.progress.track(groups, "Fitting layers", lambda g: sum(map(work, g))):
            keys, sums = {unit: f"fit-{name}-{unit.number}" for unit in group}, {}
            if run.calibration.fit and group[0].is_retargeted and not run.has_all(keys.values()):
                sums = gather(run, group, known, passes)
            solve = functools.partial(_solve, run, blanks, known, sums)
            for unit, record in run.shared_out(keys, solve):
                layers = build(unit, blanks[unit], record["factors"], record["shift"])
                passes.replacements.update({m.module: layer for m, layer in layers.items()})
                fitted.layers |= layers
                fitted.errors[unit], fitted.damage[unit] = record["error"], record["damage"]
    return fitted


def work(unit: Unit) -> float:
    """Roughly how long a unit takes to price or to fit, for the time estimate."""
    return unit.dense.weight.numel() * (unit.rows.features * (not unit.rows.is_wide) + 1000) + 1e8
