"""Building a model with other settings, and making a changed model one that was built so."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import Layer
from tnlayers.compress._blame import is_ours
from tnlayers.compress._edits import forget_originals, replay, width_of
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._libraries import configurable_library, without_warnings
from tnlayers.compress._methods._narrow import Chain

_log = logging.getLogger(__name__)


def shapes_in(model: nn.Module) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in model.state_dict().items()}


def drop_blocks(model: nn.Module, names: Collection[str]) -> None:
    """Take these children out of their list, and number the others anew."""
    for path in {name.rpartition(".")[0] for name in names}:
        stack = model.get_submodule(path)
        kept = [own for key, own in stack._modules.items() if f"{path}.{key}" not in names]
        stack._modules = type(stack._modules)((str(k), own) for k, own in enumerate(kept))


class Builder:
    def __init__(self, model: nn.Module) -> None:
        self.model, self.library = model, configurable_library(model)

    def build(self, values: Mapping[str, Any]) -> nn.Module:
        with without_warnings(), torch.device("meta"):
            return self.library.build_with(self.model, values)

    def attempt(self, values: Mapping[str, Any]) -> nn.Module | None:
        try:
            return self.build(values)
        except Exception as error:  # A guess at a setting's meaning can fail in any way.
            if is_ours(error) and not isinstance(error, CompressionError):
                raise
            _log.debug("no model is built with %s: %s", values, brief(error))
            return None

    def units(
        self, values: Mapping[str, Any], chains: Mapping[Layer, Chain]
    ) -> dict[Layer, int] | None:
        """Those of each chain that these values narrow; `None` if they do anything else."""
        built, expected = self.attempt(values), shapes_in(self.model)
        if built is None or shapes_in(built).keys() != expected.keys():
            return None
        units = {
            end: width_of(built.get_submodule(end.name), "inputs") // chain.end_size
            for end, chain in chains.items()
        }
        units = {end: new for end, new in units.items() if new != chains[end].width}
        if not all(0 < new < chains[end].width for end, new in units.items()):
            return None
        edits = (chains[end].edits(end.name, new) for end, new in units.items())
        for name, module in replay(self.model, itertools.chain(*edits)).modules.items():
            expected |= {f"{name}.{key}": shape for key, shape in shapes_in(module).items()}
        return units if shapes_in(built) == expected else None

    def adoption(
        self, values: Mapping[str, Any], blocks: Collection[str]
    ) -> Callable[[nn.Module], None]:
        """What drops these blocks from an edited model, and makes it an ordinary one of its kind.

        It builds nothing, and so serves for the original too, once that has been changed in place.
        """
        before, after = self.build({}), self.build(values)
        drop_blocks(before, blocks)

        def adopt(model: nn.Module) -> None:
            self.library.write_config(model, values)
            drop_blocks(model, blocks)
            for name, module in model.named_modules():
                forget_originals(module)
                old, new = vars(before.get_submodule(name)), vars(after.get_submodule(name))
                # A block may keep its own copy of a setting, and its own number.
                for key, value in new.items():
                    is_changed = type(value) in (int, float) and old.get(key) != value
                    if is_changed and key in vars(module):
                        setattr(module, key, value)

        return adopt
