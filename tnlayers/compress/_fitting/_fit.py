"""Fitting the chosen layers in execution order, each making up for those before it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch

from tnlayers.compress._analysis import Layer, by_input
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._executor import Executor, cacheable
from tnlayers.compress._fitting._compensation import Compensation, gather_compensation
from tnlayers.compress._fitting._regression import FitProblem
from tnlayers.compress._fitting._stand_ins import by_module, key_of
from tnlayers.compress._fitting._streams import PairedPasses
from tnlayers.compress._methods import Fit, Form, StandIns
from tnlayers.compress._policy import Policy
from tnlayers.compress._progress import track
from tnlayers.compress._statistics import Statistics
from tnlayers.core._kernels import tiny

_COSTLY = 2**18  # entries of a weight, from which its fit takes much of the time


@cacheable
class Solution(NamedTuple):
    fit: Fit
    bias_shift: torch.Tensor | None
    relative_error: float  # under the weighted norm
    estimated_loss: float  # at the model's output


class Fitted(NamedTuple):
    stand_ins: StandIns
    relative_errors: dict[Layer, float]
    estimated_losses: dict[Layer, float]


class Task(NamedTuple):
    """One layer's fit."""

    form: Form
    effort: float
    # Where the estimate has found the fit to the layer's own weight already.
    solved: Callable[[], Solution] | None = None
    damping_share: float = 1.0  # of the damping for inputs that the calibration lacks


def mean_error(error: torch.Tensor, mean: torch.Tensor | None) -> torch.Tensor | None:
    """What an error in the matrices loses of the output for the mean input: (groups, outputs)."""
    return None if mean is None else (error @ mean[..., None])[..., 0]


def share_effort(losses: Mapping[Layer, float], policy: Policy) -> dict[Layer, float]:
    """Large layers that cause little of the estimated loss get fewer iterations."""
    whole_loss, whole_work = sum(losses.values()), sum(map(solver_work, losses))
    efforts = {}
    for layer, loss in losses.items():
        if layer.dense.weight.numel() >= _COSTLY and whole_loss > 0:
            worth = (max(loss, 0) / whole_loss) / (solver_work(layer) / whole_work)
            efforts[layer] = max(policy.fit_effort * min(worth, 1) ** 0.5, policy.least_fit_effort)
    return efforts


def solve(problem: FitProblem, form: Form, effort: float) -> Solution:
    target, metric = problem.target, problem.metric
    fit = form.fit(target, metric, effort)
    error = target - form.approximation(fit)
    shift, lost = mean_error(error, problem.mean), metric.normsq(error).clamp_min(0)
    whole = metric.normsq(target).clamp_min(tiny(lost))
    shift = None if shift is None else shift + problem.shift
    return Solution(fit, shift, float((lost / whole).sqrt()), float(lost))


def fit_layers(
    tasks: Mapping[Layer, Task],
    statistics: Statistics,
    passes: PairedPasses | None,
    policy: Policy,
    executor: Executor,
) -> Fitted:
    """Fit each layer, in the order given. With no `passes`, none is compensated."""
    fitted = Fitted({}, {}, {})
    name = key_of({layer: task.form for layer, task in tasks.items()}, policy.fit_settings)

    def solutions(group: list[Layer]) -> Iterator[tuple[Layer, Solution]]:
        @functools.cache
        def compensation() -> Compensation | None:
            if passes is None or not group[0].can_compensate:
                return None
            return gather_compensation(group, statistics, passes, policy, executor)

        def solve_layer(layer: Layer) -> Solution:
            found, (form, effort, solved, share) = compensation(), tasks[layer]
            damping = share * statistics.unseen_damping
            if found is None and solved is not None and damping == statistics.unseen_damping:
                return solved()
            weight, (metric, mean) = (
                layer.matrix(executor.device),
                statistics.damped_by(damping)[layer],
            )
            try:
                problem = FitProblem(weight, metric, mean)
                if found is not None:
                    problem = found.problem(layer, weight, metric.rows, damping)
                return solve(problem, form, effort)
            except torch.linalg.LinAlgError as error:
                raise CompressionError(
                    f"{layer.name!r} could not be fitted ({brief(error)}); exclude it"
                ) from error

        keys = {layer: f"fit-{name}-{layer.number}" for layer in group}
        return executor.map(keys, solve_layer, prepare=compensation)

    for group in track(by_input(tasks), "Fitting layers", lambda g: sum(map(solver_work, g))):
        for layer, solution in solutions(group):
            sizes = statistics.input_sizes(layer)
            built = tasks[layer].form.stand_ins(solution.fit, solution.bias_shift, sizes)
            fitted.stand_ins.update(built)
            fitted.relative_errors[layer] = solution.relative_error
            fitted.estimated_losses[layer] = solution.estimated_loss
            if passes is not None:
                passes.stand_ins.update(by_module(built))
    return fitted


def solver_work(layer: Layer) -> float:
    """Roughly how long a layer takes to estimate or to fit, for the progress bar."""
    features = 0 if layer.rows.is_wide else layer.rows.features
    return layer.dense.weight.numel() * (features + 1000) + 1e8
