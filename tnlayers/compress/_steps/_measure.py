"""Step 5: build the result, check it, and measure it beside the dense model."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import nn

from tnlayers.compress._calling import for_speed
from tnlayers.compress._edits import Changes
from tnlayers.compress._executor import Executor
from tnlayers.compress._measuring import (
    Outcome,
    changed_layers,
    make_report,
    measure_model,
    require_as_fitted,
    require_running,
)
from tnlayers.compress._modules import light_copy
from tnlayers.compress._report import Report
from tnlayers.compress._request import Job
from tnlayers.compress._search import Budget, SearchSpace
from tnlayers.compress._skipped import skipped_so_far
from tnlayers.compress._steps._calibrate import Calibrated


class Compressed(NamedTuple):
    model: nn.Module  # a copy of the user's, with the changes made; a light one for `inplace`
    changes: Changes
    report: Report
    # What else `stock=True` does to a model that has the changes.
    adopt: Callable[[nn.Module], None] = lambda model: None


class Prepared(NamedTuple):
    """A model that is ready for any budget."""

    space: SearchSpace
    fit_within: Callable[[Sequence[Budget]], Outcome]
    build: Callable[[Outcome], nn.Module]  # on the user's own weights, and unchecked
    measure: Callable[[Job, Outcome], Compressed]
    agreement: Callable[[Outcome], float] = lambda outcome: math.nan


def build(job: Job, calibrated: Calibrated, outcome: Outcome) -> nn.Module:
    result = outcome.changes(job.model).on_copy(job.model, is_light=True)
    if calibrated.listed.stock is not None:
        calibrated.listed.stock.adoption(outcome.plan)(result)
    return result


def measure(job: Job, calibrated: Calibrated, outcome: Outcome, executor: Executor) -> Compressed:
    (space, stopwatch, stock, _), traced = calibrated.listed, calibrated.traced
    calibration, policy, stand_ins = (
        calibrated.calibration,
        calibrated.policy,
        outcome.fitted.stand_ins,
    )
    changes = outcome.changes(job.model)
    result = changes.on_copy(job.model, is_light=job.inplace)
    adopt = (lambda model: None) if stock is None else stock.adoption(outcome.plan)
    new = changed_layers(result, space.layers, outcome)  # by the names that they have until now
    adopt(result)

    # A copy is run, so that nothing which a forward keeps stays in the result.
    small = job.caller(light_copy(result))
    fast = for_speed(small, traced.call.placement)
    executor.split(calibrated.checked, functools.partial(require_running, traced, fast))
    executor.once(lambda: require_as_fitted(calibrated.rehearsal, result, fast, stand_ins))
    earlier = [*skipped_so_far(), *outcome.skipped]

    def report() -> Report:
        measured = measure_model(small, space.layers, new, calibration, stopwatch, policy)
        noted = outcome._replace(skipped=[*earlier, *skipped_so_far()])
        return make_report(job, result, space.layers, new, noted, calibration, measured, policy)

    return Compressed(result, changes, executor.once(report), adopt)
