"""The plan of least estimated loss within the budgets, among the choices that run well."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tnlayers.compress._analysis import Layer
from tnlayers.compress._errors import BudgetError
from tnlayers.compress._methods import Choice, Cost
from tnlayers.compress._search._budget import BAND, Budget
from tnlayers.compress._search._knapsack import Knapsack, Losses, Plan

# Ranks that are not multiples of 8 come in only if the result would be this far below its budget,
# or if they leave this share of the loss. Coarse ranks force bottlenecks, which lose more than
# their estimates say, because error compensation cannot undo them.
_SLACK, _FAR_BETTER = 0.02, 0.9
_CURVE_STEP = 0.02
# Under keep_macs, up to this many times the loss is taken to avoid layers that lose time.
_LOSS_FOR_SPEED = 2.0
LOSS_FOR_GROUPS = 1.5


class Tolerances(NamedTuple):
    """Up to how many times the least loss is taken, to do without some choices."""

    groups: float | None = LOSS_FOR_GROUPS  # those that `breaks_groups`; `None` if they are welcome
    speed: float | None = None  # those that are slow; `None` leaves it to the budgets


def slack(budgets: Sequence[Budget], plan: Plan) -> float:
    """How far the plan stays below the budget that binds, as a share of the dense model."""
    return min((budget.room - budget.spent(plan)) / budget.total for budget in budgets)


def _solve(problem: Knapsack, loss: np.ndarray, budgets: Sequence[Budget]) -> np.ndarray | None:
    rooms = {budget.resource: budget.room for budget in budgets}
    room = np.array([rooms.get(name, 2**62) for name in Cost._fields])
    # With several budgets, the sweep is repeated over blends of them.
    parts, found = (1, 20, 8)[len(budgets) - 1], []
    for shares in itertools.product(range(parts + 1), repeat=len(budgets)):
        price = np.array(shares) / parts @ np.array([budget.price for budget in budgets])
        if sum(shares) == parts and (pick := problem.sweep(loss, price, room)) is not None:
            found.append(problem.fill(pick, loss, price, room))
    return min(found, key=problem.total_loss, default=None)


def _best_plan(losses: Mapping[Layer, Losses], budgets: Sequence[Budget]) -> Plan | None:
    problem = Knapsack(losses)
    aligned = _solve(problem, np.where(problem.aligned, problem.loss, np.inf), budgets)
    free = _solve(problem, problem.loss, budgets)
    if aligned is None or free is None:
        return next((problem.plan(own) for own in (aligned, free) if own is not None), None)
    # On a small model, multiples of 8 are too coarse to land near the budget or the optimum.
    is_far_below = slack(budgets, problem.plan(aligned)) > _SLACK
    is_far_worse = problem.total_loss(free) < _FAR_BETTER * problem.total_loss(aligned)
    return problem.plan(free if is_far_below or is_far_worse else aligned)


def _without(
    losses: Mapping[Layer, Losses], unwanted: Callable[[Choice], bool]
) -> dict[Layer, Losses]:
    return {
        layer: {choice: loss for choice, loss in own.items() if not unwanted(choice)}
        for layer, own in losses.items()
    }


def _usable_plan(losses: Mapping[Layer, Losses], budgets: Sequence[Budget]) -> Plan | None:
    usable = _without(losses, lambda choice: choice.is_degenerate)
    return _best_plan(usable, budgets) or _best_plan(losses, budgets)


def out_of_reach(budgets: Sequence[Budget]) -> str:
    asked = " and ".join(f"keep_{budget.resource}={budget.keep:g}" for budget in budgets)
    return f"{asked} cannot be met together by any choice of formats; raise one"


def allocate(
    losses: Mapping[Layer, Losses], budgets: Sequence[Budget], tolerances: Tolerances | None = None
) -> Plan:
    """The choices of least total estimated loss that meet the budgets.

    Then those that a quantizer refuses are avoided, and those that are slow, if the loss allows.
    """
    if (best := _usable_plan(losses, budgets)) is None:
        raise BudgetError(out_of_reach(budgets))
    groups, speed = tolerances or Tolerances()
    resources = {budget.resource for budget in budgets} - {"params"}
    if "latency" in resources:
        speed = None
    elif resources and speed is None:  # Whoever limits MACs wants speed.
        speed = _LOSS_FOR_SPEED

    def total(plan: Plan) -> float:
        return sum(max(losses[layer][choice], 0) for layer, choice in plan.items())

    wishes = {k: own for k, own in (("is_slow", speed), ("breaks_groups", groups)) if own}
    for flag, tolerance in sorted(wishes.items(), key=lambda own: -own[1]):  # the firmest first
        unwanted = operator.attrgetter(flag)
        fewer = _without(losses, unwanted)
        other = _usable_plan(fewer, budgets) if any(map(unwanted, best.values())) else best
        if other is None or slack(budgets, other) > max(BAND, slack(budgets, best)):
            continue
        if tolerance == math.inf or total(other) <= tolerance * total(best):
            best, losses = other, fewer
    return best


def loss_curve(losses: Mapping[Layer, Losses], budget: Budget) -> list[tuple[float, float]]:
    """Pairs of a share that is kept and the least estimated loss there, in rising order of size."""
    problem, points = Knapsack(losses), {}
    for log_rate in np.arange(-4, 10, 0.05) if losses else ():
        pick = problem.cheapest(problem.loss, 10**log_rate * budget.price)
        kept = float(budget.fixed / budget.total + problem.spent(pick) @ budget.price)
        points[round(kept / _CURVE_STEP)] = kept, problem.total_loss(pick) * problem.loss_unit
    return sorted(points.values())
