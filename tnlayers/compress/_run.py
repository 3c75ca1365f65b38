"""What the steps of one compression share."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch

from tnlayers.compress._batches import Caller, map_tensors, volume
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._discover import Unit
from tnlayers.compress._outputs import Outputs
from tnlayers.compress._progress import Progress
from tnlayers.compress._request import Request
from tnlayers.compress._store import Store, digest
from tnlayers.compress._team import Team
from tnlayers.core._kernels import working

_T = TypeVar("_T")


@dataclass
class Probe:
    """The inputs on which the model's cost is taken."""

    traced: Any  # one sample where batches can be split; shapes and MACs are those of this
    timed: Any  # a batch of the user's own size
    macs: int
    separable: bool
    output_rows: int

    def samples(self, batches: Iterable[Any]) -> float:
        """How many batches like the traced one these amount to."""
        return sum(map(volume, batches)) / max(volume(self.traced), 1)


def seed_globally(seed: int, devices: Iterable[torch.device]) -> None:
    torch.default_generator.manual_seed(seed)
    for device in devices:
        if device.type != "cpu":
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)


@dataclass
class Run:
    request: Request
    call: Caller  # on a frozen copy of the user's model, whose every layer is really called
    reference: Caller  # on one that runs exactly as the user's does, for timing
    team: Team
    store: Store
    progress: Progress
    calibration: Calibration = field(default_factory=lambda: Calibration("weights"))
    outputs: Outputs | None = None  # `None` when there is no input to run the model on
    probe: Probe | None = None
    units: list[Unit] = field(default_factory=list)  # in execution order, once that is known
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.device = self.request.device or self.call.device
        self.generator = self.rng("calibration")
        self.fast_path = torch.backends.mha.get_fastpath_enabled()
        self._owners = itertools.cycle(range(self.team.size))

    def rng(self, *key: Any) -> torch.Generator:
        """Each step draws from its own generator, so its result does not depend on the others."""
        return torch.Generator().manual_seed(int(digest(self.request.seed, *key), 16) >> 1)

    def reseed(self, key: str) -> None:
        seed_globally(self.rng(key).initial_seed(), {self.device, self.call.device})

    def place(self, tensor: torch.Tensor) -> torch.Tensor:
        """`tensor` on the device, and in the precision, of statistics and solves."""
        tensor = tensor.detach().to(self.device)
        return working(tensor) if tensor.is_floating_point() else tensor

    def target(self, unit: Unit) -> torch.Tensor:
        """A unit's weight as matrices (groups, outputs, inputs)."""
        return self.place(unit.smallest._target(unit.dense))

    def sample(self, index: torch.Tensor, most: int, *key: Any) -> torch.Tensor:
        """At most `most` entries of `index`, drawn at random."""
        if len(index) <= most:
            return index
        chosen = torch.randperm(len(index), generator=self.rng(*key), device="cpu")[:most]
        return index[chosen.sort().values.to(index.device)]

    def has_all(self, keys: Iterable[str]) -> bool:
        return all(self.team.gather(all(map(self.store.has, keys))))

    def shared_out(
        self, keys: Mapping[_T, str], compute: Callable[[_T], Any]
    ) -> Iterator[tuple[_T, Any]]:
        """Each item's result, from the one process that computed it or from an earlier run."""

        def own(turn: Mapping[int, _T]) -> Any:
            if self.team.rank not in turn:
                return None
            item = turn[self.team.rank]
            self.reseed(keys[item])
            return self.store.remembered(keys[item], functools.partial(compute, item))

        items, size = list(keys), self.team.size
        for start in range(0, len(items), size):
            turn = {next(self._owners): item for item in items[start : start + size]}
            mine = self.team.together(functools.partial(own, turn))
            for owner, item in turn.items():
                value = self.team.share(mine, owner)
                if self.store.is_lasting and not self.store.has(keys[item]):
                    self.store.put(keys[item], value)
                yield item, map_tensors(lambda t: t.to(self.device), value)
