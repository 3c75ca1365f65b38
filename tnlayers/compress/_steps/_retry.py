"""Steps 3 and 4 in a loop: fit a plan, measure it whole, and try others if it falls short."""

from __future__ import annotations

import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from tnlayers.compress._executor import Executor
from tnlayers.compress._fitting import Evaluator, Fitted
from tnlayers.compress._methods import TIGHT_SHARE, StandIns
from tnlayers.compress._progress import hiding_progress, track
from tnlayers.compress._request import Job
from tnlayers.compress._search import BAND, Budget, slack
from tnlayers.compress._skipped import add_skipped, collecting_skipped
from tnlayers.compress._steps._calibrate import Calibrated
from tnlayers.compress._steps._fit import fit_plan
from tnlayers.compress._steps._forecast import fit_macs
from tnlayers.compress._steps._search import Chosen, Search

_MOST_MACS = 10**12  # of all the plans' fits
_LAYER_MACS = 2 * 10**9  # stands for the time that the fit of any layer takes
_FAR_WORSE = 2.0  # times its estimate
# Below the first agreement other plans are tried, until one reaches the second.
_POOR, _GOOD = 0.98, 0.995
# If fits are dear, only a ruined plan gets others, and only so many.
_RUINED, _DEAR_FITS = 0.5, 3
_JUDGED_ROWS = 600
_log = logging.getLogger(__name__)


class _MeasuredPlan(NamedTuple):
    chosen: Chosen
    fitted: Fitted
    skipped: list[str]
    loss: float
    agreement: float

    @property
    def badness(self) -> float:
        """A few confident errors can carry the loss, and the agreement alone is coarse."""
        return self.loss * (1.005 - self.agreement) ** 2


def _measured(evaluator: Evaluator, stand_ins: StandIns) -> tuple[float, float]:
    """The loss and the agreement. With nothing to measure on, no plan is found wanting."""
    distance, agreement = evaluator.compared(stand_ins)
    if agreement is None:
        return 0.0, 1.0
    loss = evaluator.model.outputs.mean_loss(distance)
    return (loss, agreement.value) if math.isfinite(loss) else (math.inf, 0.0)


def _wide_evaluator(calibrated: Calibrated) -> Evaluator:
    """A small held-out set cannot tell plans apart, and so tight a fit does not overfit."""
    model, batches = calibrated.traced, list(calibrated.calibration.held_out)
    for batch in reversed(calibrated.calibration.fit):
        if model.sample_equivalents(batches) * model.output_rows < _JUDGED_ROWS:
            batches.append(batch)
    return Evaluator(model, batches)


def best_fitted(
    job: Job, calibrated: Calibrated, search: Search, budgets: Sequence[Budget], executor: Executor
) -> tuple[Chosen, Fitted]:
    space, policy = calibrated.listed.space, calibrated.policy
    layers = space.replaceable
    each = fit_macs(calibrated.traced, layers, calibrated.calibration, policy)
    fits = min(policy.plan_fits, int(_MOST_MACS / (each + _LAYER_MACS * len(layers))))
    is_dear = fits < _DEAR_FITS
    evaluator = search.evaluator if is_dear else _wide_evaluator(calibrated)

    def attempt(choose: Callable[[], Chosen]) -> _MeasuredPlan:
        with collecting_skipped() as skipped:
            chosen = choose()
            fitted = fit_plan(job, calibrated, chosen, executor)
        loss, agreement = executor.once(lambda: _measured(evaluator, fitted.stand_ins))
        _log.info("the plan's loss is %.3g, and its estimate %.3g", loss, chosen.curve.result[1])
        return _MeasuredPlan(chosen, fitted, skipped, loss, agreement)

    best = attempt(lambda: search.within(budgets))
    forced = sum(best.fitted.estimated_losses.get(layer, 0) for layer in space.forced)
    is_off = best.loss > _FAR_WORSE * (best.chosen.curve.result[1] + forced)
    is_off = is_off or (not is_dear and space.typical_share(budgets) <= TIGHT_SHARE)
    is_poor = best.agreement < (_RUINED if is_dear else _POOR)
    if is_off and is_poor and (sampler := search.plan_sampler(budgets)):
        sampler.observe(best.chosen.plan, best.loss)
        first, count = best, 1
        for _ in track(range(max(fits, _DEAR_FITS) - 1), "Trying whole plans"):
            if best.agreement >= _GOOD or (plan := sampler.propose()) is None:
                continue
            with hiding_progress():
                other = attempt(functools.partial(search.chosen_for, plan, budgets))
            sampler.observe(plan, other.loss)
            lands = slack(budgets, plan) <= BAND or first.chosen.warnings
            best, count = other if lands and other.badness < best.badness else best, count + 1
        if best is not first:
            best.skipped.append(
                f"The estimates were off at this budget, so {count} whole plans were measured. "
                f"The first agreed at {first.agreement:.3f}, and the best at {best.agreement:.3f}."
            )
    add_skipped(best.skipped)
    return best.chosen, best.fitted
