"""`stock=True`: the narrower models that a library's own config can describe.

Nothing is known of any architecture. A setting is tried by building the model with it on the meta
device, and is used if the shapes then differ by nothing but narrower chains.
"""

from __future__ import annotations

import itertools
import logging
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import Layer, Structure
from tnlayers.compress._blame import is_ours
from tnlayers.compress._edits import replay, set_narrowing, width_of
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._libraries import ConfigOption, configurable_library, without_warnings
from tnlayers.compress._methods._narrow._form import narrowing_choice
from tnlayers.compress._methods._narrow._method import trusted_chains
from tnlayers.compress._methods._protocol import Choice

_log = logging.getLogger(__name__)


def _shapes(model: nn.Module) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in model.state_dict().items()}


class StockPlans:
    """Every chain at one share of its width, for each share in rising order."""

    def __init__(self, structure: Structure) -> None:
        model, self._ends = structure.model, trusted_chains(structure)
        self._model, self._library = model, configurable_library(model)
        self._options: dict[str, ConfigOption] = {}
        self._found: dict[float, dict[Layer, int] | None] = {}
        counts = Counter(chain.width for chain in self._ends.values())
        widths = [width for width, _ in counts.most_common()]
        for option in self._library.config_options(model, widths) if widths else ():
            if option.name not in self._options and self._widths({option.name: option.scaled(0.5)}):
                self._options[option.name] = option
        if not self._options:
            why = (
                f"no setting of its config narrows some of its {len(self._ends)} chains and "
                "nothing else. One setting covers all blocks, so none of them may be excluded"
                if widths
                else "it has no hidden units that may be removed"
            )
            raise CompressionError(
                f"stock=True cannot be met for this {type(model).__name__}: {why}. Without stock, "
                "the result loads with tnlayers"
            )
        widest = max(widths)
        step = max(8 if widest >= 256 else 1, widest // 512 // 8 * 8)
        self._shares = [width / widest for width in range(step, widest, step)]

    def __len__(self) -> int:
        return len(self._shares)

    def __getitem__(self, place: int) -> dict[Layer, Choice]:
        """The plan at this place among the shares, or at the next that the library builds."""
        for share in self._shares[place:]:
            if share not in self._found:
                self._found[share] = self._widths(self._values(share))
            if widths := self._found[share]:
                return {end: narrowing_choice(end, self._ends[end], n) for end, n in widths.items()}
        return {}

    def _values(self, share: float) -> dict[str, Any]:
        return {name: option.scaled(share) for name, option in self._options.items()}

    def _build(self, values: Mapping[str, Any]) -> nn.Module:
        with without_warnings(), torch.device("meta"):
            return self._library.build_with(self._model, values)

    def _widths(self, values: Mapping[str, Any]) -> dict[Layer, int] | None:
        """By the end of each chain; `None` if the library builds no such model."""
        try:
            built = self._build(values)
        except Exception as error:  # A guess at a setting's meaning can fail in any way.
            if is_ours(error) and not isinstance(error, CompressionError):
                raise
            _log.debug("no model is built with %s: %s", values, brief(error))
            return None
        if _shapes(built).keys() != _shapes(self._model).keys():
            return None
        widths = {end: width_of(built.get_submodule(end.name), "inputs") for end in self._ends}
        widths = {end: new for end, new in widths.items() if new != self._ends[end].width}
        if not all(0 < new < self._ends[end].width for end, new in widths.items()):
            return None
        edits = (self._ends[end].resizes(end.name, new) for end, new in widths.items())
        expected = _shapes(self._model)
        for name, module in replay(self._model, itertools.chain(*edits)).modules.items():
            expected |= {f"{name}.{key}": shape for key, shape in _shapes(module).items()}
        return widths if _shapes(built) == expected else None

    def adoption(self, plan: Mapping[Layer, Choice]) -> Callable[[nn.Module], None]:
        """What makes a model with this plan's edits an ordinary one of its library.

        It builds nothing, and so serves for the original too, once that has been changed in place.
        """
        widths = {layer: choice.level for layer, choice in plan.items() if choice.form}
        if not widths:
            return lambda model: None
        share = next(share for share, found in self._found.items() if found == widths)
        values = self._values(share)
        before, after = self._build({}), self._build(values)

        def adopt(model: nn.Module) -> None:
            self._library.write_config(model, values)
            for name, module in model.named_modules():
                set_narrowing(module, {})
                old, new = vars(before.get_submodule(name)), vars(after.get_submodule(name))
                # A block may keep its own copy of the setting.
                for key, value in new.items():
                    is_changed = type(value) in (int, float) and old.get(key) != value
                    if is_changed and key in vars(module):
                        setattr(module, key, value)

        return adopt
