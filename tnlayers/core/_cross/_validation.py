"""The points on which a cross is judged, and from which it learns where it is wrong.

Random points of many modes all lie near the middle of the grid. So probes go with them: towards
the corners, and to where the operands are largest.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from typing import Any

import torch
from torch.autograd.forward_ad import unpack_dual

from tnlayers.core._cross._sampler import NotFiniteError, Sampler
from tnlayers.core._kernels import gaussian, largest_entries, norm, tiny, untracked, values_at

_PROBE_WEIGHT = 0.03  # Probes stand for few entries, so only a gross error on them counts.
_PROBE_SHARE = 0.25
_OF_OPERANDS = 8
_WANTED = 4
_MORE_IF_BLIND = 50
_RARE, _WALKS = 0.05, 6


def random_points(sampler: Sampler, count: int, generator: torch.Generator) -> torch.Tensor:
    """`count` random indices (P, N), or all of them if there are no more than that."""
    sizes, device = sampler.sizes, sampler.like.device
    if math.prod(sizes) <= count:
        return torch.stack(
            torch.unravel_index(torch.arange(math.prod(sizes), device=device), sizes), 1
        )
    draws = [torch.randint(size, (count,), generator=generator, device="cpu") for size in sizes]
    return torch.stack(draws, 1).to(device)


def _towards_corners(sampler: Sampler, count: int, generator: torch.Generator) -> torch.Tensor:
    """Points whose coordinates lie close together; in half of them, some modes are reversed."""
    modes = len(sampler.sizes)
    centres, widths = torch.rand(2, count, 1, generator=generator, device="cpu")
    noise, coins = torch.rand(2, count, modes, generator=generator, device="cpu")
    places = (1.2 * centres - 0.1 + 0.6 * widths * (noise - 0.5)).clamp(0, 1)
    places[::2] = torch.where(coins < 0.5, places, 1 - places)[::2]
    last = torch.tensor(sampler.sizes, device="cpu") - 1
    return (places * last).round().long().to(sampler.like.device)


def _neighbours(
    sampler: Sampler, points: torch.Tensor, count: int, generator: torch.Generator
) -> torch.Tensor:
    """Some of `points`, each moved along about two modes."""
    sizes = torch.tensor(sampler.sizes, device="cpu")
    chosen = points.cpu()[torch.randint(len(points), (count,), generator=generator, device="cpu")]
    coins = torch.rand(chosen.shape, generator=generator, device="cpu")
    steps = torch.randn(chosen.shape, generator=generator, device="cpu") * (0.15 * sizes + 0.5)
    moved = chosen + (steps * (coins < 2 / len(sizes))).round().long()
    return moved.clamp_min(0).minimum(sizes - 1).to(points.device)


def _is_constant(values: torch.Tensor) -> bool:
    return bool((values == values[:, :1]).all(1).any())


def _leaves(result: torch.Tensor) -> list[torch.Tensor]:
    """The parameters that the user's function has closed over."""
    seen, waiting = set(), [result.grad_fn]
    while waiting:
        if (step := waiting.pop()) is not None and step not in seen:
            seen.add(step)
            waiting += [following for following, _ in step.next_functions]
    return [step.variable for step in seen if hasattr(step, "variable")]


class Validation:
    def __init__(self, sampler: Sampler, count: int, generator: torch.Generator) -> None:
        self.points = random_points(sampler, count, generator)
        self.truth = sampler.at(self.points)
        self._weights = self.truth.real.new_ones(len(self.points))
        self.is_blind = False  # It saw no variation, though the arguments vary.
        if math.prod(sampler.sizes) <= count:
            return
        # The probes have a generator of their own, so that they change no other choice.
        generator = torch.Generator().manual_seed(generator.initial_seed() ^ 1)
        self._add(sampler, _towards_corners(sampler, math.ceil(_PROBE_SHARE * count), generator))
        for chain in sampler.chains:
            with untracked():
                peaks = largest_entries(chain, max(_OF_OPERANDS // len(chain[0]), 1), _OF_OPERANDS)
            self._add(sampler, peaks.flatten(0, 1))
        if _is_constant(self.truth):
            self._add(sampler, random_points(sampler, _MORE_IF_BLIND * count, generator))
            arguments = (values_at(chain, self.points[:count]) for chain in sampler.chains)
            varies = bool(sampler.axes) or not all(map(_is_constant, arguments))
            self.is_blind = varies and _is_constant(self.truth)
        for _ in range(_WALKS):
            rare = self._rare()
            if len(rare):
                self._add(sampler, _neighbours(sampler, rare, count, generator))

    def _rare(self) -> torch.Tensor:
        """For a function that has one value nearly everywhere: the points where it has another."""
        truth = self.truth.detach()
        differs = truth != truth[:, :1]
        is_flat = differs[:, self._weights == 1].float().mean(1, keepdim=True) < _RARE
        return self.points[(differs & is_flat).any(0)].unique(dim=0)

    def _add(self, sampler: Sampler, points: torch.Tensor) -> None:
        # A function that is singular in a corner can still be approximated elsewhere.
        with contextlib.suppress(NotFiniteError):
            self.truth = torch.cat([self.truth, sampler.at(points)], 1)
            self.points = torch.cat([self.points, points])
            self._weights = torch.cat(
                [self._weights, self._weights.new_full((len(points),), _PROBE_WEIGHT)]
            )

    def _worst(self, gaps: torch.Tensor, count: int) -> torch.Tensor:
        return self.points[gaps.abs().nan_to_num(0).topk(min(count, gaps.shape[1])).indices]

    def peaks(self) -> torch.Tensor:
        """For each member, the point (B, 1, N) whose value stands out most."""
        truth = self.truth.detach()
        return self._worst(truth - truth.mean(1, keepdim=True), 1)

    def gradient_error(self, cores: list[torch.Tensor], sampler: Sampler) -> float:
        """The relative error of a result's derivatives on these points, in a random direction."""
        pair = [own * self._weights for own in (values_at(cores, self.points), self.truth)]
        if pair[1].requires_grad and pair[0].requires_grad:
            inputs = [*sampler.axes, *itertools.chain(*sampler.chains)]
            inputs = [own for own in inputs if own.requires_grad] or _leaves(self.truth)
            pull = gaussian(pair[0].shape, pair[0], torch.Generator().manual_seed(0))
            options: Any = {"retain_graph": True, "materialize_grads": True}
            found = (torch.autograd.grad(own, inputs, pull, **options) for own in pair)
            pair = [torch.cat([part.flatten() for part in own]) for own in found]
        elif not torch._C._are_functorch_transforms_active():
            pair = [unpack_dual(own).tangent for own in pair]
        if any(own is None for own in pair):
            return 0.0
        with untracked():
            return float(((pair[0] - pair[1]).norm() / pair[1].norm()).nan_to_num(0, 0))

    def errors(
        self, cores: list[torch.Tensor], members: list[int]
    ) -> tuple[list[float], torch.Tensor]:
        """The relative error of each of these members, and its worst points (B, K, N)."""
        truth = self.truth.detach()[members]
        gaps = (values_at(cores, self.points) - truth) * self._weights
        errors = norm(gaps) / norm(truth * self._weights).clamp_min(tiny(truth))
        return errors.nan_to_num(math.inf, math.inf).tolist(), self._worst(gaps, _WANTED)
