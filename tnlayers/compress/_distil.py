"""Step 6: train the new layers to give the dense model's outputs, and keep their best state."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch

from tnlayers.compress import _batches
from tnlayers.compress._augment import augmented
from tnlayers.compress._calibration import regroup, samples_of
from tnlayers.compress._discover import Unit
from tnlayers.compress._fit import Layers
from tnlayers.compress._judge import Judge
from tnlayers.compress._loss import slope
from tnlayers.compress._modules import call_dense, intercepted
from tnlayers.compress._run import Probe, Run
from tnlayers.core._linalg import working

# Chosen by the divergence on held-out calibration; see benchmarks/method.py.
_RATE = 4e-3  # of each tensor's root mean square
_INNER = 1.0  # the weight of the layers' own errors, beside the output's
_WARM_UP = 0.05
_CHECKS = 5
_STEP_MACS = 3 * 10**10
_STEP_ROWS = 16


def step_size(probe: Probe) -> int:
    """How many batches like the traced one make a step."""
    cheap = min(_STEP_MACS // max(probe.macs, 1), 128 if probe.separable else 1)
    return max(cheap, math.ceil(_STEP_ROWS / max(probe.output_rows, 1)) if probe.separable else 1)


def _lessons(run: Run) -> Iterator[Any]:
    """This process's batches, without end. The pool comes first, as no fit has seen it."""
    assert run.probe is not None
    size, used = step_size(run.probe) if run.probe.separable else None, run.calibration
    seen = [piece for batch in used.fit for piece in (samples_of(batch) if size else [batch])]

    def epoch(number: int) -> list[Any]:
        pieces = [*used.pool, *seen]
        drawn = torch.randperm(len(pieces), generator=run.rng("epoch", number), device="cpu")
        order = sorted(drawn.tolist(), key=lambda k: not number and k >= len(used.pool))
        return regroup([pieces[k] for k in order], size)

    batches = itertools.chain.from_iterable(map(epoch, itertools.count()))
    return itertools.islice(batches, run.team.rank, None, run.team.size)


class _Student:
    """Copies of the layers in at least float32, with their optimizer."""

    def __init__(self, run: Run, layers: Layers) -> None:
        self.run, self.layers = run, layers
        self.copies = dict(zip(layers, copy.deepcopy(list(layers.values())), strict=True))
        self.originals: dict[torch.Tensor, torch.Tensor] = {}
        for unit, layer in self.copies.items():
            layer.to(working(layer._factors()[0]).dtype).requires_grad_(False)
            for name, parameter in layer.named_parameters():
                if name != "bias" or not unit.keeps_bias:
                    self.originals[parameter.requires_grad_()] = layers[unit].get_parameter(name)
        self.parameters = list(self.originals)
        # Factors differ in scale by orders of magnitude, and Adam's steps have none of their own.
        self.scales = [float(p.detach().square().mean().sqrt()) for p in self.parameters]
        groups = [{"params": [parameter]} for parameter in self.parameters]
        self.optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12)

    def publish(self) -> list[torch.Tensor]:
        """Give the real layers the present values, and return a copy of those."""
        return [real.copy_(own).clone() for own, real in self.originals.items()]

    def _backward(self, batch: Any) -> None:
        run = self.run
        taught: dict[Unit, torch.Tensor] = {}
        errors: list[torch.Tensor] = []
        assert run.outputs is not None

        def teach(unit: Unit, *args: Any, **kwargs: Any) -> torch.Tensor:
            y = call_dense(unit.module, *args, **kwargs)
            if _INNER and len(unit.calls) == 1 and not unit.rows.is_tall:
                taught[unit] = y.clone()
            return y

        def answer(unit: Unit, *args: Any, **kwargs: Any) -> torch.Tensor:
            layer = self.copies[unit]
            dtype, narrow = layer._factors()[0].dtype, unit.dense.weight.dtype
            args, kwargs = _batches.map_tensors(
                lambda t: t.to(dtype) if t.is_floating_point() else t, (args, kwargs)
            )
            y, truth = layer(*args, **kwargs), taught.pop(unit, None)
            if truth is not None and truth.shape == y.shape and truth.numel() > 1:
                truth = truth.to(dtype)
                gap = y.detach() - truth
                scale = truth.var().clamp_min(1e-12) * truth.numel()
                errors.append((y * gap.div_(scale)).sum())  # has the gradient of half the error
            return y.to(narrow)

        with intercepted({u.module: functools.partial(teach, u) for u in self.copies}):
            dense = run.outputs.rows(run.call(batch), batch)
        with torch.enable_grad():
            with intercepted({u.module: functools.partial(answer, u) for u in self.copies}):
                ours = run.outputs.rows(run.call(batch), batch)
            pairs = [(a, b) for a, b in zip(dense, ours, strict=False) if a.shape == b.shape]
            ends = [b for _, b in pairs if b.requires_grad]
            slopes = [slope(a, b.detach(), run.outputs.kind) for a, b in pairs if b.requires_grad]
            if errors and ends:
                ends.append(torch.stack(errors).mean())
                slopes.append(torch.full_like(ends[-1], 2 * _INNER * sum(map(len, dense))))
            if ends:
                torch.autograd.backward(ends, slopes, inputs=self.parameters)

    def step(self, batch: Any, rate: float) -> bool:
        """Returns whether any gradient could be taken."""

        def own() -> bool:
            try:
                self._backward(batch)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:
                return False  # The model overwrites what its gradient needs.
            return True

        self.optimizer.zero_grad()
        team, named = self.run.team, {str(k): p for k, p in enumerate(self.parameters)}
        if not all(team.gather(team.together(own))):
            return False
        gradients = {k: p.grad for k, p in named.items() if p.grad is not None}
        gradients = team.total(gradients, self.run.call.device)
        for name, gradient in gradients.items():
            named[name].grad = gradient.nan_to_num_(0, 0, 0).to(named[name].device)
        for group, scale in zip(self.optimizer.param_groups, self.scales, strict=True):
            group["lr"] = rate * scale
        self.optimizer.step()
        return bool(gradients)


