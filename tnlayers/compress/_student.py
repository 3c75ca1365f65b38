"""One step of distillation: the loss, its gradient, and a learning rate that finds itself."""

from __future__ import annotations

import copy
import functools
import math
from typing import Any

import torch
from torch import nn

from tnlayers.compress import _batches, _features
from tnlayers.compress._fit import Layers
from tnlayers.compress._loss import slope
from tnlayers.compress._modules import call_dense, intercepted
from tnlayers.compress._outputs import Distance
from tnlayers.compress._run import Run
from tnlayers.compress._soap import Soap
from tnlayers.core._kernels import working

_INNER = 10.0  # the weight of the inner features' errors, beside the output's
_PACE = 0.06  # how far a window of steps moves the output, as a share of its damage
_SHORT = 50  # steps; the noise of a longer run adds up, so it takes a slower pace
_WINDOW = 10
_FIRST_RATE = 5e-4  # of each tensor's root mean square
_MOST_RATE = 3e-2

Rows = list[torch.Tensor]


class Student:
    """Copies of the layers in at least float32, with their optimizer."""

    def __init__(self, run: Run, layers: Layers) -> None:
        self._run = run
        copies = dict(zip(layers, copy.deepcopy(list(layers.values())), strict=True))
        self._copies = {unit.module: layer for unit, layer in copies.items()}
        self._dtypes = {unit.module: unit.dense.weight.dtype for unit in layers}
        real: dict[torch.Tensor, torch.Tensor] = {}
        for layer in copies.values():
            layer.to(working(layer._factors()[0]).dtype).requires_grad_(False)
        for unit, layer in copies.items():
            for name, parameter in layer.named_parameters():
                if name != "bias" or not unit.keeps_bias:
                    real[parameter.requires_grad_()] = layers[unit].get_parameter(name)
        self._parameters, self._real = list(real), list(real.values())
        # Factors differ in scale by orders of magnitude, and the optimizer's steps have none.
        self._scales = [float(p.detach().square().mean().sqrt()) for p in self._parameters]
        self._optimizer = Soap({"params": [parameter]} for parameter in self._parameters)
        self._rate, self._earlier = _FIRST_RATE, self.values()
        self._shares = _features.shares(run.call.model, run.units) if _INNER else {}

    def values(self) -> list[torch.Tensor]:
        return [parameter.detach().clone() for parameter in self._parameters]

    def publish(self, values: list[torch.Tensor]) -> None:
        """Give the real layers these values."""
        for real, value in zip(self._real, values, strict=True):
            real.copy_(value)

    def _assign(self, values: list[torch.Tensor]) -> None:
        for parameter, value in zip(self._parameters, values, strict=True):
            parameter.copy_(value)

    def state(self) -> tuple[Any, ...]:
        return self._optimizer.state_dict(), self.values(), self._earlier, self._rate

    def restore(self, state: tuple[Any, ...]) -> None:
        optimizer, values, self._earlier, self._rate = state
        self._optimizer.load_state_dict(optimizer)
        self._assign(values)

    def _answer(self, module: nn.Module, *args: Any, **kwargs: Any) -> torch.Tensor:
        if module not in self._copies:
            return call_dense(module, *args, **kwargs)
        dtype = self._copies[module]._factors()[0].dtype
        args, kwargs = _batches.map_tensors(
            lambda t: t.to(dtype) if t.is_floating_point() else t, (args, kwargs)
        )
        return self._copies[module](*args, **kwargs).to(self._dtypes[module])

    def _rows(self, batch: Any, is_dense: bool = False, see: Any = None) -> Rows:
        """The output; `see(module, x)` is shown the inner features on the way."""
        assert self._run.outputs is not None
        answer: Any = call_dense if is_dense else self._answer

        def handle(module: nn.Module, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
            if see is not None and module in self._shares:
                see(module, x)
            return answer(module, x, *args, **kwargs)

        with intercepted({m: functools.partial(handle, m) for m in (*self._copies, *self._shares)}):
            return self._run.outputs.rows(self._run.call(batch), batch)

    def _damage(self, first: Rows, second: Rows) -> float:
        assert self._run.outputs is not None
        distance = Distance()
        self._run.outputs.compare(first, [rows.detach() for rows in second], distance)
        return self._run.outputs.hedged(distance)

    def _backward(self, batch: Any, compares: bool) -> dict[str, float]:
        """Returns, if it `compares`, the damage and how far the last window moved the output."""
        assert self._run.outputs is not None
        taught: dict[nn.Module, torch.Tensor] = {}
        errors: list[torch.Tensor] = []
        masks = {mask.shape: mask for mask in self._run.outputs.paddings(batch)}

        def teach(module: nn.Module, x: torch.Tensor) -> None:
            taught[module] = working(x).clone()

        def compare(module: nn.Module, x: torch.Tensor) -> None:
            truth = taught.pop(module, None)
            if truth is not None and truth.shape == x.shape and x.requires_grad:
                energy = truth.square().sum() - truth.sum().square() / truth.numel()
                gap = truth.sub_(x.detach()).mul_(
                    -2 * self._shares[module] / energy.clamp_min(1e-12)
                )
                if x.dim() == 3 and x.shape[:2] in masks:
                    gap *= masks[x.shape[:2]][..., None].to(gap)
                # This has the gradient of the relative squared error, and is cheaper.
                errors.append((x * gap).sum())

        if compares:
            now = self.values()
            self._assign(self._earlier)
            before, self._earlier = self._rows(batch), now
            self._assign(now)
        dense, kind = self._rows(batch, True, teach), self._run.outputs.kind
        with torch.enable_grad():
            ours = self._rows(batch, False, compare)
            pairs = [(a, b) for a, b in zip(dense, ours, strict=False) if a.shape == b.shape]
            ends = [b for _, b in pairs if b.requires_grad]
            slopes = [slope(a, b.detach(), kind) for a, b in pairs if b.requires_grad]
            if errors and ends:
                # Features have a scale of their own, which the relative errors must be given.
                level = torch.cat([a.flatten() for a in dense]).var() if kind == "features" else 1
                rows = sum(map(len, dense))
                weight = level * _INNER * rows * (1 + self._run.outputs.doubt(rows))
                ends.append(torch.stack(errors).sum())
                slopes.append(torch.ones_like(ends[-1]) * weight)
            if ends:
                torch.autograd.backward(ends, slopes, inputs=self._parameters)
        if not compares:
            return {}
        return {"moved": self._damage(before, ours), "left": self._damage(dense, ours)}

    def _adapt(self, moved: float, left: float, window: int, decay: float) -> None:
        """Models differ widely in how far a step moves them, so the rate is set by that."""
        pace = _PACE * min(_SHORT / self._run.request.distill_steps, 1) ** 0.5
        wanted = pace * left * (decay * window / _WINDOW) ** 2
        factor = (wanted / moved) ** 0.3 if 0 < moved < math.inf and wanted > 0 else 1.0
        self._rate = min(self._rate * min(max(factor, 0.4), 2.0), _MOST_RATE)

    def step(self, batch: Any, number: int, decay: float) -> bool:
        """Returns whether any gradient could be taken."""
        window = _WINDOW if number > 2 * _WINDOW else _WINDOW // 2
        compares = number > 0 and number % window == 0

        def own() -> dict[str, float]:
            try:
                return self._backward(batch, compares)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:
                return {"failed": 1}  # The model overwrites what its gradient needs.

        self._optimizer.zero_grad()
        team, named = self._run.team, {str(k): p for k, p in enumerate(self._parameters)}
        found = team.total(team.together(own), self._run.call.device)
        if "failed" in found:
            return False
        if compares:
            self._adapt(found["moved"], found["left"], window, decay)
        gradients = {k: p.grad for k, p in named.items() if p.grad is not None}
        gradients = team.total(gradients, self._run.call.device)
        for name, gradient in gradients.items():
            named[name].grad = gradient.nan_to_num_(0, 0, 0).to(named[name].device)
        for group, scale in zip(self._optimizer.param_groups, self._scales, strict=True):
            group["lr"] = self._rate * decay * scale
        self._optimizer.step()
        return bool(gradients)
