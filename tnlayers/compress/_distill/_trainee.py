"""The compressed model in its true shapes, so that a step pays for nothing that was removed."""

from __future__ import annotations

import copy
import functools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._edits import Resize, narrowed, unit_index
from tnlayers.compress._fitting import with_values
from tnlayers.compress._methods import Corrected, Form, KeptInputs, Skipped, StandIns, changes_for
from tnlayers.compress._modules import light_copy
from tnlayers.compress._trees import map_tensors
from tnlayers.core._kernels import working


def without_tied_tables(stand_ins: StandIns) -> StandIns:
    """Every step would move all of such a table, though it reads only a few of the rows."""
    groups = [(layer, *layer.tied) for layer in stand_ins if layer.tied]
    tables = {own for group in groups if any(m.rows.is_lookup for m in group) for own in group}
    return {layer: own for layer, own in stand_ins.items() if layer not in tables} or stand_ins


def _kept_outputs(forms: Iterable[Form], stand_ins: StandIns) -> dict[str, torch.Tensor]:
    edits = (own for form in forms for own in form.edits(stand_ins) if isinstance(own, Resize))
    return {
        own.name: unit_index(own.units, own.before, own.parts)
        for own in edits
        if own.side == "outputs" and own.units is not None
    }


def _call_widened(module: Any, dtype: torch.dtype, *args: Any, **kwargs: Any) -> torch.Tensor:
    wide = next(module.parameters()).dtype
    args, kwargs = map_tensors(lambda t: t.to(wide) if t.is_floating_point() else t, (args, kwargs))
    return module(*args, **kwargs).to(dtype)


class Trainee:
    """Attributes:
    call: runs a light copy of the compressed model.
    handlers: answer the calls of its trained layers, with copies in at least float32.
    parameters: those of the copies.
    """

    def __init__(
        self,
        model: nn.Module,
        traced: TracedModel,
        forms: Mapping[Layer, Form],
        stand_ins: StandIns,
        trained: Collection[Layer],
    ) -> None:
        changes = changes_for(model, forms.values(), stand_ins)
        self.call = traced.call.on(light_copy(changes.on_copy(model, is_light=True)))
        self._stand_ins, part = stand_ins, self.call.model.get_submodule
        # No edit puts these stand-ins into the copy.
        answered = [own.block for own in forms.values() if isinstance(own, Skipped)]
        answered += [layer for layer, own in stand_ins.items() if isinstance(own, Corrected)]
        self.handlers: dict[nn.Module, Any] = {part(own.name): stand_ins[own] for own in answered}

        sources = without_tied_tables({layer: stand_ins[layer] for layer in trained})
        sources = {
            k: own.inner if isinstance(own, KeptInputs) else own for k, own in sources.items()
        }
        kept = _kept_outputs(forms.values(), stand_ins)
        # For each trained parameter: the stand-in's, and which of its rows this one has.
        self._origins: dict[torch.Tensor, tuple[torch.Tensor, torch.Tensor | None]] = {}
        for layer, module in zip(sources, copy.deepcopy(list(sources.values())), strict=True):
            if (rows := kept.get(layer.name)) is not None:
                module = narrowed(module, "outputs", len(rows), rows)
            module.to(working(next(module.parameters())).dtype)
            for name, own in module.named_parameters():
                if own.requires_grad_(name != "bias" or not layer.use.shares_bias).requires_grad:
                    self._origins[own] = sources[layer].get_parameter(name), rows
            handler = functools.partial(_call_widened, module, layer.dense.weight.dtype)
            self.handlers[part(layer.name)] = handler
        self.parameters = list(self._origins)

    def with_values(self, values: list[torch.Tensor]) -> StandIns:
        """The stand-ins, in their own dtype, with these values of the `parameters`."""
        whole = {
            old: new if rows is None else old.index_copy(0, rows.to(old.device), new.to(old))
            for (old, rows), new in zip(self._origins.values(), values, strict=True)
        }
        return with_values(self._stand_ins, whole)