def _rate(step: int, steps: int) -> float:
    return _RATE * min((step + 1) / max(_WARM_UP * steps, 1), (steps - step) / steps)


def distil(run: Run, layers: Layers, name: str) -> dict[str, Any] | None:
    """Improve `layers` in place. Returns what the report says of it."""
    steps, held_out = run.request.distill_steps, run.calibration.all_held_out
    if not held_out:
        run.warnings.append("Nothing was distilled: that needs calibration to hold out.")
        return None
    judge, student = Judge(run, run.team.part(held_out)), _Student(run, layers)

    def damage() -> float:
        distance = judge.shared_distance(layers)
        value = distance.damage / max(distance.rows, 1)
        return value if math.isfinite(value) else math.inf

    stops = sorted({math.ceil(steps * k / _CHECKS) for k in range(_CHECKS + 1)})
    key = f"distil-{name}-{steps}-{_RATE}-{_INNER}"
    saved = run.store.get(key) if run.store.is_lasting and run.store.has(key) else None
    if len(set(run.team.gather(saved and len(saved["scores"])))) == 1 and saved is not None:
        scores, best = saved["scores"], saved["best"]
        student.optimizer.load_state_dict(saved["optimizer"])
        for parameter, value in zip(student.parameters, saved["values"], strict=True):
            parameter.copy_(value)
    else:
        scores, best = [damage()], student.publish()

    done = stops[len(scores) - 1]
    lessons = itertools.islice(_lessons(run), done, None)
    for step in run.progress.track(range(done, steps), "Distilling"):
        # Two rises in a row mean that it is learning its batches by heart, or diverging.
        if len(scores) > 2 and scores[-3] < scores[-2] < scores[-1]:
            break
        batch = augmented(next(lessons), run.rng("views", step, run.team.rank))
        if not student.step(batch, _rate(step, steps)):
            run.warnings.append(
                "Distillation stopped: no gradient could be taken through the model."
            )
            break
        if step + 1 in stops:
            values = student.publish()
            scores.append(damage())
            best = values if scores[-1] < min(scores[:-1]) else best
            if run.store.is_lasting:
                state = {"optimizer": student.optimizer.state_dict(), "values": student.parameters}
                run.store.put(key, state | {"scores": scores, "best": best})
    for real, value in zip(student.originals.values(), best, strict=True):
        real.copy_(value)
    return {
        "steps": stops[len(scores) - 1],
        "best_step": stops[scores.index(min(scores))],
        "samples": sum(map(_batches.length, (*run.calibration.fit, *run.calibration.pool))),
        "divergence_before": scores[0],
        "divergence_after": min(scores),
    }
