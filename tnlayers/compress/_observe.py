"""Step 2: gather the second moments of each layer's inputs, and of the gradients at its output."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from tnlayers.compress import _memory
from tnlayers.compress._discover import Unit
from tnlayers.compress._modules import call_dense, intercepted
from tnlayers.compress._moments import Moment
from tnlayers.compress._run import Run
from tnlayers.compress._statistics import (
    Known,
    input_key,
    output_key,
    require_finite,
    rows_wanted,
)

_OBSERVED = 0.4  # of the batches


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


@dataclass
class _Input:
    """What a group of units was called on, held until their gradients show which rows matter."""

    x: torch.Tensor
    count: int
    live: torch.Tensor | None = None


class _Observer:
    """Watches units that have the same input rows."""

    def __init__(self, run: Run, units: list[Unit], batches: int) -> None:
        self.run, self.units, self.rows = run, units, units[0].rows
        self.quota = math.ceil(rows_wanted(units[0]) / batches)
        self.inputs = Moment(self.rows.is_wide)
        self.gradients = {unit: Moment(unit.rows.is_tall) for unit in units}
        self.sum: Any = 0.0  # of the input rows; for an embedding, how often each id came
        self.mass = 0
        self.live: dict[int, torch.Tensor] = {}
        self.waiting: list[_Input] = []

    def watch(
        self, unit: Unit, batch: int, anchor: torch.Tensor, x: torch.Tensor, *args: Any, **more: Any
    ) -> torch.Tensor:
        y = call_dense(unit.module, x, *args, **more)
        count = self.rows.count(y.shape)
        if len(self.units) == 1 or not self.waiting or self.waiting[-1].count != count:
            # The model may overwrite `x` before the gradient comes back.
            self.waiting.append(_Input(x.detach().clone(), count))
        return _Tap.apply(
            y, anchor, functools.partial(self._receive, unit, batch, self.waiting[-1])
        )

    def _sample(self, live: torch.Tensor, batch: int) -> tuple[torch.Tensor, float]:
        index = live.nonzero()[:, 0]
        chosen = self.run.sample(index, self.quota, "observe", batch, self.units[0].number)
        return chosen, len(index) / max(len(chosen), 1)

    def _receive(self, unit: Unit, batch: int, call: _Input, gradient: torch.Tensor) -> None:
        gradient = unit.rows.outputs(gradient)
        # No gradient reaches a padding token, whatever the model's way of masking it.
        live = (gradient != 0).any(1)
        chosen, share = self._sample(live, batch)
        if len(chosen):
            call.live = live if call.live is None else call.live | live
            rows = unit.rows.by_group(self.run.place(gradient[chosen]))
            self.gradients[unit].add(rows.mul_(share**0.5))

    def end_batch(self, batch: int) -> None:
        while self.waiting:
            call = self.waiting.pop()
            live = call.x.new_ones(call.count, dtype=torch.bool) if call.live is None else call.live
            self.live[batch] = live
            if self.rows.is_lookup:
                ids = self.run.place(self.rows.inputs(call.x, live))
                self.sum = self.sum + torch.bincount(ids, minlength=self.rows.features)
                self.mass += len(ids)
            elif call.count:
                chosen, share = self._sample(live, batch)
                rows = self.run.place(self.rows.inputs(call.x, chosen))
                self.sum, self.mass = self.sum + share * rows.sum(1), self.mass + int(live.sum())
                self.inputs.add(rows.mul_(share**0.5))

    def store(self, output_rows: int) -> bool:
        """Add up what all processes saw, and put it away. Returns whether a gradient came."""
        run, lead, has_gradients = self.run, self.units[0], False
        own: dict[str, Any] = {"sum": self.sum, "mass": self.mass} if self.mass else {}
        if self.inputs.count:
            own |= {"moment": self.inputs.total(), "rows": self.inputs.count}
        seen = run.team.total(own, run.device)
        if "moment" in seen:
            require_finite(seen["moment"].div_(seen["mass"]), lead)
            run.store.put(f"mean-{input_key(lead)}", {"mean": seen["sum"] / seen["mass"]})
        run.store.put(input_key(lead), seen)
        run.store.put(f"live-{input_key(lead)}", self.live)
        for unit, moment in self.gradients.items():
            seen = run.team.total({"moment": moment.total()} if moment.count else {}, run.device)
            total: Any = seen.get("moment")
            is_sound = output_rows and seen and total.isfinite().all() and total.any()
            run.store.put(output_key(unit), {"moment": total / output_rows} if is_sound else {})
            has_gradients |= bool(is_sound)
        return has_gradients


def _feed(run: Run, observers: list[_Observer], batches: Sequence[int], title: str) -> int:
    """This process's share of a pass. Returns its output rows, or -1 if they have no gradient."""
    assert run.outputs is not None and run.probe is not None
    samples = run.probe.samples(run.calibration.fit[k] for k in batches)
    doubt = run.outputs.doubt(samples * run.probe.output_rows)
    anchor = torch.zeros((), device=run.call.device, requires_grad=True)
    output_rows = 0
    for k in run.progress.track(run.team.part(batches), title):
        batch = run.calibration.fit[k]
        handlers = {
            unit.module: functools.partial(observer.watch, unit, k, anchor)
            for observer in observers
            for unit in observer.units
        }
        run.reseed(f"observe-{k}")
        with torch.set_grad_enabled(output_rows >= 0), intercepted(handlers):
            matrices = run.outputs.rows(run.call(batch), batch)
        output_rows += sum(map(len, matrices)) * (output_rows >= 0)
        found = {n: m for n, m in enumerate(matrices) if m.requires_grad and len(m)}
        if found:
            pulls = [run.outputs.pull(m, run.rng("pull", k, n), doubt) for n, m in found.items()]
            try:
                torch.autograd.grad(list(found.values()), anchor, pulls, allow_unused=True)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:
                # A model written for inference alone may overwrite what its gradient needs.
                output_rows = -1
        for observer in observers:
            observer.end_batch(k)
    return output_rows


def _pass(run: Run, groups: list[list[Unit]], batches: list[int], title: str) -> bool:
    observers = [_Observer(run, group, len(batches)) for group in groups]
    own = run.team.together(lambda: _feed(run, observers, batches, title))
    counts, has_gradients = run.team.gather(own), False
    while observers:
        has_gradients |= observers.pop().store(0 if -1 in counts else sum(counts))
    return has_gradients


def observe(run: Run, units: list[Unit]) -> Known:
    fit, passes = run.calibration.fit, _memory.passes(run, units)
    if run.outputs is None or not fit:
        return Known(run, units)
    # Prices need fewer rows than fits do, and a backward pass is dear. But only a backward pass
    # finds the padding.
    enough = max(math.ceil(len(fit) * _OBSERVED), 8)
    is_padded = any(map(run.outputs.paddings, fit))
    batches, has_gradients = list(range(len(fit) if is_padded else min(enough, len(fit)))), False
    for number, groups in enumerate(passes, 1):
        key = f"observed-{groups[0][0].number}-{groups[-1][0].number}"
        if not run.has_all([key]):
            title = "Observing layers" + f" ({number} of {len(passes)})" * (len(passes) > 1)
            run.store.put(key, _pass(run, groups, batches, title))
        has_gradients |= run.store.get(key)
    if not has_gradients:
        run.warnings.append(
            "No gradient could be taken through the model, so layers were weighed by their own "
            "error and not by their effect on the output."
        )
    return Known(run, units)
