"""What is exported, and how far its graphs are from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Protocol

import torch

from tnlayers.compress._calling import Agreement, AgreementSums, Caller, Distance, Outputs
from tnlayers.compress._export._inputs import Inputs
from tnlayers.compress._export._onnx import GraphError

Run = Callable[[Inputs], list[torch.Tensor]]

_FLOAT_TOLERANCE = 1e-3


class Target(Protocol):
    outputs: Outputs
    call: Caller | None  # of a model that is exported whole

    def write(self, folder: Path) -> None:
        """Write its graphs in float32, or raise `GraphError` if they are not true to the model."""

    def opened(self, folder: Path) -> Run:
        """The graphs that are there, in ONNX Runtime."""

    def takes(self, folder: Path) -> Callable[[Inputs], bool]:
        """Whether those graphs have some inputs, and allow their shapes."""

    def in_torch(self, inputs: Inputs) -> list[torch.Tensor]:
        """The work that those graphs do."""

    def truth(self, inputs: Inputs) -> list[torch.Tensor]:
        """What they should give, by a plain call of the model."""

    def rows(self, tensors: list[torch.Tensor], inputs: Inputs) -> list[torch.Tensor]:
        """As `Outputs.rows`."""


def paired_rows(
    target: Target, run: Run, inputs: Inputs
) -> tuple[list[torch.Tensor], list[torch.Tensor]]:
    """What the model gives, and what `run` does."""
    return target.rows(target.truth(inputs), inputs), target.rows(run(inputs), inputs)


def distance(target: Target, run: Run, batches: Iterable[Inputs]) -> tuple[float, Agreement | None]:
    """The relative error of `run`, and its agreement with the model."""
    total, sums = Distance(), AgreementSums(target.outputs.kind)
    for inputs in batches:
        expected, found = target.truth(inputs), run(inputs)
        if [own.shape for own in expected] != [own.shape for own in found]:
            return math.inf, None
        rows = target.rows(expected, inputs), target.rows(found, inputs)
        total += target.outputs.distance(*rows)
        sums.add(*rows)
    return math.inf if math.isnan(total.relative_error) else total.relative_error, sums.result()


def require_true(target: Target, folder: Path, batches: Iterable[Inputs]) -> None:
    run = target.opened(folder)
    for inputs in batches:
        if (error := distance(target, run, [inputs])[0]) > _FLOAT_TOLERANCE:
            raise GraphError(
                f"the exported graph differs from the model by a relative error of {error:.2g}, "
                "on other inputs than it was traced on"
            )
