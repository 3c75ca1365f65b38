"""What a method offers, and all that the search and the fit know of it.

A *method* lists *choices* at each layer where it applies. The search picks one choice for each
layer, by its cost and its estimated loss. The choice's *form* is then fitted to a target matrix
under a norm. That gives *stand-ins*, which answer the layer's calls for the rest of the run, and
leave every activation in its old shape. At the end the form turns them into edits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import nn

from tnlayers.compress._analysis import Layer, Reason, Structure
from tnlayers.compress._edits import Edit
from tnlayers.compress._executor import cacheable
from tnlayers.compress._modules import parameter_count
from tnlayers.compress._rehearsal import Rehearsal
from tnlayers.core._fit import Metric

Fit = list[torch.Tensor]  # whatever a form needs to build its stand-ins
StandIns = dict[Layer, nn.Module]  # for tied layers, of every member

# A layer that saves less than this is slower than the dense one, for next to nothing.
LEAST_SAVING = 0.04
_ALIGNMENT = 8
TIGHT_SHARE = 1 / 8  # of their size; where layers keep no more, estimates are far off
GROUP = 32  # Quantizers give a scale to each run of so many of a linear layer's inputs.


class Cost(NamedTuple):
    params: int = 0
    macs: int = 0
    latency: int = 0  # nanoseconds, where they were measured
    bytes: int = 0  # in a saved adapter


class Cut(NamedTuple):
    """The outputs that earlier layers lose, since a choice no longer reads them."""

    producers: tuple[str, ...]  # They are fitted anew, to make up for the layers before them.
    carriers: tuple[str, ...]  # modules on the way that hold values for each unit
    kept: int  # With none, those layers are gone, and can have no change of their own.
    width: int
    work: float = 0.0  # the share of the model's work outside of layers that lies on the way

    @property
    def modules(self) -> tuple[str, ...]:
        return *self.producers, *self.carriers


class Form(Protocol):
    """What one layer becomes. Matrices are (groups, outputs, inputs)."""

    def fit(self, target: torch.Tensor, metric: Metric, effort: float) -> Fit:
        """The closest to `target` under `metric`. `effort` scales any iterations."""

    def from_estimate(self, kept: Fit, target: torch.Tensor, metric: Callable[[], Metric]) -> Fit:
        """Its fit, from the one that its `Curve` has kept."""

    def approximation(self, fit: Fit) -> torch.Tensor:
        """The matrices that a fit stands for."""

    def stand_ins(
        self, fit: Fit, bias_shift: torch.Tensor | None, input_sizes: torch.Tensor | None
    ) -> StandIns:
        """`input_sizes` is the root mean square of each input, where that is known."""

    def blanks(self) -> StandIns:
        """Stand-ins with any values, which take as long as fitted ones."""

    def gain_parameter(self, stand_in: nn.Module) -> torch.Tensor | None:
        """The parameter to which a linear layer's weight is proportional, if it is to be tuned."""

    def edits(self, stand_ins: StandIns) -> list[Edit]:
        """What gives the user's model the function that it has with these stand-ins."""


@dataclass(frozen=True, eq=False)
class Choice:
    """One thing that can become of a layer; with no `form`, the layer as it is.

    Two choices conflict only if they change the same side of the same layer. So one that has a
    `cut` needs, at each layer that it cuts, a choice that has an `input_saving`.
    """

    cost: Cost  # of the layer, less what the `cut` saves in layers that are otherwise dense
    form: Form | None = None
    method: str = ""
    format: str = "dense"  # the name in `formats=` and in the report
    level: int = 0  # its rank or width; or, if it has several, its place in the order of sizes
    cut: Cut | None = None
    # What it saves in the layer itself, if it leaves the layer free to lose outputs too.
    input_saving: Cost | None = None
    is_forced: bool = False  # `overrides` asks for it.
    is_degenerate: bool = False  # It has a linear layer of one input, where torchao's int8 fails.
    is_slow: bool = False  # It loses time though it may save MACs, by its shapes or by a timing.
    keeps_rank: bool = False  # It has no bottleneck, so later layers can undo much of its error.
    breaks_groups: bool = False  # A quantizer takes the dense layer in groups, and not this one.

    @classmethod
    def unchanged(cls, layer: Layer) -> Choice:
        macs = sum(member.macs() for member in (layer, *layer.tied))
        return cls(Cost(parameter_count(layer.module), macs), input_saving=Cost())

    @property
    def removes(self) -> bool:
        """Whether its layer goes altogether, with those that it cuts."""
        return self.cut is not None and not self.cut.kept

    @property
    def name(self) -> str:
        """Unique at its layer, and the same in every process."""
        return f"{self.format}-{self.level}"

    @property
    def is_aligned(self) -> bool:
        """Whether the level suits vector units; below 8, a power of two does."""
        return self.level % _ALIGNMENT == 0 or self.level in (1, 2, 4)


def breaks_groups(layer: Layer, inputs: int) -> bool:
    """Whether this layer's inputs make whole groups, and so many inputs do not."""
    linear = (own.dense for own in (layer, *layer.tied) if isinstance(own.dense, nn.Linear))
    return inputs % GROUP > 0 and any(own.in_features % GROUP == 0 for own in linear)


def levels_to_offer(
    most: int, params: int, model_params: int, multiple_of: int | None = None
) -> list[int]:
    """Those up to `most`, for a part of the model that has so many parameters."""
    unit, levels = multiple_of or 1, range(multiple_of or 1, most + 1, multiple_of or 1)
    # Where a step of 8 is a large part of the whole model, every level is offered.
    if most < 16 or (most <= 400 and params * _ALIGNMENT / most > 0.002 * model_params):
        return list(levels)
    step = _ALIGNMENT if most < 2**10 else 2 * _ALIGNMENT if most < 2**11 else GROUP
    step = math.lcm(step, unit)
    step *= max(most // (64 * step), 1)
    return [k for k in levels if k % step == 0 or k in (1, 2, 4, 8, 16, GROUP, unit)]


@cacheable
class Curve(NamedTuple):
    """The estimated losses of some choices of one layer, by their names."""

    losses: dict[str, float]
    fits: dict[str, Fit]  # of a few of them
    is_exact: bool  # There is one fit, and `from_estimate` gives each choice's final one from it.
    thorough_error: float = 1.0  # at best, the final fit's error over that of these quick ones


@cacheable
class Objections(NamedTuple):
    """What a rehearsal has found, as sentences by the layer's name."""

    to_method: dict[str, str]
    to_any_change: dict[str, str]


class Method(Protocol):
    name: str

    def choices(self, structure: Structure) -> Mapping[Layer, list[Choice] | Reason]:
        """At each layer where it applies, in rising order of size for each format; or why not."""

    def rehearse(self, structure: Structure, rehearsal: Rehearsal) -> Objections:
        """Try its changes on the model, to see that the estimates would hold."""

    def estimate(
        self,
        choices: list[Choice],
        target: torch.Tensor,
        metric: Metric,
        effort: float,
        share: float,
    ) -> list[Curve]:
        """For one layer. Any quick fits take `effort`, and are near this `share` of its size."""
