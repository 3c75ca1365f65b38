"""Random numbers by key, so that a step's result does not depend on which steps ran before it."""

from __future__ import annotations

import contextlib
import random
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from tnlayers.compress._executor._cache import digest
from tnlayers.compress._executor._globals import globals_kept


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

    def weighted_sample(
        self, weights: torch.Tensor, most: int, *key: Any
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The places of at most `most` positive weights, in order; and the weight each stands for.

        This is priority sampling (Duffield, Lund and Thorup, 2007): a heavy entry is always drawn.
        """
        index = weights.nonzero()[:, 0]
        weights = weights[index]
        if len(index) <= most:
            return index, weights
        draws = torch.rand(len(index), generator=self.generator(*key), device="cpu")
        priorities, chosen = (weights / (1 - draws)).topk(most + 1)
        chosen = chosen[:-1].sort().values
        stood_for = weights[chosen].clamp_min(priorities[-1])
        return index[chosen], stood_for * (weights.sum() / stood_for.sum())

    def reseed(self, key: str) -> None:
        """Seed the global generators, from which a user's model may draw."""
        seed = self.generator(key).initial_seed()
        self._seed_torch(seed)
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002

    @contextlib.contextmanager
    def forked(self) -> Iterator[None]:
        """Seeded generators of torch, with all global state put back afterwards."""
        with globals_kept(self._accelerators):
            self.restart()
            yield

    def restart(self) -> None:
        """Put torch's generators where they stand at the start of a run."""
        self._seed_torch(self.seed)

    def _seed_torch(self, seed: int) -> None:
        torch.default_generator.manual_seed(seed)
        for device in self._accelerators:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
