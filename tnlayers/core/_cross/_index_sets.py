"""The index sets of a TT cross (Oseledets and Tyrtyshnikov, 2010), and their sweeps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch

from tnlayers.core._cross._sampler import Sampler, Side
from tnlayers.core._fit import square_maxvol
from tnlayers.core._kernels import _lapack, leading_subspace, mirrored, norm

# A cross needs good rows, not the best: further swaps cost more than they gain.
_TOLERANCE = 1.5
_SWAPS = 6

Places = list[torch.Tensor]


def _sides(sampler: Sampler, places: Places) -> list[Side]:
    sides = [sampler.start()]
    for n, chosen in enumerate(places):
        sides.append(sampler.extended(sides[-1], n, chosen))
    return sides


class IndexSets:
    """Nested index sets from either end. A sweep reads the far ones and chooses the near ones anew.

    A set is kept as places (B, r) among the previous set's tuples × the next mode's indices.
    """

    def __init__(self, sampler: Sampler, generator: torch.Generator, library: Any = None) -> None:
        self.near, self.far = sampler, sampler.flipped()
        self.generator, self.library = generator, library
        empty = torch.zeros(len(sampler.members), 0, dtype=torch.long, device=sampler.like.device)
        self.near_places: Places = []
        self.far_places: Places = [empty] * (len(sampler.sizes) - 1)
        self._near_sides: list[Side] = []
        self._far_sides: list[Side] = []

    def grow(self, ranks: Sequence[int], wanted: torch.Tensor | None = None) -> None:
        """Fill the far sets up to `ranks`, in the modes' own order.

        They take the tuples of the points `wanted` (B, K, N) first, and then random ones.
        """
        before = 1
        if wanted is None:
            wanted = self.far.start().indices.new_zeros(len(self.far.members), 0, len(ranks) + 1)
        wanted = wanted.flip(2) if self.far.reverse else wanted
        # Each point's tuple in the previous set, and its claim; one that fell out has none.
        parents = wanted.new_zeros(wanted.shape[:2])
        claims = (
            torch.arange(wanted.shape[1] + 1, 1, -1, device=wanted.device)
            .float()
            .expand_as(parents)
        )
        for n, rank in enumerate(ranks[::-1] if self.far.reverse else ranks):
            places, own = self.far_places[n], parents * self.far.sizes[n] + wanted[..., n]
            if rank > places.shape[1]:
                draw = torch.rand(
                    before * self.far.sizes[n],
                    generator=self.generator,
                    device="cpu",
                    dtype=torch.float64,
                )
                scores = (
                    draw.to(places.device, torch.float32)
                    .expand(len(places), -1)
                    .scatter_reduce(1, own, claims, "amax")
                    .scatter(1, places, -1.0)
                )
                self.far_places[n] = torch.cat(
                    [places, scores.topk(rank - places.shape[1]).indices], 1
                )
                self._far_sides = []
            is_there, parents = (own[..., None] == self.far_places[n][:, None]).max(2)
            before, claims = self.far_places[n].shape[1], claims * is_there

    def sweep(
        self, transform: Callable[[torch.Tensor, Side, Side], torch.Tensor] | None = None
    ) -> list[torch.Tensor]:
        """Choose the near sets, and return the TT cores that interpolate on them."""
        far = self._far_sides or _sides(self.far, self.far_places)
        self.near_places, self._near_sides, cores = [], [self.near.start()], []
        for n, size in enumerate(self.near.sizes):
            side = self._near_sides[-1]
            matrix = self.near.fibres(side, n, far[-1 - n])
            matrix = matrix if transform is None else transform(matrix, side, far[-1 - n])
            if n < len(far) - 1:
                chosen, matrix = square_maxvol(matrix, _TOLERANCE, _SWAPS, self.library)
                self.near_places.append(chosen)
                self._near_sides.append(self.near.extended(side, n, chosen))
            cores.append(matrix.unflatten(1, (-1, size)))
        return mirrored(cores) if self.near.reverse else cores

    def turn(self) -> None:
        self.near, self.far = self.far, self.near
        self.far_places, self._far_sides = self.near_places, self._near_sides

    def keep(self, places: list[int]) -> None:
        """Go on with only these members of the batch."""
        self.near, self.far = self.near.only(places), self.far.only(places)
        self.far_places, self._far_sides = [chosen[places] for chosen in self.far_places], []

    def state(self, places: list[int]) -> dict[str, Any]:
        """What `replay` needs for these members."""
        return {
            "members": [self.near.members[k] for k in places],
            "reverse": self.near.reverse,
            "near": [chosen[places] for chosen in self.near_places],
            "far": [chosen[places] for chosen in self.far_places],
        }


def _ends(sampler: Sampler, state: dict[str, Any]) -> tuple[Sampler, list[Side], list[Side]]:
    sampler = sampler.only(state["members"])
    near, far = (sampler.flipped(), sampler) if state["reverse"] else (sampler, sampler.flipped())
    return near, _sides(near, state["near"]), _sides(far, state["far"])


def index_sets(
    sampler: Sampler, state: dict[str, Any]
) -> tuple[list[torch.Tensor], list[torch.Tensor]]:
    """For each mode, the tuples (B, r, k) to its left and those to its right."""
    _, near, far = _ends(sampler, state)
    left, right = (far, near) if state["reverse"] else (near, far)
    return [side.indices for side in left], [side.indices.flip(2) for side in reversed(right)]


def replay(sampler: Sampler, state: dict[str, Any]) -> list[torch.Tensor]:
    """The cores on the index sets of an earlier sweep, with gradients."""
    sampler, near, far = _ends(sampler, state)
    cores = []
    for n, size in enumerate(sampler.sizes):
        matrix = sampler.fibres(near[n], n, far[-1 - n])
        if n < len(far) - 1:
            # The sets may be larger than the rank. Directions of noise would ruin the gradient.
            basis = leading_subspace(
                matrix, None, norm(matrix) * torch.finfo(matrix.dtype).eps ** 0.75, "svd"
            )
            chosen = basis.take_along_dim(state["near"][n][..., None], 1)
            matrix = basis @ _lapack.pinv(chosen)
        cores.append(matrix.unflatten(1, (-1, size)))
    return mirrored(cores) if sampler.reverse else cores
