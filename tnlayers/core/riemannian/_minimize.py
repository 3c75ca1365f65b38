"""Riemannian conjugate gradients (after Steinlechner, 2016)."""

from __future__ import annotations

import warnings
from typing import Any

import torch

from tnlayers.core._kernels import _checks, tiny
from tnlayers.core._matrix import TTMatrix
from tnlayers.core._tensor import Tensor
from tnlayers.core.riemannian._frame import Cores, Frame, inner, times
from tnlayers.core.riemannian._operations import Objective, differentiate, value_of

_BACKTRACKS = 25


def _either(flags: torch.Tensor, a: Cores, b: Cores) -> Cores:
    return [torch.where(flags[:, None, None, None], x, y) for x, y in zip(a, b, strict=True)]


def _search(
    f: Objective,
    frame: Frame,
    direction: Cores,
    value: torch.Tensor,
    slope: torch.Tensor,
    guess: torch.Tensor,
    running: torch.Tensor,
) -> tuple[Cores, torch.Tensor, torch.Tensor]:
    """The next point, the step to it, and which members found a lower value."""
    # One value on the tangent line gives a parabola, which is exact for least squares.
    probe = value_of(f, frame, frame.chain(times(direction, guess), plus_point=True))
    bend = probe - value - slope * guess
    step = torch.where(bend > 0, -slope * guess.square() / (2 * bend), 4 * guess)
    step = torch.where(probe.isfinite(), step, guess / 10).nan_to_num(0, 0, 0)
    best, waiting = frame.cores, running
    for _ in range(_BACKTRACKS):
        cores = frame.retract(times(direction, step * waiting))
        lower = waiting & (value_of(f, frame, cores) < value + 1e-4 * step * slope)
        best, waiting = _either(lower, cores, best), waiting & ~lower
        if not bool(waiting.any()):
            break
        step = torch.where(waiting, step / 3, step)
    return best, step, running & ~waiting


def _descend(
    f: Objective, frame: Frame, max_iter: int, tol: float
) -> tuple[Frame, torch.Tensor, list[torch.Tensor]]:
    """Gives the last point, which members were still moving, and the values on the way."""
    value, gradient = differentiate(f, frame, keeps_graph=False)
    energy = inner(gradient, gradient).real
    if not bool((value.isfinite() & energy.isfinite()).all()):
        raise ValueError("f or its gradient is not finite at the start")
    history, direction = [value], [-delta for delta in gradient]
    running, is_steepest = energy > 0, torch.ones_like(energy, dtype=torch.bool)
    step = (
        0.1 * (inner(frame.left[-1:], frame.left[-1:]).real / energy.clamp_min(tiny(energy))).sqrt()
    )
    for _ in range(max_iter):
        slope = inner(gradient, direction).real
        cores, taken, moved = _search(f, frame, direction, value, slope, step, running)
        length = taken * inner(direction, direction).real.sqrt()
        step, new = torch.where(moved, taken, step), Frame(cores, frame.like)
        old, carried = (new.project(frame.chain(deltas)) for deltas in (gradient, direction))
        frame, (value, gradient) = new, differentiate(f, new, keeps_graph=False)
        history.append(value)

        # A member is done when even the steepest direction no longer moves it.
        is_stuck = ~moved | (length <= tol * inner(frame.left[-1:], frame.left[-1:]).real.sqrt())
        last, energy = energy, inner(gradient, gradient).real
        running = running & ~(is_stuck & is_steepest) & (energy > 0) & energy.isfinite()
        if not bool(running.any()):
            break
        share = ((energy - inner(gradient, old).real) / last).nan_to_num(0, 0, 0)  # Polak–Ribière
        is_steepest = is_stuck | (share <= 0) | (share * inner(gradient, carried).real >= energy)
        carried = times(carried, torch.where(is_steepest, 0, share))
        direction = [(a - b).nan_to_num(0, 0, 0) for a, b in zip(carried, gradient, strict=True)]
    return frame, running, history


@torch.no_grad()
def minimize(
    f: Objective,
    x0: Tensor | TTMatrix,
    *,
    max_iter: int = 500,
    tol: float | None = None,
    return_info: bool = False,
) -> Any:
    """A local minimiser of `f` among the TT tensors, or TT matrices, with the ranks of `x0`.

    >>> from tnlayers.core import dist, rand
    >>> goal, start = (rand(5, 6, 7, ranks_tt=2, dtype=torch.float64) for _ in range(2))
    >>> float(dist(minimize(lambda x: dist(x, goal) ** 2, start), goal)) < 1e-6
    True

    Args:
        f: as for `grad`. Each member of a batch takes its own steps, and stops by itself.
        max_iter: the most steps. A warning says if they run out.
        tol: stop when a step changes the point by less than this fraction of its norm. By default
            1e-10, or 1e-6 in single precision.
        return_info: also return a dict with "values", those of `f` after each step, and
            "converged".
    """
    frame = Frame.at(x0)
    _checks.count(max_iter, "max_iter")
    if _checks.tolerance(tol, "tol") is None:
        tol = 1e-10 if frame.cores[0].real.dtype == torch.float64 else 1e-6
    assert tol is not None
    frame, running, history = _descend(f, frame, max_iter, tol)
    converged = not bool(running.any())
    result = frame.wrap([core.contiguous().clone() for core in frame.cores])
    if return_info:
        values = torch.stack(history, 1)
        return result, {"values": values if x0.batch else values[0], "converged": converged}
    if not converged:
        warnings.warn(
            f"minimize was still moving after max_iter={max_iter} steps; raise it, or loosen tol",
            stacklevel=3,
        )
    return result
