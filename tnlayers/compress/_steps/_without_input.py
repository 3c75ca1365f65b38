"""The short path of a model for which there is no input: it is never run."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from torch import nn

from tnlayers.compress._analysis import Layer, find_structure
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._executor import Executor
from tnlayers.compress._fitting import fit_layers
from tnlayers.compress._measuring import Measurements, Outcome, changed_layers, make_report
from tnlayers.compress._methods import list_offers
from tnlayers.compress._policy import decide_policy
from tnlayers.compress._request import Job
from tnlayers.compress._search import Budget, Estimate, estimate_losses, make_search_space
from tnlayers.compress._statistics import Statistics, share_memory
from tnlayers.compress._steps._analyse import tolerances_for
from tnlayers.compress._steps._calibrate import require_calibration
from tnlayers.compress._steps._identity import identify_task
from tnlayers.compress._steps._measure import Compressed, Prepared
from tnlayers.compress._steps._search import choices_made


def prepare_weights(job: Job, work: nn.Module, executor: Executor) -> Prepared:
    """Each layer is fitted to its weight alone, and judged by its relative error."""
    request, calibration = job.request, Calibration("weights")
    policy = decide_policy(request.effort, False, False, False)
    structure = find_structure(job.model, work, job.selection)
    identify_task(job, structure, executor)
    needs = [f"keep_{resource}" for resource in request.keeps if resource != "params"]
    for need in (
        needs + ["stock=True"] * request.stock + ["runtime="] * (request.runtime != "torch")
    ):
        raise CompressionError(
            f"{need} needs an input to measure on, and none could be guessed for this model; pass "
            "calibration, or example_inputs="
        )
    offers = list_offers(structure.with_ties_joined())
    space = make_search_space(
        offers, request.limits, job.model, tolerances_for(request, policy, offers.layers)
    )
    require_calibration(request, calibration)

    share_memory(space.replaceable, request.max_memory, executor)
    statistics = Statistics(space.replaceable, executor.cache, executor.device)

    @functools.lru_cache(1)
    def estimates_near(share: float) -> dict[Layer, Estimate]:
        return estimate_losses(space.choices, statistics, share, policy, executor)

    def fit_within(budgets: Sequence[Budget]) -> Outcome:
        estimates = estimates_near(space.typical_share(budgets))
        losses = {layer: own.after_thorough_fit(own.losses) for layer, own in estimates.items()}
        plan = space.choose(losses, budgets)
        picked = choices_made(space, budgets, plan, estimates, losses, policy)
        fitted = fit_layers(picked.tasks, statistics, None, policy, executor)
        return Outcome(
            picked.plan, picked.forms, fitted, picked.curve, picked.rejected, None, picked.warnings
        )

    def build(outcome: Outcome) -> nn.Module:
        return outcome.changes(job.model).on_copy(job.model, is_light=True)

    def measure(asked: Job, outcome: Outcome) -> Compressed:
        made = outcome.changes(job.model)
        result = made.on_copy(job.model, is_light=job.inplace)
        new = changed_layers(result, space.layers, outcome)
        report = executor.once(
            lambda: make_report(
                asked, result, space.layers, new, outcome, calibration, Measurements(), policy
            )
        )
        return Compressed(result, made, report)

    return Prepared(space, fit_within, build, measure)
