"""`Layer`: what is known of one layer of the user's model."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._modules import ROWS, Rows, as_standard, formats_of
from tnlayers.nn._compression import Template

Shape = tuple[int, ...]


class Call(NamedTuple):
    input_shape: Shape
    output_shape: Shape


class Reason(NamedTuple):
    """Why a layer stays dense."""

    text: str
    by_user: bool = False  # It follows from the user's arguments.

    def __str__(self) -> str:
        return self.text


NEVER_CALLED = Reason("never called on this input")
TRANSFORMED = Reason("it is called inside vmap, or another transform of torch.func")


class Use(NamedTuple):
    """How the model uses a layer."""

    calls: tuple[Call, ...] = ()  # on one sample
    is_routed: bool = False  # Its rows depend on the data, as an expert's do.
    frequency: float = 1.0  # its mean rows for a sample of the calibration, over those of `calls`
    shares_input_with: int | None = None  # an earlier layer that has the very same input rows
    reads_weight: bool = False  # The model reads `weight`, though it needs none of the values.
    shares_bias: bool = False  # Something else uses the bias, which therefore must not change.


@dataclass(frozen=True, eq=False)
class Layer:
    """One layer of the working copy, under all of its names. It never changes."""

    names: list[str]
    module: nn.Module
    number: int  # in the order of definition
    parent_recipe: Mapping[str, Any] | None = None  # of the `Composite` whose child it is
    is_factorized: bool = False  # It is fitted anew, from its whole weight.
    shared_weights: frozenset[int] | None = None  # equal for all layers that are tied together
    use: Use = field(default_factory=Use)
    tied: tuple[Layer, ...] = ()  # Of tied layers one is fitted, and it has the others here.
    reason: Reason | None = None

    @property
    def calls(self) -> tuple[Call, ...]:
        return self.use.calls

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
        return self.number if self.use.shares_input_with is None else self.use.shares_input_with

    @functools.cached_property
    def dense(self) -> Any:
        """The `torch.nn` layer that it equals, or `None`."""
        module: Any = self.module
        return module.to_dense() if self.is_factorized else as_standard(module)

    @functools.cached_property
    def rows(self) -> Rows:
        return ROWS[type(self.dense)](self.dense)

    @functools.cached_property
    def smallest(self) -> Template:
        """A template of rank 1, for what all formats of this layer have in common."""
        return Template.of(formats_of(self.dense)[0].layer, self.dense, 1)

    @property
    def unit_axis(self) -> int:
        """The axis of its features or channels, counted from the end."""
        return -1 - len(getattr(self.dense, "kernel_size", ()))

    @property
    def is_depthwise(self) -> bool:
        dense = self.dense
        groups = getattr(dense, "groups", 1)
        return groups > 1 and groups == dense.in_channels == dense.out_channels

    @property
    def row_count(self) -> int:
        rows = sum(self.rows.count(call.output_shape) for call in self.calls)
        return math.ceil(rows * self.use.frequency) if self.use.is_routed else rows

    @property
    def can_compensate(self) -> bool:
        """Whether its fit can make up for earlier layers; one that is used twice feeds itself.

        A routed layer gets other rows in the compressed model than in the dense one.
        """
        is_used_once = len(self.calls) == 1 and not self.use.is_routed and not self.tied
        return is_used_once and not self.rows.is_wide

    @property
    def absorbs_mean(self) -> bool:
        """Whether its bias can take up the mean of its error."""
        has_own_bias = getattr(self.dense, "bias", None) is not None and not self.use.shares_bias
        is_tied = self.shared_weights is not None
        return has_own_bias and self.rows.bias_is_by_row and not is_tied and not self.rows.is_wide

    def matrix(self, device: torch.device) -> torch.Tensor:
        """Its weight as matrices (groups, outputs, inputs), in at least single precision."""
        return self.smallest.matrices(self.dense).to(device)

    def macs(self, of_call: Callable[[Shape], int] | None = None) -> int:
        """Its MACs for one sample; or those of a layer that takes `of_call` for an input shape."""
        module: Any = self.module
        of_call = of_call or (module.macs if self.is_factorized else None)
        total = sum(
            count * (of_call(call.input_shape) if of_call else self.rows.macs(call.output_shape))
            for call, count in self.distinct_calls.items()
        )
        return total if self.use.frequency == 1 else round(total * self.use.frequency)

    def left_dense(self, reason: str | Reason) -> Layer:
        """This layer with a reason to stay dense. An earlier reason stands."""
        reason = Reason(reason) if isinstance(reason, str) else reason
        return self if self.reason else dataclasses.replace(self, reason=reason)

    def with_use(self, **seen: Any) -> Layer:
        return dataclasses.replace(self, use=self.use._replace(**seen))


def by_input(layers: Iterable[Layer]) -> list[list[Layer]]:
    """`layers` in groups that have the same input rows, in the order of each group's first."""
    groups: dict[int, list[Layer]] = {}
    for layer in layers:
        groups.setdefault(layer.input_group, []).append(layer)
    return list(groups.values())


def require_replaceable(layers: Sequence[Layer]) -> None:
    if any(layer.reason is None for layer in layers):
        return
    reasons = Counter(str(layer.reason) for layer in layers).most_common(4)
    why = "; ".join(f"{count} × {reason}" for reason, count in reasons)
    raise CompressionError(
        "the model has nothing to compress: "
        + (f"every layer stays dense ({why})" if layers else "it holds no layer")
        + ". Linear layers, convolutions and embeddings inside a model can be replaced; for a "
        "single layer, use from_dense or wrap it in nn.Sequential"
    )
