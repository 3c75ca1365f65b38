"""Step 2: gather the second moments of each layer's inputs, and of the gradients at its output."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from tnlayers.compress._discover import Unit
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._modules import call_dense, intercepted
from tnlayers.compress._moments import Moment, damped
from tnlayers.compress._run import Run
from tnlayers.core._linalg import mean_diagonal, tiny
from tnlayers.core.fit._weights import Metric, ModeWeight

# Fractions of the mean diagonal, chosen by the divergence on held-out calibration.
_LEAST_DAMPING = 1e-3
_GRADIENT_DAMPING = 0.3
_OBSERVED = 0.4  # of the batches


def rows_wanted(unit: Unit) -> int:
    return max(12 * unit.rows.features, 16384)


def input_weight(moment: torch.Tensor, rows: int) -> ModeWeight:
    # Fewer samples than features leave directions unseen, and a fit would discard them for free.
    return damped(moment, _LEAST_DAMPING + 0.75 * moment.shape[-1] / rows)


@dataclass
class Statistics:
    """What is known of one unit. `metric.normsq(W − Ŵ)` estimates the damage to the output."""

    metric: Metric
    mean: torch.Tensor | None = None  # of the input rows, where a bias can absorb it
    live: dict[int, torch.Tensor] = field(default_factory=dict)  # by batch, the rows that matter

    def shed(self, keep_inputs: bool) -> None:
        """Free the Cholesky factors, and the inputs' moment if the fit will gather its own."""
        columns = self.metric.columns.values if keep_inputs else None
        self.metric = Metric(ModeWeight(self.metric.rows.values), ModeWeight(columns))


class _Tap(torch.autograd.Function):
    """Passes a layer's output on, and hands its gradient to a callback."""

    @staticmethod
    def forward(ctx: Any, y: torch.Tensor, anchor: torch.Tensor, receive: Any) -> torch.Tensor:
        ctx.receive = receive
        return y.clone()

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[Any, ...]:
        ctx.receive(gradient)
        del ctx.receive
        return gradient, None, None


class _Observer:
    def __init__(self, run: Run, unit: Unit, batches: int) -> None:
        self.run, self.unit, self.rows = run, unit, unit.rows
        self.quota = math.ceil(rows_wanted(unit) / batches)
        self.inputs, self.gradients = Moment(), Moment()
        self.sum: Any = 0.0  # of the input rows; for an embedding, how often each id came
        self.mass = 0
        self.live: dict[int, torch.Tensor] = {}

    def add(self, batch: int, x: torch.Tensor, gradient: torch.Tensor | None, count: int) -> None:
        """Take a sample of the `count` rows of one call."""
        index = torch.arange(count, device=x.device)
        if gradient is not None:
            gradient = self.rows.outputs(gradient)
            # No gradient reaches a padding token, whatever the model's way of masking it.
            live = (gradient != 0).any(1)
            self.live[batch] = live
            index = index[live]
        if not len(index):
            return
        chosen = self.run.sample(index, len(index) if self.rows.is_lookup else self.quota)
        share = len(index) / len(chosen)
        self.mass += len(index)
        if gradient is not None:
            self.gradients.add(self.rows.by_group(self.run.place(gradient[chosen])) * share**0.5)
        rows = self.run.place(self.rows.inputs(x, chosen))
        if self.rows.is_lookup:
            self.sum = self.sum + torch.bincount(rows, minlength=self.rows.features)
        else:
            self.sum = self.sum + share * rows.sum(1)
            self.inputs.add(rows.mul_(share**0.5))

    def columns(self, like: torch.Tensor) -> tuple[ModeWeight, torch.Tensor | None]:
        if not self.mass:
            return ModeWeight(), None
        if self.rows.is_lookup:
            # Calibration sees a small part of a vocabulary, so half the weight is spread evenly.
            return ModeWeight(
                (self.sum.to(like)[None] / self.sum.sum() + 1 / len(self.sum)) / 2
            ), None
        moment, mean = self.inputs.total() / self.mass, None
        require_finite(moment, self.unit)
        if self.unit.dense.bias is not None:
            mean = self.sum / self.mass
            moment = centred(moment, mean)
        return input_weight(moment, self.inputs.count), mean


