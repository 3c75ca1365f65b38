"""The steps of the pipeline in their order, from the units to their fitted layers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from tnlayers.compress._allocate import allocate
from tnlayers.compress._budget import Budget, make_budget
from tnlayers.compress._check import Damage, checked_choice
from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._fit import Fitted, fit, work
from tnlayers.compress._observe import observe
from tnlayers.compress._options import Option, ladders
from tnlayers.compress._price import price
from tnlayers.compress._run import Run
from tnlayers.nn._ranks import size

_BAND = 0.05


@dataclass
class Plan:
    """What there is to choose from, and the limits on the choice."""

    units: list[Unit]
    ladders: dict[Unit, list[list[Option]]]
    budgets: list[Budget]

    def options(self, unit: Unit) -> list[Option]:
        return [Option.of(unit, None), *(o for ladder in self.ladders[unit] for o in ladder)]


def require_candidates(units: list[Unit]) -> None:
    if any(unit.reason is None for unit in units):
        return
    reasons = Counter(unit.reason for unit in units).most_common(4)
    why = "; ".join(f"{count} × {reason}" for reason, count in reasons)
    raise CompressionError(
        "the model has nothing to compress: "
        + (f"every layer stays dense ({why})" if units else "it holds no layer")
        + ". Linear layers, convolutions and embeddings inside a model can be replaced; for a "
        "single layer, use from_dense or wrap it in nn.Sequential"
    )


def make_plan(run: Run, units: list[Unit], keeps: Mapping[str, float]) -> Plan:
    """Everything that can be known without data, so that an impossible request fails at once."""
    if "macs" in keeps and run.probe is None:
        raise CompressionError(
            "keep_macs needs an input to count MACs on, and none could be guessed for this model; "
            "pass calibration, or example_inputs="
        )
    plan = Plan(units, {}, [])
    only_macs = list(keeps) == ["macs"]
    for unit in units:
        if unit.reason is None and unit.forced is None:
            found = ladders(unit, only_macs)
            if found:
                plan.ladders[unit] = found
            else:
                unit.leave(f"no format saves {'MACs' if only_macs else 'parameters'} here")
    require_candidates(units)
    options = {unit: plan.options(unit) for unit in plan.ladders}
    totals = {"params": size(run.call.model), "macs": run.probe.macs if run.probe else 0}
    plan.budgets = [make_budget(k, keep, totals[k], units, options) for k, keep in keeps.items()]
    if len(plan.budgets) > 1:
        allocate({unit: dict.fromkeys(own, 0.0) for unit, own in options.items()}, plan.budgets)
    return plan


def execute(run: Run, plan: Plan) -> dict[Unit, Fitted]:
    known, has_gradients = observe(run, [unit for unit in plan.units if unit.reason is None])
    if run.calibration.fit and not has_gradients:
        run.warnings.append(
            "No gradient could be taken through the model, so layers were weighed by their own "
            "error and not by their effect on the output."
        )
    dense = {unit: Option.of(unit, None) for unit in plan.ladders}
    typical = min(b.room / max(b.spent(dense.values()), 1) for b in plan.budgets)
    prices = {
        unit: price(run, unit, plan.ladders[unit], known[unit], min(max(typical, 0.01), 1.0))
        for unit in run.progress.track(list(plan.ladders), "Pricing ranks", work)
    }

    def choose(damage: Mapping[Unit, Damage]) -> dict[Unit, Option]:
        return allocate(
            {unit: {dense[unit]: 0.0} | own for unit, own in damage.items()}, plan.budgets
        )

    chosen = checked_choice(run, prices, known, choose)
    prices.clear()
    if min((b.room - b.spent(chosen.values())) / b.total for b in plan.budgets) > _BAND:
        run.warnings.append(
            "The result is well below its budget: no allowed choice of ranks comes closer to it."
        )

    blanks = {}
    for unit in plan.units:
        blank = chosen[unit].blank if unit in chosen else unit.forced
        if blank is not None and unit.reason is None:
            blanks[unit] = blank
        else:
            unit.leave("cheaper to save elsewhere")
            known.pop(unit, None)
    return fit(run, blanks, known)
