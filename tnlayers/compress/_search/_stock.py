"""`stock=True`: the few whole plans that fill a budget, and a trial of each."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from tnlayers.compress._analysis import Layer
from tnlayers.compress._errors import BudgetError
from tnlayers.compress._executor import Executor, digest
from tnlayers.compress._fitting import Evaluator
from tnlayers.compress._methods import StandIns, StockPlans
from tnlayers.compress._progress import track
from tnlayers.compress._search._allocate import out_of_reach, slack
from tnlayers.compress._search._budget import BAND, Budget
from tnlayers.compress._search._estimate import Estimate
from tnlayers.compress._search._knapsack import Plan
from tnlayers.compress._search._space import SearchSpace

_MOST_TRIED = 16
_TOY = 256  # Below this width, filling the budget counts for more than a quantizer's groups.


class StockSearch:
    def __init__(
        self,
        space: SearchSpace,
        stock: StockPlans,
        estimate: Callable[[], Mapping[Layer, Estimate]],
        evaluator: Evaluator,
        executor: Executor,
    ) -> None:
        """`estimate` is called only if there are several plans to try."""
        self._space, self._stock, self._estimates = space, stock, functools.cache(estimate)
        self._evaluator, self._executor = evaluator, executor

    def _loss(self, plan: Plan) -> float:
        stand_ins: StandIns = {}
        for layer, choice in plan.items():
            if choice.form is not None and choice.removes:
                stand_ins |= choice.form.blanks()
            elif choice.form is not None:
                stand_ins |= self._estimates()[layer].stand_ins(choice)
        return self._evaluator.model.outputs.mean_loss(self._evaluator.distance(stand_ins))

    def _ranked(self, plans: Sequence[Plan], title: str) -> list[Plan]:
        """The best first; with nothing to try them on, as they are."""
        if len(plans) < 2 or not self._evaluator.batches:
            return list(plans)
        if not all(own.removes for plan in plans for own in plan.values()):
            self._estimates()  # All processes take part in that.
        names = ([(layer.number, own.name) for layer, own in plan.items()] for plan in plans)
        size = self._evaluator.model.sample_equivalents(self._evaluator.batches)
        keys = {k: f"plan-{digest(own, size)}" for k, own in enumerate(names)}
        results = self._executor.map(keys, lambda k: self._loss(plans[k]))
        losses = [next(results)[1] for _ in track(plans, title)]
        return [plans[k] for k in sorted(keys, key=losses.__getitem__)]

    @functools.cached_property
    def _skips(self) -> list[Plan]:
        """In the order in which blocks go. Late ones usually matter least."""
        alone = [{layer: own} for layer, own in reversed(self._stock.skips.items())]
        return self._ranked(alone, "Trying blocks")

    def _largest(self, ladder: Any, budgets: Sequence[Budget]) -> tuple[Plan | None, bool]:
        """That of a ladder within the budgets, if any; and whether it is the ladder's last."""
        space = self._space

        def plan(place: int) -> Plan:
            return space.dense | {k: space.times.priced(k, own) for k, own in ladder[place].items()}

        places = range(len(ladder))
        over = bisect.bisect_left(places, True, key=lambda k: slack(budgets, plan(k)) < 0)
        return plan(over - 1) if over else None, over == len(ladder)

    def _candidates(self, grid: int, budgets: Sequence[Budget]) -> Iterator[Plan]:
        """Once the whole width fits, fewer heads or blocks can only be worse."""
        for count in range(len(self._skips) + 1):
            skipped = {layer: own for plan in self._skips[:count] for layer, own in plan.items()}
            for k, ladder in enumerate(self._stock.ladders(grid, skipped)):
                plan, is_whole = self._largest(ladder, budgets)
                yield from filter(None, [plan])
                if is_whole and k == 0:
                    return
                if is_whole:
                    break

    def choose(self, budgets: Sequence[Budget]) -> Plan:
        widest = max(own.dense.weight.shape[1] for own in self._space.choices)
        plans: list[Plan] = []
        for grid in self._stock.grids:
            if grid >= widest and grid != self._stock.grids[-1]:
                continue
            plans = list(self._candidates(grid, budgets))
            filling = [own for own in plans if slack(budgets, own) <= BAND]
            if filling or (plans and widest >= _TOY):
                plans = filling or plans
                break
        if not plans:
            raise BudgetError(out_of_reach(budgets))
        return self._ranked(plans[:: len(plans) // (_MOST_TRIED + 1) + 1], "Trying plans")[0]