def centred(moment: torch.Tensor, mean: torch.Tensor) -> torch.Tensor:
    # A trace of the mean stays, so that rounding cannot leave the result indefinite.
    return moment - 0.999 * mean[:, :, None] * mean[:, None, :]


def require_finite(moment: torch.Tensor, unit: Unit) -> None:
    if not bool(moment.isfinite().all()):
        raise CompressionError(
            f"the calibration drives the input of {unit.name!r} to NaN or infinity; check the "
            "inputs' scale, or run the model in a wider dtype"
        )


def _pass(run: Run, observers: dict[Unit, _Observer], batches: list[int], backward: bool) -> int:
    """Feed the observers, with gradients or without. Returns the number of output rows."""
    assert run.outputs is not None
    anchor = torch.zeros((), device=run.call.device, requires_grad=True)
    output_rows = 0

    def watch(unit: Unit, batch: int, x: torch.Tensor) -> torch.Tensor:
        y = call_dense(unit.module, x)
        count = unit.rows.count(y.shape)
        if not backward:
            observers[unit].add(batch, x, None, count)
            return y
        # The model may overwrite `x` before the gradient comes back.
        receive: Callable[..., None] = functools.partial(
            observers[unit].add, batch, x.detach().clone(), count=count
        )
        return _Tap.apply(y, anchor, receive)

    for k in run.progress.track(batches, "Observing layers"):
        batch = run.calibration.fit[k]
        handlers = {unit.module: functools.partial(watch, unit, k) for unit in observers}
        with torch.set_grad_enabled(backward), intercepted(handlers):
            matrices = run.outputs.rows(run.call(batch), batch)
        output_rows += sum(map(len, matrices))
        matrices = [m for m in matrices if m.requires_grad and len(m)]
        if matrices:
            pulls = [run.outputs.pull(m, run.generator) for m in matrices]
            try:
                torch.autograd.grad(matrices, anchor, pulls, allow_unused=True)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:
                # A model written for inference alone may overwrite what its gradient needs.
                return 0
    return output_rows


def relative(run: Run, unit: Unit, columns: ModeWeight, level: float) -> Metric:
    """The metric under which losing a unit's whole output costs `level`."""
    target = run.target(unit)
    energy = Metric(ModeWeight(), columns).normsq(target).clamp_min(tiny(target) ** 0.5)
    return Metric(ModeWeight((level / energy).expand(target.shape[:2])), columns)


def observe(run: Run, units: list[Unit]) -> tuple[dict[Unit, Statistics], bool]:
    """The statistics of each unit, and whether gradients could be taken."""
    if run.outputs is None or not run.calibration.fit:
        return {unit: Statistics(relative(run, unit, ModeWeight(), 1.0)) for unit in units}, False
    # Prices need fewer rows than fits do, and a backward pass is dear. But only a backward pass
    # finds the padding.
    fit = run.calibration.fit
    enough = max(math.ceil(len(fit) * _OBSERVED), 8)
    batches = [k for k, batch in enumerate(fit) if k < enough or run.outputs.has_padding(batch)]

    observers = {unit: _Observer(run, unit, len(batches)) for unit in units}
    output_rows = _pass(run, observers, batches, backward=True)
    found: dict[Unit, Statistics] = {}
    for unit in units if output_rows else ():
        observer = observers.pop(unit)
        if observer.gradients.count:
            moment = observer.gradients.total() / output_rows
            columns, mean = observer.columns(moment)
            if bool(moment.isfinite().all()) and float(mean_diagonal(moment).sum()) > 0:
                rows = damped(moment, _GRADIENT_DAMPING)
                found[unit] = Statistics(Metric(rows, columns), mean, observer.live)

    # A unit that no gradient reaches counts as a typical one, and is judged by its relative error.
    observers = {unit: _Observer(run, unit, len(batches)) for unit in units if unit not in found}
    has_gradients = bool(found)
    if observers:
        levels = sorted(float(s.metric.normsq(run.target(u))) for u, s in found.items())
        level = levels[len(levels) // 2] if levels else 1.0
        _pass(run, observers, batches, backward=False)
        for unit, observer in observers.items():
            columns, mean = observer.columns(run.target(unit))
            found[unit] = Statistics(relative(run, unit, columns, level or 1.0), mean)
    return found, has_gradients
