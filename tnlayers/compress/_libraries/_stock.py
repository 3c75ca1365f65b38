"""`stock=True`: the narrower models that a library's own config can describe.

Nothing is known of any architecture. A setting is tried by building the model with it on the meta
device, and is used if the shapes then differ by nothing but narrower chains.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._libraries import _timm, _transformers
from tnlayers.compress._libraries._architecture import library_of
from tnlayers.compress._libraries._construction import without_warnings
from tnlayers.compress._libraries._description import ConfigOption
from tnlayers.compress._model import (
    Layer,
    is_ours,
    resized_template,
    set_narrowing,
    tnlayers_modules,
    width_of,
)

_CONFIGURABLE: dict[str | None, Any] = {"transformers": _transformers, "timm": _timm}
_log = logging.getLogger(__name__)


def require_stock_library(model: nn.Module) -> None:
    if library_of(model) not in _CONFIGURABLE:
        raise CompressionError(
            "stock=True needs a transformers or timm model, whose config can give its widths, and "
            f"a {type(model).__name__} has no such config. formats='narrow' gives plain layers "
            "too, but they load with tnlayers"
        )
    if tnlayers_modules(model):
        raise CompressionError(
            "stock=True needs a model as its library builds it, and this one has layers of "
            "tnlayers; start from the original, or from tnlayers.decompress(model)"
        )


def _shapes(model: nn.Module) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in model.state_dict().items()}


class StockWidths:
    """For each share of their width, the chains' widths and the config that gives them."""

    def __init__(self, model: nn.Module, layers: Iterable[Layer]) -> None:
        self._model, self._library = model, _CONFIGURABLE[library_of(model)]
        self._ends = {layer.name: layer.chain for layer in layers if layer.chain is not None}
        self._options: dict[str, ConfigOption] = {}
        self._found: dict[float, dict[str, int] | None] = {}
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
        self.shares = [width / widest for width in range(step, widest, step)]

    def values(self, share: float) -> dict[str, Any]:
        return {name: option.scaled(share) for name, option in self._options.items()}

    def widths(self, share: float) -> dict[str, int] | None:
        """By the name of each chain's last layer; `None` if the library builds no such model."""
        if share not in self._found:
            self._found[share] = self._widths(self.values(share))
        return self._found[share]

    def _build(self, values: Mapping[str, Any]) -> nn.Module:
        with without_warnings(), torch.device("meta"):
            return self._library.build_with(self._model, values)

    def _widths(self, values: Mapping[str, Any]) -> dict[str, int] | None:
        try:
            built = self._build(values)
        except Exception as error:  # A guess at a setting's meaning can fail in any way.
            if is_ours(error) and not isinstance(error, CompressionError):
                raise
            _log.debug("no model is built with %s: %s", values, brief(error))
            return None
        if _shapes(built).keys() != _shapes(self._model).keys():
            return None
        widths = {name: width_of(built.get_submodule(name), "inputs") for name in self._ends}
        widths = {name: new for name, new in widths.items() if new != self._ends[name].width}
        expected = _shapes(self._model)
        for name, width in widths.items():
            chain = self._ends[name]
            if not 0 < width < chain.width:
                return None
            sizes = {own: {"outputs": width * parts} for own, parts in chain.upstream.items()}
            for own, size in (sizes | {name: {"inputs": width}}).items():
                module = resized_template(self._model.get_submodule(own), size)
                expected |= {f"{own}.{key}": shape for key, shape in _shapes(module).items()}
        return widths if _shapes(built) == expected else None

    def adoption(self, widths: Mapping[str, int]) -> Callable[[nn.Module], None]:
        """What makes a model whose chains have these widths an ordinary one of its library.

        It builds nothing, and so serves for the original too, once that has been changed in place.
        """
        share = next(share for share, found in self._found.items() if found == widths)
        values = self.values(share)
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
