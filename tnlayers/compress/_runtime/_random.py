"""Random numbers by key, so that a step's result does not depend on which steps ran before it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch

from tnlayers.compress._runtime._cache import digest


class SeededRandom:
    def __init__(self, seed: int, devices: Iterable[torch.device]) -> None:
        self.seed = seed
        self._accelerators = [device for device in devices if device.type != "cpu"]

    def generator(self, *key: Any) -> torch.Generator:
        return torch.Generator().manual_seed(int(digest(self.seed, *key), 16) >> 1)

    def subsample(self, index: torch.Tensor, most: int, *key: Any) -> torch.Tensor:
        """At most `most` entries of `index`, in their order."""
        if len(index) <= most:
            return index
        chosen = torch.randperm(len(index), generator=self.generator(*key), device="cpu")[:most]
        return index[chosen.sort().values.to(index.device)]

    def reseed(self, key: str) -> None:
        """Seed torch's global generators, from which a user's model may draw."""
        self._seed_globally(self.generator(key).initial_seed())

    @contextlib.contextmanager
    def forked(self) -> Iterator[None]:
        """Seeded global generators, with the caller's state put back afterwards."""
        kind = self._accelerators[0].type if self._accelerators else "cuda"
        with torch.random.fork_rng(self._accelerators, device_type=kind):
            self._seed_globally(self.seed)
            yield

    def _seed_globally(self, seed: int) -> None:
        torch.default_generator.manual_seed(seed)
        for device in self._accelerators:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
