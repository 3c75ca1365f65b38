"""What there is to choose from, and the limits on the choice: all that needs no calibration."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from tnlayers.compress import _latency, _memory
from tnlayers.compress._allocate import allocate
from tnlayers.compress._budget import NOUNS, Budget, make_budget
from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._options import Option, ladder, saving
from tnlayers.compress._run import Run
from tnlayers.compress._ties import in_order_of_use
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._ranks import size


@dataclass
class Plan:
    units: list[Unit]  # those that may change, in the order of their fits
    ladders: dict[Unit, list[list[Option]]]
    dense: dict[Unit, Option]
    budgets: list[Budget]

    def options(self, unit: Unit) -> list[Option]:
        return [self.dense[unit], *(o for own in self.ladders[unit] for o in own)]

    def least(self, budget: Budget) -> int:
        return sum(min(map(budget.cost, self.options(unit))) for unit in self.ladders)

    def blanks(self, chosen: Mapping[Unit, Option]) -> dict[Unit, FactorizedLayer]:
        found = {unit: chosen[unit].blank if unit in chosen else unit.forced for unit in self.units}
        return {unit: blank for unit, blank in found.items() if blank is not None}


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


def _worthwhile(
    ladders: Mapping[Unit, list[list[Option]]], resource: str
) -> dict[Unit, list[list[Option]]]:
    found = {unit: saving(unit, own, resource) for unit, own in ladders.items()}
    for unit in (unit for unit, own in found.items() if not own):
        unit.leave(f"no format saves {NOUNS[resource]} here")
    return {unit: own for unit, own in found.items() if own}


def make_plan(run: Run, units: list[Unit]) -> Plan:
    """An impossible request fails here, before the long work."""
    keeps = run.request.keeps or {"params": 1.0}
    for resource in ("macs", "latency"):
        if resource in keeps and run.probe is None:
            raise CompressionError(
                f"keep_{resource} needs an input to measure on, and none could be guessed for this "
                "model; pass calibration, or example_inputs="
            )
    free = [unit for unit in units if unit.reason is None and unit.forced is None]
    ladders = _worthwhile(
        {u: [ladder(u, entry.layer) for entry in u.formats] for u in free}, "params"
    )
    if "params" not in keeps:
        ladders = _worthwhile(ladders, "macs")
    require_candidates(units)
    totals = {"params": size(run.call.model), "macs": run.probe.macs if run.probe else 0}
    if "latency" in keeps:
        # What a rank between the multiples of 8 takes cannot be told from its neighbours.
        for own in ladders.values():
            own[:] = [[o for o in options if o.is_aligned] for options in own]
        totals["latency"] = _latency.time_layers(run, units, ladders)
        for unit, own in ladders.items():
            own[:] = [[Option.of(unit, o.blank, o.level) for o in options] for options in own]
        if len(keeps) == 1:
            ladders = _worthwhile(ladders, "latency")
    plan = Plan(in_order_of_use(units), ladders, {u: Option.of(u, None) for u in ladders}, [])
    options = {unit: plan.options(unit) for unit in ladders}
    plan.budgets = [make_budget(k, keep, totals[k], units, options) for k, keep in keeps.items()]
    require_candidates(units)
    if len(plan.budgets) > 1:
        allocate({unit: dict.fromkeys(own, 0.0) for unit, own in options.items()}, plan.budgets)
    _memory.require_room(run, plan.units)
    return plan
