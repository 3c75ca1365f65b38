"""The choices that `stock=True` leaves: every chain at one share of its width."""

from __future__ import annotations

import bisect
from collections.abc import Iterable, Sequence
from typing import Any

from tnlayers.compress._libraries import StockWidths
from tnlayers.compress._model import Layer, subset_template
from tnlayers.compress._ranks._allocate import Choice, slack
from tnlayers.compress._ranks._budget import Budget
from tnlayers.compress._ranks._candidates import Candidate, LayerTimes


class StockChoices:
    def __init__(self, stock: StockWidths, layers: Iterable[Layer]) -> None:
        self._stock = stock
        self._ends = {layer.name: layer for layer in layers if layer.chain is not None}

    def _at(self, place: int, times: LayerTimes | None) -> Choice:
        """The choice at this place among the shares, or at the next that the library builds."""
        for share in self._stock.shares[place:]:
            if widths := self._stock.widths(share):
                named = ((self._ends[name], width) for name, width in widths.items())
                return {
                    layer: Candidate.of(layer, subset_template(layer, width), times=times)
                    for layer, width in named
                }
        return {}

    def narrowest(self) -> Choice:
        return self._at(0, None)

    def widest_within(self, budgets: Sequence[Budget], dense: Choice, times: Any) -> Choice:
        def choice(place: int) -> Choice:
            return dense | {k: v for k, v in self._at(place, times).items() if k in dense}

        def is_over(place: int) -> bool:
            return slack(budgets, choice(place)) < 0

        first_over = bisect.bisect_left(range(len(self._stock.shares)), True, key=is_over)
        return choice(max(first_over - 1, 0))
