"""What the steps of one compression share."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import torch

from tnlayers.compress._batches import Caller
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._discover import Unit
from tnlayers.compress._outputs import Outputs
from tnlayers.compress._progress import Progress
from tnlayers.core._linalg import working


@dataclass
class Probe:
    """The inputs on which the model's cost is taken."""

    traced: Any  # one sample where batches can be split; shapes and MACs are those of this
    timed: Any  # a batch of the user's own size
    macs: int
    separable: bool


@dataclass
class Run:
    call: Caller  # on a frozen copy of the user's model, in evaluation mode
    calibration: Calibration
    outputs: Outputs | None  # `None` when there is no input to run the model on
    device: torch.device | None
    generator: torch.Generator
    progress: Progress
    probe: Probe | None = None
    warnings: list[str] = field(default_factory=list)

    def place(self, tensor: torch.Tensor) -> torch.Tensor:
        """`tensor` on the device, and in the precision, of statistics and solves."""
        tensor = tensor.detach() if self.device is None else tensor.detach().to(self.device)
        return working(tensor) if tensor.is_floating_point() else tensor

    def target(self, unit: Unit) -> torch.Tensor:
        """A unit's weight as matrices (groups, outputs, inputs)."""
        blank = unit.forced or unit.formats[0].layer._blank(unit.dense, 1)
        return self.place(blank._target(unit.dense))

    def sample(self, index: torch.Tensor, most: int) -> torch.Tensor:
        """At most `most` entries of `index`, drawn at random."""
        if len(index) <= most:
            return index
        chosen = torch.randperm(len(index), generator=self.generator, device="cpu")[:most]
        return index[chosen.sort().values.to(index.device)]
