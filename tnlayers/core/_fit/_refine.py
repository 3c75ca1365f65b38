"""Descent on a format's factors under a full weighted norm, where no closed form exists."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence

import torch

from tnlayers.core._fit._cp import RIDGE, balanced, ridged
from tnlayers.core._fit._weights import Metric, ModeWeight
from tnlayers.core._kernels import cholesky, khatri_rao, tiny

Factors = list[torch.Tensor]
Preconditioner = Callable[[Factors], Factors]

_MEMORY = 8
_RENEW_EVERY = 12
_RESCALE_EVERY = 3


def _flat(factors: Sequence[torch.Tensor]) -> torch.Tensor:
    return torch.cat([f.flatten() for f in factors])


def refine(
    factors: Factors,
    build: Callable[[Factors], torch.Tensor],
    target: torch.Tensor,
    metric: Metric,
    steps: int,
    penalty: Callable[[Factors], torch.Tensor] | None = None,
    preconditioner: Callable[[Factors], Preconditioner] | None = None,
) -> Factors:
    """Lower `metric.normsq(build(factors) − target) + penalty(factors)` by L-BFGS.

    The loss never rises. Unlike `torch.optim.LBFGS`, this takes a preconditioner, and accepts or
    rejects a step without reading the loss back to the host.
    """
    if not steps:
        return factors

    def split(vector: torch.Tensor) -> Factors:
        pieces = vector.split([f.numel() for f in factors])
        return [piece.view(f.shape) for piece, f in zip(pieces, factors, strict=True)]

    def evaluate(vector: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        with torch.enable_grad():
            vector = vector.detach().requires_grad_()
            rebuilt = build(split(vector))
            extra = vector.new_zeros(()) if penalty is None else penalty(split(vector))
            residual = rebuilt.detach() - target
            pull = metric.apply(residual)
            (gradient,) = torch.autograd.grad((rebuilt * pull).sum() + extra / 2, vector)
        return ((residual * pull).sum() + extra.detach()) / 2, gradient

    point = _flat(factors).detach()
    loss, gradient = evaluate(point)
    history: deque[tuple[torch.Tensor, torch.Tensor, torch.Tensor]] = deque(maxlen=_MEMORY)
    length = point.new_ones(())
    scaled: Preconditioner = list
    for step in range(steps):
        if preconditioner is not None and step % _RENEW_EVERY == 0:
            scaled = preconditioner(split(point))
        if step == 0:
            slope = gradient @ _flat(scaled(split(gradient)))
            scale = (0.1 * loss / slope).nan_to_num(0, 0, 0)
        direction, shares = gradient.clone(), []
        for move, change, inverse in reversed(history):
            shares.append(inverse * (move @ direction))
            direction.addcmul_(change, shares[-1], value=-1)
        direction = scale * _flat(scaled(split(direction)))
        for (move, change, inverse), share in zip(history, reversed(shares), strict=True):
            direction.addcmul_(move, share - inverse * (change @ direction))

        move = (-length * direction).nan_to_num(0, 0, 0)
        new_loss, new_gradient = evaluate(point + move)
        change = (new_gradient - gradient).nan_to_num(0, 0, 0)
        better, curvature = new_loss < loss, move @ change
        usable = better & (curvature > tiny(point))
        history.append((move * usable, change * usable, torch.where(usable, 1 / curvature, 0)))
        if preconditioner is None or step % _RESCALE_EVERY == 0:
            new_scale = curvature / (change @ _flat(scaled(split(change))))
            scale = torch.where(usable & new_scale.isfinite(), new_scale, scale)
        point = torch.where(better, point + move, point)
        gradient = torch.where(better, new_gradient, gradient)
        loss = torch.where(better, new_loss, loss)
        length = torch.where(better, 1.0, length / 4)
    return split(point)


def cp_matrix(factors: Factors) -> torch.Tensor:
    """The first unfolding of a CP tensor."""
    return factors[0] @ khatri_rao(factors[1:]).mT


def refine_cp(
    factors: Factors,
    target: torch.Tensor,
    metric: Metric,
    weights: Sequence[ModeWeight],
    steps: int,
) -> Factors:
    """Refine a CP fit of `target`, its first unfolding. `weights` approximate `metric` by mode."""
    if not steps:
        return factors
    error = metric.normsq(target - cp_matrix(factors))
    ridge = RIDGE * error / metric.normsq(target).clamp_min(tiny(target))

    def penalty(current: Factors) -> torch.Tensor:
        energies = [(w.apply(f) * f).sum(-2) for w, f in zip(weights, current, strict=True)]
        return ridge * torch.stack(energies).prod(0).sum()

    solvers = [weight.inverse() for weight in weights]

    def preconditioner(current: Factors) -> Preconditioner:
        # The normal equations of ALS: the Hessian's diagonal blocks under the per-mode weights.
        grams = [f.mT @ w.apply(f) for w, f in zip(weights, current, strict=True)]
        inverses = []
        for n in range(len(grams)):
            others = torch.stack(grams[:n] + grams[n + 1 :]).prod(0)
            damped = ridged(others, others.new_tensor(0.02))
            inverses.append(torch.cholesky_inverse(cholesky(damped)))
        return lambda gradients: [
            w.apply(g) @ inverse for w, g, inverse in zip(solvers, gradients, inverses, strict=True)
        ]

    return balanced(refine(factors, cp_matrix, target, metric, steps, penalty, preconditioner))
