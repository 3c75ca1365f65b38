"""The short path of a model for which there is no input: it is never run."""

from __future__ import annotations

from torch import nn

from tnlayers.compress._analysis import find_structure
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._executor import Executor
from tnlayers.compress._fitting import fit_layers
from tnlayers.compress._measuring import Measurements, Outcome, changed_layers, make_report
from tnlayers.compress._methods import changes_for, list_offers
from tnlayers.compress._policy import decide_policy
from tnlayers.compress._request import Job
from tnlayers.compress._search import estimate_losses, make_search_space
from tnlayers.compress._statistics import Statistics, share_memory
from tnlayers.compress._steps._analyse import tolerances_for
from tnlayers.compress._steps._calibrate import require_calibration
from tnlayers.compress._steps._identity import identify_task
from tnlayers.compress._steps._measure import Compressed
from tnlayers.compress._steps._search import choices_made


def compress_weights(job: Job, work: nn.Module, executor: Executor) -> Compressed:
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
        offers, request.keeps, job.model, tolerances_for(request, policy, offers.layers)
    )
    require_calibration(request, calibration)

    share_memory(space.replaceable, request.max_memory, executor)
    statistics = Statistics(space.replaceable, executor.cache, executor.device)
    estimates = estimate_losses(space.choices, statistics, space.typical_share, policy, executor)
    losses = {layer: own.after_thorough_fit(own.losses) for layer, own in estimates.items()}
    plan = space.choose(losses, space.budgets)
    picked = choices_made(space, space.budgets, plan, estimates, losses, policy)
    fitted = fit_layers(picked.tasks, statistics, None, policy, executor)

    outcome = Outcome(picked.plan, picked.forms, fitted, picked.curve, warnings=picked.warnings)
    changes = changes_for(job.model, picked.forms.values(), fitted.stand_ins)
    result = changes.on_copy(job.model, is_light=job.inplace)
    new = changed_layers(result, space.layers, outcome)
    report = executor.once(
        lambda: make_report(
            job, result, space.layers, new, outcome, calibration, Measurements(), policy
        )
    )
    return Compressed(result, changes, report)
