"""Fitting the chosen layers in execution order, each making up for those before it."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._fitting._compensation import Compensation, gather_compensation
from tnlayers.compress._fitting._regression import FitProblem
from tnlayers.compress._fitting._streams import PairedPasses
from tnlayers.compress._model import Layer, by_input, tie
from tnlayers.compress._runtime import Executor, cacheable, digest
from tnlayers.compress._statistics import Statistics
from tnlayers.core._kernels import tiny
from tnlayers.nn import FactorizedLayer, SkeletonLinear
from tnlayers.nn._base import NotFiniteError

_EFFORT = 0.4
_LEAST_EFFORT = 0.11
_COSTLY = 2**18  # entries of a weight, from which its fit takes much of the time

Replacements = dict[Layer, FactorizedLayer]


@cacheable
class Solution(NamedTuple):
    factors: list[torch.Tensor]
    bias_shift: torch.Tensor | None
    relative_error: float  # under the weighted norm
    estimated_loss: float  # at the model's output


@dataclass(frozen=True)
class Fitted:
    replacements: Replacements  # for tied layers, of every member
    relative_errors: dict[Layer, float]
    estimated_losses: dict[Layer, float]


def mean_error(
    template: FactorizedLayer, factors: list[torch.Tensor], target: torch.Tensor, mean: torch.Tensor
) -> torch.Tensor:
    """What these factors lose of the output for the mean input: (groups, outputs)."""
    return ((target - template._approximation(factors)) @ mean[..., None])[..., 0]


def share_effort(losses: Mapping[Layer, float]) -> dict[Layer, float]:
    """Large layers that cause little of the estimated loss get fewer iterations."""
    whole_loss, whole_work = sum(losses.values()), sum(map(solver_work, losses))
    efforts = {}
    for layer, loss in losses.items():
        if layer.dense.weight.numel() >= _COSTLY and whole_loss > 0:
            worth = (max(loss, 0) / whole_loss) / (solver_work(layer) / whole_work)
            efforts[layer] = max(_EFFORT * min(worth, 1) ** 0.5, _LEAST_EFFORT)
    return efforts


def solve(problem: FitProblem, template: FactorizedLayer, effort: float) -> Solution:
    target, metric = problem.target, problem.metric
    factors = template._fit(target, metric, effort)
    shift = None
    if problem.mean is not None:
        shift = mean_error(template, factors, target, problem.mean) + problem.shift
    lost = metric.normsq(target - template._approximation(factors)).clamp_min(0)
    whole = metric.normsq(target).clamp_min(tiny(lost))
    return Solution(factors, shift, float((lost / whole).sqrt()), float(lost))


def build_replacements(
    layer: Layer,
    template: FactorizedLayer,
    factors: list[torch.Tensor],
    bias_shift: torch.Tensor | None,
    input_sizes: torch.Tensor | None = None,
) -> Replacements:
    """The new modules for a layer and for those tied to it."""
    built: Replacements = {}
    for member, own in layer.with_tied(template).items():
        module = built[member] = copy.deepcopy(own)
        try:
            if isinstance(module, SkeletonLinear) and not layer.tied:
                module._assign(factors, layer.dense.weight, input_sizes)._take_rest(layer.dense)
            elif member is layer:
                module._filled(layer.dense, factors)
            else:
                tie(module._take_rest(member.dense), built[layer])
        except NotFiniteError as error:
            raise CompressionError(f"{layer.name!r} could not be fitted: {error}") from error
        module._replaces = getattr(member.module, "_replaces", type(member.module).__name__)
        if member.weight_is_read:
            module._defer()
    bias = getattr(built[layer], "bias", None)
    if bias_shift is not None and bias is not None:
        bias += bias_shift.flatten().to(bias)
    return built


def choice_key(templates: Mapping[Layer, Any]) -> str:
    """The same for the same choice of formats and ranks."""
    return digest([(layer.number, repr(template)) for layer, template in templates.items()])


def fit_layers(
    templates: Replacements,
    losses: Mapping[Layer, float],
    statistics: Statistics,
    passes: PairedPasses | None,
    solved: Mapping[Layer, Callable[[], Solution]],
    executor: Executor,
) -> Fitted:
    """Fit each layer's template, in the order given. With no `passes`, none is compensated.

    `losses` are the estimates of the layers whose ranks were chosen.
    `solved` gives the fits that earlier steps have found for layers that are not compensated.
    """
    fitted, name = Fitted({}, {}, {}), choice_key(templates)
    efforts = share_effort(losses)

    def solutions(group: list[Layer]) -> Iterator[tuple[Layer, Solution]]:
        @functools.cache
        def compensation() -> Compensation | None:
            if passes is None or not group[0].can_compensate:
                return None
            return gather_compensation(group, statistics, passes, executor)

        def solve_layer(layer: Layer) -> Solution:
            found = compensation()
            if found is None and layer in solved:
                return solved[layer]()
            weight, (metric, mean) = layer.matrix(executor.device), statistics[layer]
            try:
                problem = FitProblem(weight, metric, mean)
                if found is not None:
                    problem = found.problem(layer, weight, metric.rows)
                return solve(problem, templates[layer], efforts.get(layer, _EFFORT))
            except torch.linalg.LinAlgError as error:
                raise CompressionError(
                    f"{layer.name!r} could not be fitted ({brief(error)}); exclude it"
                ) from error

        keys = {layer: f"fit-{name}-{layer.number}" for layer in group}
        return executor.map(keys, solve_layer, prepare=compensation)

    groups = by_input(templates)
    for group in executor.track(groups, "Fitting layers", lambda g: sum(map(solver_work, g))):
        for layer, solution in solutions(group):
            sizes = statistics.input_sizes(layer)
            built = build_replacements(
                layer, templates[layer], solution.factors, solution.bias_shift, sizes
            )
            fitted.replacements.update(built)
            fitted.relative_errors[layer] = solution.relative_error
            fitted.estimated_losses[layer] = solution.estimated_loss
            if passes is not None:
                passes.replacements.update(by_module(built))
    return fitted


def by_module(replacements: Mapping[Layer, Any]) -> dict[nn.Module, Any]:
    return {layer.module: replacement for layer, replacement in replacements.items()}


def solver_work(layer: Layer) -> float:
    """Roughly how long a layer takes to estimate or to fit, for the progress bar."""
    features = 0 if layer.rows.is_wide else layer.rows.features
    return layer.dense.weight.numel() * (features + 1000) + 1e8
