"""One step of distillation: the gradient, and a learning rate that finds itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calling import (
    Caller,
    gradients_of,
    intercepted,
    rough_passes,
    with_autograd,
)
from tnlayers.compress._distill._objective import (
    Features,
    distillation_loss,
    feature_loss,
    feature_shares,
    recorded_inputs,
)
from tnlayers.compress._distill._trainee import Trainee, without_tied_tables
from tnlayers.compress._errors import NoGradientError
from tnlayers.compress._executor import Executor
from tnlayers.compress._methods import StandIns
from tnlayers.compress._modules import parameter_count
from tnlayers.compress._skipped import skip
from tnlayers.nn._removed import RemovedBranch

_FEATURE_WEIGHT = 5.0
_SHORT = 50  # steps; the noise of a longer run adds up, so it takes a slower pace
_WINDOW = 10
_FIRST_WINDOWS = {1: 1, 3: 2, 6: 3, 10: 4}  # by their last step; they find the rate quickly
_FIRST_RATE = 1e-4  # of each tensor's root mean square
_MOST_RATE = 3e-2
_SLOWER = 0.15  # the pace after a restart, over that before
_BETAS = 0.9, 0.98
_BYTES = 32  # for a parameter: its copy, gradient and optimizer state, and earlier values of it


class _Movement(NamedTuple):
    """What a step found, for steering the rate."""

    moved: float = 0.0  # the loss between the outputs before and after the last window
    remaining: float = 0.0
    failures: int = 0


def within_memory(stand_ins: StandIns, max_memory: int | None) -> StandIns:
    """The first of these, as far as their training takes at most `max_memory` bytes."""
    room, kept = max_memory or math.inf, StandIns()
    for layer, module in without_tied_tables(stand_ins).items():
        if (needed := _BYTES * parameter_count(module)) <= room:
            kept[layer], room = module, room - needed
        else:
            skip("Some layers were not distilled: their training would pass max_memory.")
    return kept


class Student:
    """A `Trainee` with its optimizer, for `steps` steps.

    `scale` multiplies the inner features' relative errors, to suit the output's loss.
    `pace` is how far a window of steps moves the output at first, as a share of that loss.
    """

    def __init__(
        self,
        model: TracedModel,
        layers: Sequence[Layer],
        trainee: Trainee,
        steps: int,
        scale: float,
        pace: float,
    ) -> None:
        self._scale, self._pace = scale, pace
        self._model, self._steps, self._parameters = model, steps, trainee.parameters
        self._call, self._handlers = trainee.call, trainee.handlers
        # Factors differ in scale by orders of magnitude, and the optimizer's steps have none.
        self._scales = [float(p.detach().square().mean().sqrt()) for p in self._parameters]
        groups = [{"params": [parameter]} for parameter in self._parameters]
        self._optimizer = torch.optim.Adam(groups, 0.0, _BETAS, eps=1e-15)
        self._rate, self._earlier = _FIRST_RATE, self.values()
        shares = feature_shares(model.call.model, layers, model.embeds) if _FEATURE_WEIGHT else {}
        modules = self._call.model.named_modules()
        left = {name for name, own in modules if not isinstance(own, RemovedBranch)}
        named = model.call.model.named_modules()
        self._shares = {name: shares[own] for name, own in named if own in shares and name in left}

    def values(self) -> list[torch.Tensor]:
        return [parameter.detach().clone() for parameter in self._parameters]

    def _assign(self, values: list[torch.Tensor]) -> None:
        for parameter, value in zip(self._parameters, values, strict=True):
            parameter.copy_(value)

    def state(self) -> tuple[Any, ...]:
        return self._optimizer.state_dict(), self.values(), self._earlier, self._rate, self._pace

    def restore(self, state: tuple[Any, ...]) -> None:
        optimizer, values, self._earlier, self._rate, self._pace = state
        self._optimizer.load_state_dict(optimizer)
        self._assign(values)

    def restart_slower(self, values: list[torch.Tensor]) -> None:
        """Go on from these values. How far steps move the output goes with the rate's square."""
        self._assign(values)
        self._earlier = values
        self._pace *= _SLOWER
        self._rate *= _SLOWER**0.5

    def _run(self, call: Caller, batch: Any) -> tuple[list[torch.Tensor], Features]:
        matched = {name: call.model.get_submodule(name) for name in self._shares}
        with recorded_inputs(matched) as features:
            return self._model.outputs.rows(call(batch), batch), features

    def _moved(self, batch: Any) -> float:
        """The loss between the outputs now and a window ago. Rounding would drown it."""
        now, outputs = self.values(), self._model.outputs
        after = outputs.rows(self._call(batch), batch)
        self._assign(self._earlier)
        before = outputs.rows(self._call(batch), batch)
        self._assign(now)
        self._earlier = now
        return outputs.mean_loss(outputs.distance(before, after))

    def _feature_weight(self, dense: list[torch.Tensor]) -> float:
        mse_weight = self._model.outputs.mse_weight(sum(map(len, dense)))
        return _FEATURE_WEIGHT * self._scale * (1 + mse_weight)

    def _backward(self, batch: Any, ends_window: bool) -> _Movement:
        outputs = self._model.outputs
        with rough_passes():
            dense, truths = self._run(self._model.call, batch)
            ours, features = with_autograd(lambda: self._run(self._call, batch))
        pairs = [(a, b) for a, b in zip(dense, ours, strict=False) if a.shape == b.shape]
        if any(rows.requires_grad for _, rows in pairs):
            with torch.enable_grad():
                loss = distillation_loss(pairs, outputs.kind)
                inner = feature_loss(truths, features, self._shares, outputs.paddings(batch))
                if inner is not None:
                    loss = loss + self._feature_weight(dense) * inner.to(loss.device)
                # A batch counts by its rows, beside those of other processes and other steps.
                loss = loss * sum(map(len, dense))
            gradients = gradients_of([loss], self._parameters)
            for parameter, gradient in zip(self._parameters, gradients, strict=True):
                parameter.grad = None if gradient is None else gradient.to_dense().contiguous()
        if not ends_window:
            return _Movement()
        return _Movement(self._moved(batch), outputs.mean_loss(outputs.distance(dense, ours)))

    def _adapt(self, movement: _Movement, window: int, decay: float) -> None:
        """Models differ widely in how far a step moves them, so the rate is set by that."""
        pace = self._pace * min(_SHORT / self._steps, 1) ** 0.5
        wanted = pace * movement.remaining * decay**2 * (window / _WINDOW) ** 1.5
        if 0 < movement.moved < math.inf and wanted > 0:
            self._rate *= min(max((wanted / movement.moved) ** 0.4, 0.3), 3.0)
        self._rate = min(self._rate, _MOST_RATE)

    def step(self, number: int, batches: Sequence[Callable[[], Any]], executor: Executor) -> bool:
        """Take one of `batches` in each process. Returns whether there was any gradient."""
        window, decay = _FIRST_WINDOWS.get(number, _WINDOW), 1 - number / self._steps
        ends_window = number in _FIRST_WINDOWS or (number > 0 and number % _WINDOW == 0)

        def backward(share: Sequence[Callable[[], Any]]) -> _Movement:
            try:
                with intercepted(self._handlers):
                    return self._backward(share[0](), ends_window)
            except NoGradientError as error:
                skip(f"Distillation stopped: the model gives no gradients ({error}).")
                return _Movement(failures=1)

        self._optimizer.zero_grad()
        movement = executor.total(executor.split(batches, backward))
        if movement.failures:
            return False
        if ends_window:
            self._adapt(movement, window, decay)
        named = {str(k): parameter for k, parameter in enumerate(self._parameters)}
        gradients = executor.total({k: p.grad for k, p in named.items() if p.grad is not None})
        for name, gradient in gradients.items():
            named[name].grad = gradient.nan_to_num_(0, 0, 0).to(named[name].device)
        for group, scale in zip(self._optimizer.param_groups, self._scales, strict=True):
            group["lr"] = self._rate * decay * scale
        self._optimizer.step()
        return bool(gradients)
