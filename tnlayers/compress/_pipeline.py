"""The steps of the pipeline in their order, from a plan to fitted layers."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

from tnlayers.compress import _latency
from tnlayers.compress._allocate import allocate
from tnlayers.compress._budget import BAND, Budget
from tnlayers.compress._check import Checker, Damage
from tnlayers.compress._discover import Unit
from tnlayers.compress._distil import distil
from tnlayers.compress._errors import BudgetError
from tnlayers.compress._fit import Fitted, fit
from tnlayers.compress._judge import Judge
from tnlayers.compress._observe import observe
from tnlayers.compress._options import Option
from tnlayers.compress._plan import Plan
from tnlayers.compress._price import price
from tnlayers.compress._run import Run
from tnlayers.compress._statistics import Known
from tnlayers.compress._store import digest

# Under keep_macs, up to this much more damage is taken to avoid layers that lose time.
_PRICE_OF_SPEED = 2.0
_RESOLUTION = 0.02

Choice = dict[Unit, Option]


def _slack(budgets: Sequence[Budget], chosen: Choice) -> float:
    return min((b.room - b.spent(chosen.values())) / b.total for b in budgets)


def _choose(plan: Plan, budgets: Sequence[Budget], damage: Mapping[Unit, Damage]) -> Choice:
    offers = {unit: {plan.dense[unit]: 0.0} | own for unit, own in damage.items()}
    best, resources = allocate(offers, budgets), {budget.resource for budget in budgets}
    if resources - {"params"} != {"macs"} or not any(o.is_slow for o in best.values()):
        return best
    try:
        quick = allocate(
            {u: {o: cost for o, cost in own.items() if not o.is_slow} for u, own in offers.items()},
            budgets,
        )
    except BudgetError:
        return best
    ours, least = (sum(offers[u][o] for u, o in chosen.items()) for chosen in (quick, best))
    return quick if ours <= _PRICE_OF_SPEED * least and _slack(budgets, quick) <= BAND else best


def _realise(run: Run, plan: Plan, known: Known, chosen: Choice) -> Fitted:
    blanks = plan.blanks(chosen)
    name = digest([(unit.number, repr(blank)) for unit, blank in blanks.items()])
    fitted = fit(run, blanks, known, name)
    if run.request.distill_steps and blanks:
        fitted.distillation = distil(run, fitted.layers, name)
    return fitted


def _smallest(run: Run, plan: Plan, at: Callable[[Budget], Fitted], floor: float) -> Fitted:
    """Bisect on the size, for the smallest model that holds `floor` on held-out calibration."""
    (budget,), judge = plan.budgets, Judge(run, run.team.part(run.calibration.all_held_out))
    lowest = (budget.fixed + plan.least(budget) + 0.5) / budget.total
    low, high, best, most = lowest, 1.0, None, 0.0
    while True:
        is_last = high - low <= _RESOLUTION * high
        if is_last and best is not None and low > lowest:
            return best
        keep = low if is_last and best is not None else (low + high) / 2
        fitted = at(dataclasses.replace(budget, keep=keep))
        agreement = judge.shared_distance(fitted.layers).agreement
        if agreement >= floor - 1e-9 and fitted.layers:
            best, high = fitted, keep
        else:
            low, most = keep, max(most, agreement if fitted.layers else 0)
        if is_last and best is not None:
            return best
        if is_last:
            raise BudgetError(
                f"min_agreement={floor:g} is out of reach: the best smaller model that was tried "
                f"has {most:.3f}. Lower it, give more calibration, or add distill_steps"
            )


def execute(run: Run, plan: Plan) -> Fitted:
    known, floor = observe(run, plan.units), run.request.min_agreement
    typical = min(b.room / max(b.spent(plan.dense.values()), 1) for b in plan.budgets)
    typical = min(max(typical, 0.01), 1.0) if floor is None else 0.5
    checker = Checker(run, price(run, plan.ladders, known, typical), known)

    def choice(*budgets: Budget) -> Choice:
        return checker.choice(functools.partial(_choose, plan, budgets))

    if floor is not None:
        return _smallest(run, plan, lambda b: _realise(run, plan, known, choice(b)), floor)
    chosen, (*others, last) = choice(*plan.budgets), plan.budgets
    if last.resource == "latency":

        def within(budget: Budget) -> Choice:
            return _choose(plan, [*others, budget], checker.damage)

        chosen = _latency.verified(run, last, plan.least(last), within, plan.blanks)
    elif _slack(plan.budgets, chosen) > BAND:
        run.warnings.append(
            "The result is well below its budget: no allowed choice of ranks comes closer to it."
        )
    return _realise(run, plan, known, chosen)
