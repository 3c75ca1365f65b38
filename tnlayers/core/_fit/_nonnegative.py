"""Non-negative CP and Tucker fits, by hierarchical ALS (Cichocki and Phan, 2009)."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import torch

from tnlayers.core._fit._cp import DenseData, Factors, balanced
from tnlayers.core._fit._cp_starts import Starts, best_of, singular_start
from tnlayers.core._kernels import (
    exact_to,
    eye,
    gaussian,
    khatri_rao,
    mode_product,
    norm,
    tiny,
    unfolding,
    untracked,
)

_CHECK_EVERY = 10
_CORE_STEPS = 20
_WHAT = "a non-negative fit"


def _improved(factor: torch.Tensor, target: torch.Tensor, gram: torch.Tensor) -> torch.Tensor:
    """A step towards `factor @ gram = target`: each column in turn is solved for, and clipped."""
    floor = torch.finfo(factor.dtype).eps ** 2  # A column of zeros would never come back.
    diagonal = gram.diagonal(0, 1, 2).clamp_min(tiny(gram) ** 0.5)[..., None]
    columns, target, gram = factor.mT.contiguous(), target.mT / diagonal, gram / diagonal
    for _, k in itertools.product(range(2), range(len(gram[0]))):
        gap = torch.baddbmm(target[:, k : k + 1], gram[:, k : k + 1], columns, alpha=-1)
        columns[:, k : k + 1].add_(gap).clamp_(min=floor)
    return columns.mT


def _repeated(
    sweep: Callable[[Factors], Factors],
    error: Callable[[Factors], torch.Tensor],
    nodes: Factors,
    max_iter: int,
    tol: float,
) -> Factors:
    """A member stops once a sweep lowers its error by less than the fraction `tol`."""
    checked = nodes[0].new_full((len(nodes[0]),), torch.inf)
    running = torch.ones_like(checked, dtype=torch.bool)
    for done in range(0, max_iter, _CHECK_EVERY):
        updated = nodes
        for _ in range(min(_CHECK_EVERY, max_iter - done)):
            updated = sweep(updated)
        pairs = zip(updated, nodes, strict=True)
        nodes = [torch.where(running.reshape(-1, *[1] * (a.dim() - 1)), a, b) for a, b in pairs]
        latest = error(nodes)
        running, checked = running & (latest < checked * (1 - tol * _CHECK_EVERY)), latest
        if not bool(running.any()):
            break
    return nodes


def _unit_data(data: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    scale = norm(data.detach()).reshape(-1, *[1] * (data.dim() - 1))
    return data.detach() / scale.clamp_min(tiny(data)), scale


def _positive(factor: torch.Tensor) -> torch.Tensor:
    return factor.abs() / factor.norm(dim=1, keepdim=True).clamp_min(tiny(factor) ** 0.5)


def _singular_starts(data: torch.Tensor, ranks: dict[int, int]) -> Factors:
    generator = torch.Generator().manual_seed(0)
    draws = {n: gaussian((data.shape[n + 1], rank), data, generator) for n, rank in ranks.items()}
    return [singular_start(data, n, own.expand(len(data), -1, -1)) for n, own in draws.items()]


def nonnegative_cp(
    data: torch.Tensor, rank: int, max_iter: int, tol: float, start: Factors | None = None
) -> Factors:
    with untracked():
        unit, scale = _unit_data(data)
        against, modes = DenseData(unit), range(data.dim() - 1)

        def sweep(factors: Factors) -> Factors:
            factors = list(factors)
            for n in modes:
                gram = functools.reduce(
                    torch.mul, (f.mT @ f for f in factors[:n] + factors[n + 1 :])
                )
                factors[n] = _improved(factors[n], against(factors, n), gram)
            return balanced(factors)

        def error(factors: Factors) -> torch.Tensor:
            return norm(factors[0] @ khatri_rao(factors[1:]).mT - unit.flatten(2))

        if len(modes) == 1:
            factors = [unit.clamp_min(0)[..., None]]
        else:
            factors = list(
                map(_positive, start or _singular_starts(unit, dict.fromkeys(modes, rank)))
            )
            factors[0] = (
                factors[0] / rank
            )  # Too large a start would have its first columns cleared.
            factors = _repeated(sweep, error, factors, max_iter, tol)
        factors = [own * scale.reshape(-1, 1, 1) ** (1 / len(modes)) for own in factors]
    return [exact_to(0, own, [data], _WHAT) for own in factors]


def _expanded(
    core: torch.Tensor, matrices: dict[int, torch.Tensor], skip: int = -1
) -> torch.Tensor:
    for n, matrix in matrices.items():
        core = core if n == skip else mode_product(core, matrix, n)
    return core


def _better_core(
    core: torch.Tensor, target: torch.Tensor, grams: dict[int, torch.Tensor]
) -> torch.Tensor:
    """Projected gradient steps with momentum. A Gram matrix's largest row sum bounds its norm."""
    bound = torch.stack([gram.sum(2).amax(1) for gram in grams.values()]).prod(0)
    rate, ahead = 1 / bound.clamp_min(tiny(bound)).reshape(-1, *[1] * (core.dim() - 1)), core
    for step in range(_CORE_STEPS):
        moved = (ahead + rate * (target - _expanded(ahead, grams))).clamp_min(0)
        core, ahead = moved, moved + step / (step + 3) * (moved - core)
    return core


def nonnegative_tucker(
    data: torch.Tensor, ranks: dict[int, int], max_iter: int, tol: float, starts: Starts
) -> tuple[torch.Tensor, dict[int, torch.Tensor]]:
    """A core, and a factor for each mode that `ranks` names."""
    ranks = {n: min(rank, data.shape[n + 1]) for n, rank in ranks.items()}
    with untracked():
        unit, scale = _unit_data(data)

        def sweep(nodes: Factors) -> Factors:
            core, factors = nodes[0], dict(zip(ranks, nodes[1:], strict=True))
            grams = {n: own.mT @ own for n, own in factors.items()}
            for n in ranks:
                projected = _expanded(unit, {k: own.mT for k, own in factors.items()}, skip=n)
                rows = unfolding(core, n, batch=True).mT
                target = unfolding(projected, n, batch=True) @ rows
                gram = unfolding(_expanded(core, grams, skip=n), n, batch=True) @ rows
                factor = _improved(factors[n], target, gram)
                sizes = factor.norm(dim=1, keepdim=True).clamp_min(tiny(factor) ** 0.5)
                factors[n] = factor / sizes
                grams[n] = factors[n].mT @ factors[n]
                core = mode_product(core, eye(ranks[n], core) * sizes, n)
            core = _better_core(core, mode_product(projected, factors[n].mT, n), grams)
            return [core, *factors.values()]

        def error(nodes: Factors) -> torch.Tensor:
            return norm(_expanded(nodes[0], dict(zip(ranks, nodes[1:], strict=True))) - unit)

        def fitted(start: Factors | None) -> Factors:
            own = (
                _singular_starts(unit, ranks)
                if start is None
                else [start[n][..., :r] for n, r in ranks.items()]
            )
            factors = dict(zip(ranks, map(_positive, own), strict=True))
            target = _expanded(unit, {n: own.mT for n, own in factors.items()})
            grams = {n: own.mT @ own for n, own in factors.items()}
            core = _better_core(torch.zeros_like(target), target, grams)
            return _repeated(sweep, error, [core, *factors.values()], max_iter, tol)

        core, *factors = best_of(list(map(fitted, starts.each(unit, max(ranks.values())))), error)
    return exact_to(0, core * scale, [data], _WHAT), dict(zip(ranks, factors, strict=True))
