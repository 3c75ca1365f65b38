"""`Layer`: what is known of one layer of the user's model."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._model._registry import ROWS, Format, as_standard, format_name, formats_of
from tnlayers.compress._model._rows import Rows
from tnlayers.nn import FactorizedLayer

NEVER_CALLED = "never called on this input"
TRANSFORMED = "it is called inside vmap, or another transform of torch.func"

Shape = tuple[int, ...]


class Call(NamedTuple):
    input_shape: Shape
    output_shape: Shape


class Chain(NamedTuple):
    """What comes before a layer whose input units can be removed, since nothing else reads them."""

    width: int
    producers: dict[str, int]  # the layers that compute the units, and in how many equal parts
    carriers: tuple[str, ...]  # modules on the way that hold values for each unit
    params: int  # of the producers and carriers
    macs: int

    @property
    def upstream(self) -> dict[str, int]:
        """The producers and the carriers, each with its number of parts."""
        return self.producers | dict.fromkeys(self.carriers, 1)


@dataclass(frozen=True, eq=False)
class Layer:
    """One layer, under all of its names and with all of its calls.

    It never changes: a step that learns more of the layers returns new ones.
    A *template* is a factorized layer on the meta device, which has shapes and no values.
    """

    names: list[str]
    module: nn.Module
    number: int  # in the order of definition

    # Whether it may be replaced, and by what.
    reason: str | None = None  # why it stays dense
    by_user: bool = False  # The reason is one of the user's arguments.
    formats: tuple[Format, ...] = ()
    forced: FactorizedLayer | None = None  # the template that `overrides` asks for
    may_narrow: bool = False
    forced_width: int | None = None
    chain: Chain | None = None  # the one that it ends

    # How the model uses it.
    parent_recipe: Mapping[str, Any] | None = None  # of the `Composite` whose child it is
    calls: tuple[Call, ...] = ()  # on one sample
    is_routed: bool = False  # Its rows depend on the data, as an expert's do.
    frequency: float = 1.0  # its mean rows for a sample of the calibration, over those of `calls`
    shares_input_with: int | None = None  # an earlier layer that has the very same input rows
    is_factorized: bool = False  # It is fitted anew, from its whole weight.
    weight_is_read: bool = False  # The model reads `weight`, though it needs none of the values.
    bias_is_shared: bool = False  # Something else uses its bias, which therefore must not change.

    # Of layers that share a weight, one is fitted, and the others take its factors.
    shared_weights: frozenset[int] | None = None  # equal for all of them
    tied: tuple[Layer, ...] = ()  # on the one that is fitted: the others
    tied_to: str | None = None  # on the others: its name

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def label(self) -> str:
        """Its name in the user's model."""
        is_hosted = self.parent_recipe is not None and self.parent_recipe["class"] == "Hosted"
        return self.name.rpartition(".")[0] if is_hosted else self.name

    @property
    def is_watchable(self) -> bool:
        """Whether its calls can be intercepted, and read as products."""
        is_plain = "forward" not in vars(self.module) and self.reason != TRANSFORMED
        return is_plain and self.dense is not None

    @functools.cached_property
    def distinct_calls(self) -> Counter[Call]:
        return Counter(self.calls)

    @property
    def input_group(self) -> int:
        """Equal for layers that have the same input rows."""
        return self.number if self.shares_input_with is None else self.shares_input_with

    @functools.cached_property
    def dense(self) -> Any:
        """The `torch.nn` layer that it equals, or `None`."""
        module: Any = self.module
        return module.to_dense() if self.is_factorized else as_standard(module)

    @functools.cached_property
    def rows(self) -> Rows:
        return ROWS[type(self.dense)](self.dense)

    @functools.cached_property
    def smallest(self) -> FactorizedLayer:
        """A template of rank 1, for what all formats of this layer have in common."""
        return formats_of(self.dense)[0].layer._template(self.dense, 1)

    @property
    def row_count(self) -> int:
        rows = sum(self.rows.count(call.output_shape) for call in self.calls)
        return math.ceil(rows * self.frequency) if self.is_routed else rows

    @property
    def can_compensate(self) -> bool:
        """Whether its fit can make up for earlier layers; one that is used twice feeds itself.

        A routed layer gets other rows in the compressed model than in the dense one.
        """
        is_used_once = len(self.calls) == 1 and not self.is_routed and not self.tied
        return is_used_once and not self.rows.is_wide

    @property
    def absorbs_mean(self) -> bool:
        """Whether its bias can take up the mean of its error."""
        has_own_bias = getattr(self.dense, "bias", None) is not None and not self.bias_is_shared
        is_tied = bool(self.tied) or self.tied_to is not None
        return has_own_bias and self.rows.bias_is_by_row and not is_tied and not self.rows.is_wide

    def matrix(self, device: torch.device) -> torch.Tensor:
        """Its weight as matrices (groups, outputs, inputs), in at least single precision."""
        return self.smallest._target(self.dense).to(device)

    def with_tied(self, template: Any) -> dict[Layer, Any]:
        """This layer and those tied to it, each with its match for `template`, or with `None`."""
        if template is None or not self.tied:
            return {self: template} | dict.fromkeys(self.tied)
        name, matches = format_name(template), {self: template}
        for tied in self.tied:
            (entry,) = (entry for entry in formats_of(tied.dense) if entry.name == name)
            matches[tied] = entry.layer._template(tied.dense, template.rank)
        return matches

    def macs(self, replacement: Any = None) -> int:
        """Its MACs for one sample, as it is or with `replacement` in its place."""
        module: Any = self.module

        def of(call: Call) -> int:
            if replacement is not None:
                return _most_macs(replacement, call.input_shape)
            return (
                module.macs(call.input_shape)
                if self.is_factorized
                else self.rows.macs(call.output_shape)
            )

        total = sum(count * of(call) for call, count in self.distinct_calls.items())
        return total if self.frequency == 1 else round(total * self.frequency)

    def left_dense(self, reason: str, by_user: bool = False) -> Layer:
        """This layer with a reason to stay dense. An earlier reason stands."""
        if self.reason is not None:
            return self
        return dataclasses.replace(self, reason=reason, by_user=by_user)


def _most_macs(layer: FactorizedLayer, shape: Shape) -> int:
    # A layer may contract differently in a larger batch, and the budget must hold there too.
    return max(layer.macs(shape), -(-layer.macs((32, *shape)) // 32))


def by_input(layers: Iterable[Layer]) -> list[list[Layer]]:
    """`layers` in groups that have the same input rows, in the order of each group's first."""
    groups: dict[int, list[Layer]] = {}
    for layer in layers:
        groups.setdefault(layer.input_group, []).append(layer)
    return list(groups.values())


def require_replaceable(layers: Sequence[Layer]) -> None:
    if any(layer.reason is None for layer in layers):
        return
    reasons = Counter(layer.reason for layer in layers).most_common(4)
    why = "; ".join(f"{count} × {reason}" for reason, count in reasons)
    raise CompressionError(
        "the model has nothing to compress: "
        + (f"every layer stays dense ({why})" if layers else "it holds no layer")
        + ". Linear layers, convolutions and embeddings inside a model can be replaced; for a "
        "single layer, use from_dense or wrap it in nn.Sequential"
    )
