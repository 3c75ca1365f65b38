"""The plans that a config can describe: one width and one number of heads, in so many blocks."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import nn

from tnlayers.compress._analysis import Layer, Structure, TracedModel
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._libraries import ConfigOption
from tnlayers.compress._methods._listing import producers_in
from tnlayers.compress._methods._narrow import Chain, narrowing_choice, trusted_chains
from tnlayers.compress._methods._protocol import GROUP, Choice
from tnlayers.compress._methods._stock._blocks import Skipped, find_stack
from tnlayers.compress._methods._stock._builder import Builder
from tnlayers.compress._modules import HEADS, NARROW

GGUF_GROUP = 256  # The k-quants of llama.cpp take rows in runs of this length.

_Plan = dict[Layer, Choice]


class _Setting(NamedTuple):
    values: dict[str, Any]
    plan: _Plan


@dataclass(frozen=True)
class _Ladder:
    """The same heads and blocks at each width, in rising order."""

    at_share: Callable[[float], _Setting | None]
    shares: Sequence[float]
    fits: Callable[[_Plan], bool]
    others: _Plan

    def __len__(self) -> int:
        return len(self.shares)

    def __getitem__(self, place: int) -> _Plan:
        """The plan at this place, or at the next that the library builds."""
        settings = filter(None, map(self.at_share, self.shares[place:]))
        plan = next(own.plan for own in settings if self.fits(own.plan)) | self.others
        gone = producers_in(own for own in plan.values() if own.removes)
        return {layer: own for layer, own in plan.items() if layer.name not in gone}


class StockPlans:
    """Attributes:
    skips: the choices that each drop a whole block.
    grids: what widths are multiples of, the most wanted first.
    """

    def __init__(self, structure: Structure, traced: TracedModel) -> None:
        self._builder, self._graph = Builder(structure.model), structure.graph
        self._chains, self._multiple_of = trusted_chains(structure), structure.multiple_of
        counts = Counter(chain.width for chain in self._chains.values())
        self._widths = [width for width, _ in counts.most_common()]
        self._options = self._width_options() if self._widths else {}
        self._by_share: dict[float, _Setting | None] = {1.0: _Setting({}, {})}
        self._heads = [_Setting({}, {}), *self._fewer_heads(trusted_chains(structure, HEADS))]
        self._stack = find_stack(structure, self._builder, traced)
        self.skips: _Plan = self._stack.skips if self._stack else {}
        self.grids = [self._multiple_of] if self._multiple_of else [GGUF_GROUP, GROUP, 1]
        if not (self._options or self._heads[1:] or self.skips):
            why = (
                f"no setting of its config narrows some of its {len(self._chains)} chains and "
                "nothing else. One setting covers all blocks, so none of them may be excluded"
                if self._widths
                else "it has no hidden units, heads or blocks that may be removed"
            )
            raise CompressionError(
                f"stock=True cannot be met for this {type(structure.model).__name__}: {why}. "
                "Without stock, the result loads with tnlayers"
            )

    def _width_options(self) -> dict[str, ConfigOption]:
        builder, found = self._builder, dict[str, ConfigOption]()
        for option in builder.library.config_options(builder.model, self._widths):
            values = {option.name: option.scaled(0.5)}
            if option.name not in found and builder.units(values, self._chains):
                found[option.name] = option
        return found

    def _setting(self, values: dict[str, Any], chains: Mapping[Layer, Chain]) -> _Setting | None:
        units = self._builder.units(values, chains) or {}
        plan = {end: narrowing_choice(end, chains[end], n, self._graph) for end, n in units.items()}
        return _Setting(values, plan) if plan else None

    def _fewer_heads(self, chains: Mapping[Layer, Chain]) -> list[_Setting]:
        if not chains:
            return []
        chain = next(iter(chains.values()))
        counts = chain.width, chain.width * chain.heads
        options = self._builder.library.head_options(self._builder.model, counts)
        settings = (
            self._setting({k: own * kept // chain.width for k, own in options.items()}, chains)
            for kept in range(chain.width - 1, 0, -1)
        )
        return list(filter(None, settings)) if options else []

    def _at_share(self, share: float) -> _Setting | None:
        if share not in self._by_share:
            values = {name: option.scaled(share) for name, option in self._options.items()}
            self._by_share[share] = self._setting(values, self._chains)
        return self._by_share[share]

    def _step(self, grid: int, dense: int) -> int:
        """What a width has to be a multiple of. By default, only what the dense one is too."""
        if self._multiple_of:
            return grid
        return next(own for own in (GGUF_GROUP, GROUP, 1) if own <= grid and dense % own == 0)

    def is_on(self, grid: int, plan: Mapping[Layer, Choice]) -> bool:
        resized = ((end, own) for end, own in plan.items() if own.format in (NARROW, HEADS))
        steps = ((own, self._step(grid, end.dense.weight.shape[1])) for end, own in resized)
        return all(own.level % step == 0 for own, step in steps)

    def _shares(self, grid: int) -> list[float]:
        if not self._options:
            return [1.0]
        widest, narrowest = max(self._widths), min(self._widths)
        step = self._step(grid, math.gcd(*self._widths))
        if step > 1:
            return [*(k / narrowest for k in range(step, narrowest, step)), 1.0]
        step = max(8 if widest >= 256 else 1, widest // 512 // 8 * 8)
        return [*(k / widest for k in range(step, widest, step)), 1.0]

    def ladders(self, grid: int, skipped: Mapping[Layer, Choice]) -> list[_Ladder]:
        """One for each number of heads, from all of them down, without these blocks."""
        shares, fits = self._shares(grid), functools.partial(self.is_on, grid)
        heads = (own.plan for own in self._heads if fits(own.plan))
        return [_Ladder(self._at_share, shares, fits, own | dict(skipped)) for own in heads]

    @property
    def smallest_choices(self) -> dict[Layer, list[Choice]]:
        """Of each kind at each layer. They bound what any plan can save."""
        found: dict[Layer, list[Choice]] = {}
        for plan in (self.ladders(self.grids[-1], {})[-1][0], self.skips):
            for layer, choice in plan.items():
                found.setdefault(layer, []).append(choice)
        return found

    def adoption(self, plan: Mapping[Layer, Choice]) -> Callable[[nn.Module], None]:
        """What makes a model with this plan's edits an ordinary one of its library."""
        forms = {own.form for own in plan.values() if isinstance(own.form, Skipped)}
        levels = {(layer, own.name) for layer, own in plan.items()}
        values = self._stack.values(len(forms)) if self._stack and forms else {}
        for setting in filter(None, [*self._by_share.values(), *self._heads]):
            if any((layer, own.name) in levels for layer, own in setting.plan.items()):
                values |= setting.values
        if not values:
            return lambda model: None
        return self._builder.adoption(values, [own.block.name for own in forms])
