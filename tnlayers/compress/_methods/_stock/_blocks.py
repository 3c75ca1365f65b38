"""Whole blocks that a stock model can do without."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._analysis import Layer, ModuleCall, Structure, TracedModel
from tnlayers.compress._calling import intercepted
from tnlayers.compress._edits import Edit
from tnlayers.compress._errors import RejectedBatchError
from tnlayers.compress._libraries import refers_to_heads
from tnlayers.compress._methods._branches import Weightless, removal_choice
from tnlayers.compress._methods._protocol import Choice, Fit, StandIns
from tnlayers.compress._methods._stock._builder import Builder, drop_blocks, shapes_in
from tnlayers.compress._modules import BRANCHES, light_copy, parameter_count
from tnlayers.compress._trees import is_close


class _Bypass(nn.Module):
    def forward(self, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        return x


@dataclass(frozen=True)
class Skipped(Weightless):
    """The form of a block's last layer. Its stand-in is for the whole block, and does nothing."""

    block: Layer = field(repr=False)

    def stand_ins(self, fit: Fit, bias_shift: Any, input_sizes: Any) -> StandIns:
        return self.blanks()

    def blanks(self) -> StandIns:
        return {self.block: _Bypass()}

    def edits(self, stand_ins: StandIns) -> list[Edit]:
        """None: the block is dropped when the config is written."""
        return []


class Stack(NamedTuple):
    skips: dict[Layer, Choice]  # one for each block but the first, which always stays
    values: Callable[[int], dict[str, Any]]  # the settings for a model that lacks so many blocks


def _are_alike(stack: nn.Module) -> bool:
    """Whether its blocks differ in nothing but their weights, their numbers and their dropout."""

    def settings(block: nn.Module, place: int) -> Any:
        return [
            (
                name,
                type(own),
                key,
                value - place * ("layer" in key) if type(value) is int else value,
            )
            for name, own in block.named_modules()
            for key, value in vars(own).items()
            if type(value) in (bool, int, float, str) and "drop" not in f"{name}{key}"
        ]

    first, *others = ((settings(own, k), shapes_in(own)) for k, own in enumerate(stack.children()))
    return all(own == first for own in others)


def _skip(structure: Structure, call: ModuleCall | None) -> tuple[Layer, Choice] | None:
    if call is None or call.outputs or not call.result or call.result.shape != call.argument_shape:
        return None
    layers = [own for own in structure.layers if own.name.startswith(f"{call.name}.")]
    is_allowed = (BRANCHES in structure.allowed[own.name].methods for own in layers)
    if not layers or not all(is_allowed) or any(own.reason or own.shared_weights for own in layers):
        return None
    block = Layer([call.name], structure.work.get_submodule(call.name), -1)
    params, work = parameter_count(block.module), structure.graph.work_share(call.nodes)
    return layers[-1], removal_choice(Skipped(block), layers[-1], layers[:-1], params, work)


def _computes_as_skipped(
    builder: Builder, traced: TracedModel, skipped: Skipped, values: dict[str, Any]
) -> bool:
    shorter = light_copy(builder.model)
    builder.adoption(values, [skipped.block.name])(shorter)
    try:
        with intercepted({skipped.block.module: _Bypass()}):
            expected = traced.rows(traced.sample)
        found = traced.outputs.rows(traced.call.on(shorter)(traced.sample), traced.sample)
    except RejectedBatchError:
        return False
    return is_close(expected, found)


def find_stack(structure: Structure, builder: Builder, traced: TracedModel) -> Stack | None:
    """The largest list of blocks whose length the config gives."""
    lists = {
        name: own
        for name, own in structure.model.named_modules()
        if isinstance(own, nn.ModuleList | nn.Sequential) and len(own) > 1
    }
    path = max(lists, key=lambda name: parameter_count(lists[name]), default=None)
    if path is None or refers_to_heads(structure.model) or not _are_alike(lists[path]):
        return None
    calls, count = {own.name: own for own in structure.graph.calls}, len(lists[path])
    skips = dict(
        filter(None, (_skip(structure, calls.get(f"{path}.{k}")) for k in range(1, count)))
    )
    if not skips:
        return None
    first: Any = next(iter(skips.values())).form
    expected = light_copy(structure.model)
    drop_blocks(expected, [first.block.name])
    for values in builder.library.depth_options(structure.model, count):
        built = builder.attempt(values(count - 1))
        is_shorter = built is not None and shapes_in(built) == shapes_in(expected)
        if is_shorter and _computes_as_skipped(builder, traced, first, values(count - 1)):
            return Stack(skips, lambda gone, values=values: values(count - gone))  # type: ignore[misc]
    return None
