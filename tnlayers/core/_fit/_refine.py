"""Descent on a format's factors under a full weighted norm, where no closed form exists."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence

import torch

from tnlayers.core._fit._cp import RIDGE, balanced, ridged
from tnlayers.core._fit._weights import Metric, ModeWeight
from tnlayers.core._kernels import (
    _lapack,
    cholesky,
    cholesky_ex,
    gaussian,
    khatri_rao,
    product,
    rough_product,
    rounds,
    tiny,
)

Factors = list[torch.Tensor]
Preconditioner = Callable[[Factors], Factors]

_MEMORY = 8
_RENEW_EVERY = 12
_RESCALE_EVERY = 3
_WIDE, _STRONG, _MANY_USES = 2048, 64, 12


def _flat(factors: Sequence[torch.Tensor]) -> torch.Tensor:
    return torch.cat([f.flatten() for f in factors])


def refine(
    factors: Factors,
    build: Callable[[Factors], torch.Tensor],
    target: torch.Tensor,
    metric: Metric,
    steps: int,
) -> Factors:
    """Lower `metric.normsq(build(factors) − target)`."""

    def objective(current: Factors) -> tuple[torch.Tensor, Factors]:
        with torch.enable_grad():
            current = [factor.detach().requires_grad_() for factor in current]
            rebuilt = build(current)
        residual = rebuilt.detach() - target
        pull = metric.apply(residual)
        gradients = torch.autograd.grad(rebuilt, current, pull, materialize_grads=True)
        return (residual * pull).sum() / 2, list(gradients)

    return _descend(factors, objective, steps)


def _descend(
    factors: Factors,
    objective: Callable[[Factors], tuple[torch.Tensor, Factors]],
    steps: int,
    preconditioner: Callable[[Factors], Preconditioner] | None = None,
) -> Factors:
    """L-BFGS on an objective that gives a loss and its gradients.

    The loss never rises. Unlike `torch.optim.LBFGS`, this takes a preconditioner, and accepts or
    rejects a step without reading the loss back to the host.
    """
    if not steps:
        return factors

    def split(vector: torch.Tensor) -> Factors:
        pieces = vector.split([f.numel() for f in factors])
        return [piece.view(f.shape) for piece, f in zip(pieces, factors, strict=True)]

    def evaluate(vector: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        loss, gradients = objective(split(vector))
        return loss, _flat(gradients)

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
    return product(factors[0], khatri_rao(factors[1:]).mT)


def _rough_weighing(weight: ModeWeight, uses: int) -> Callable[[torch.Tensor], torch.Tensor]:
    """`E ↦ E A`, in bfloat16 where that is faster and leaves the norm much the same.

    Rounding `A` whole would bury its weak directions. So its strong ones are kept apart, and exact.
    """
    moment = weight.values
    is_dear = moment is not None and weight.is_full and len(moment[0]) >= _WIDE
    if moment is not None and is_dear and uses >= _MANY_USES and rounds(moment, moment):
        basis = gaussian(
            (len(moment), len(moment[0]), _STRONG), moment, torch.Generator().manual_seed(0)
        )
        for _ in range(2):
            basis = _lapack.qr(product(moment, basis)).Q
        image = product(moment, basis)
        strong = _lapack.solve_triangular(cholesky(basis.mT @ image), image.mT, upper=False)
        rest = product(strong.mT, strong).neg_().add_(moment)
        rounded = rest.bfloat16()
        # If this is positive, the rounding takes less than a quarter of any direction's weight.
        _, failed = cholesky_ex(rest.sub_(rounded).mul_(-4).add_(moment))
        if not bool(failed.any()):
            return lambda rows: rough_product(rows, rounded).add_(
                product(product(rows, strong.mT), strong)
            )
    return lambda rows: weight.apply(rows.mT).mT


def refine_cp(
    factors: Factors,
    target: torch.Tensor,
    metric: Metric,
    weights: Sequence[ModeWeight],
    steps: int,
) -> Factors:
    """Refine a three-mode CP fit of `target`, its first unfolding.

    `weights` approximate `metric` by mode."""
    if not steps:
        return factors
    weigh_columns = _rough_weighing(metric.columns, steps)
    error, whole = (
        (weigh_columns(metric.rows.apply(own)) * own).sum()
        for own in (target - cp_matrix(factors), target)
    )
    ridge = RIDGE * error / whole.clamp_min(tiny(target))

    def objective(current: Factors) -> tuple[torch.Tensor, Factors]:
        # Only the residual needs full precision. All that follows is in proportion to it.
        outputs, inputs, taps = current
        columns = khatri_rao([inputs, taps])
        residual = product(outputs, columns.mT).sub_(target)
        pull = weigh_columns(metric.rows.apply(residual))
        # (B, inputs, taps, r)
        back = rough_product(pull.mT, outputs).unflatten(1, (inputs.shape[1], -1))
        gradients = [
            rough_product(pull, columns),
            (back * taps[:, None]).sum(2),
            back.mul_(inputs[:, :, None]).sum(1),
        ]
        # The penalty is `ridge` times each component's own energy.
        weighted = [w.apply(f) for w, f in zip(weights, current, strict=True)]
        energies = [(w * f).sum(1, keepdim=True) for w, f in zip(weighted, current, strict=True)]
        for n, gradient in enumerate(gradients):
            gradient.addcmul_(weighted[n], ridge * energies[n - 1] * energies[n - 2])
        penalty = ridge * (energies[0] * energies[1] * energies[2]).sum()
        return (residual.mul_(pull).sum() + penalty) / 2, gradients

    solvers = [weight.inverse() for weight in weights]

    def preconditioner(current: Factors) -> Preconditioner:
        # The normal equations of ALS: the Hessian's diagonal blocks under the per-mode weights.
        grams = [product(f.mT, w.apply(f)) for w, f in zip(weights, current, strict=True)]
        inverses = []
        for n in range(len(grams)):
            others = torch.stack(grams[:n] + grams[n + 1 :]).prod(0)
            damped = ridged(others, others.new_tensor(0.02))
            inverses.append(_lapack.cholesky_inverse(cholesky(damped)))
        return lambda gradients: [
            product(w.apply(g), inverse)
            for w, g, inverse in zip(solvers, gradients, inverses, strict=True)
        ]

    return balanced(_descend(factors, objective, steps, preconditioner))
