"""A forward pass as a list of torch's operations, which can be replayed a layer at a time.

The model's own code runs once, from start to end, while its pass is recorded. A replay runs none of
it. So nothing that `forward` holds or sets is left half done, however long a replay pauses.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from tnlayers.compress._blame import passed_on
from tnlayers.compress._calling import (
    Caller,
    OperationMode,
    call_dense,
    intercepted,
    is_random,
    name_of,
    storage_of,
    targets_of,
    watching_values,
)
from tnlayers.compress._errors import RejectedBatchError, brief, raise_if_out_of_memory
from tnlayers.compress._fitting._skips import note_skips, output_change
from tnlayers.compress._fitting._tape_step import Slot, Step
from tnlayers.compress._rehearsal import Reseed
from tnlayers.compress._trees import is_close, map_tensors, tensors_in


class NotReplayableError(Exception):
    """This pass does something that a tape cannot hold."""


class Tape(NamedTuple):
    steps: list[Step]
    batch: Any  # on which it was recorded
    inputs: list[Slot]  # for that batch's tensors
    is_general: bool  # It holds for every batch of the same shapes.


def _glimpse(x: torch.Tensor) -> torch.Tensor | None:
    if x.layout is not torch.strided or x.is_nested:
        return None
    return x[tuple(slice(None, None, size // 5 + 1) for size in x.shape)].to("cpu", copy=True)


class _Recorder(OperationMode):
    def __init__(self, batch: Any, reseed: Reseed) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.obstacle: str | None = None
        self._reseed, self._is_inside = reseed, False
        self._slots = WeakIdKeyDictionary()
        self.inputs = [self._slots.setdefault(own, Slot(own)) for own in tensors_in(batch)]
        self._made: set[int] = set()  # the storages that the pass has allocated

    def _on_tape(self, tree: Any) -> Any:
        return map_tensors(lambda t: self._slots.get(t, t), tree, arrays=False)

    def slots_in(self, tree: Any) -> list[Slot]:
        return [self._slots[own] for own in tensors_in(tree) if own in self._slots]

    def _add(self, function: Any, arguments: Any, result: Any, given: Any, **more: Any) -> None:
        outputs, known = list(tensors_in(result)), set(map(storage_of, tensors_in(given)))
        self._made |= set(map(storage_of, outputs)) - known
        slots = list(map(Slot, outputs))
        self._slots.update(zip(outputs, slots, strict=True))
        args, kwargs = arguments
        self.steps.append(Step(function, args, kwargs, slots, **more))

    def layer(self, module: nn.Module, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        kind, arguments = x.device.type, self._on_tape(((x, *args), kwargs))
        autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        self._is_inside = True
        try:
            glimpse, y = _glimpse(x), call_dense(module, x, *args, **kwargs)
        finally:
            self._is_inside = False
        self._add(module, arguments, y, x, autocast=autocast, glimpse=glimpse)
        return y

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._is_inside:
            return passed_on(func, args, kwargs)
        targets, arguments = targets_of(func, args, kwargs), self._on_tape((args, kwargs))
        if any(own not in self._slots or storage_of(own) not in self._made for own in targets):
            self.obstacle = "it writes to a tensor that outlives the pass"
        if is_random(func):
            self._reseed(f"step-{len(self.steps)}")
        result = passed_on(func, args, kwargs)
        if name_of(func) == "lift_fresh":  # Such as `torch.tensor([1])`, which may be written to.
            self._add(torch.clone, ((result.clone(),), {}), result, ())
        elif targets or next(tensors_in(result), None) is not None:
            self._add(func, arguments, result, (args, kwargs))
        return result


def record(call: Caller, batch: Any, layers: Collection[nn.Module], reseed: Reseed) -> Tape:
    """The steps of one pass, up to the last call of one of `layers`."""
    recorder = _Recorder(batch, reseed)
    try:
        handlers = {own: functools.partial(recorder.layer, own) for own in layers}
        with intercepted(handlers), watching_values(batch) as reads, recorder:
            output = call(batch)
    except RejectedBatchError as error:
        raise NotReplayableError(f"it cannot be recorded ({brief(error.__cause__)})") from error
    steps = recorder.steps
    if recorder.obstacle is not None:
        raise NotReplayableError(recorder.obstacle)
    note_skips(steps, recorder.slots_in(output))
    while steps and not steps[-1].is_layer:
        steps.pop()
    last_use = {
        slot: step for step in steps for slot in (*step.inputs, *step.outputs, step.skip) if slot
    }
    for slot, step in last_use.items():
        step.freed.append(slot)
    is_general = not reads.found and len(set(recorder.inputs)) == len(recorder.inputs)
    return Tape(steps, batch, recorder.inputs, is_general)


class Replay:
    """One way through a tape. It takes `stand_ins` as they are when it meets their layers.

    With `None` for them it is the dense pass, and checks that it computes what was recorded. A
    replay follows the recorded pass's branches; it raises where a shape shows that it cannot.
    """

    def __init__(
        self,
        tape: Tape,
        batch: Any,
        call: Caller,
        stand_ins: Mapping[nn.Module, nn.Module] | None,
        reseed: Reseed,
    ) -> None:
        self.tape, self._steps, self._call, self._reseed = tape, tape.steps, call, reseed
        self._checks = stand_ins is None and batch is tape.batch
        self._stand_ins = stand_ins
        self._place = 0
        self._values = dict(zip(tape.inputs, tensors_in(batch), strict=True))

    def input_of(self, module: nn.Module) -> torch.Tensor | None:
        """Go on to the first call of `module`, and return its input; `None` if there is none."""
        stop = next((k for k, step in enumerate(self._steps) if step.function is module), None)
        if stop is None:
            return None
        if stop < self._place:
            raise NotReplayableError("it calls its layers in another order than other batches do")
        for place in range(self._place, stop):
            self._take(place)
        self._place, step = stop, self._steps[stop]
        x = step.arguments(self._values)[0][0]
        if self._checks and not is_close(step.glimpse, _glimpse(x)):
            raise NotReplayableError("it computes outside of torch's operations")
        return x

    def skip_gap(self, other: Replay) -> torch.Tensor | None:
        """Of the layer that both have stopped at, if its output is added to a skip connection.

        That is what its output in `other` has to gain, for the sum to be as if the skip were ours.
        """
        layer = self._steps[self._place]
        if layer.skip is None:
            return None
        return output_change(layer, self._values[layer.skip] - other._values[layer.skip])

    def _take(self, place: int) -> None:
        step = self._steps[place]
        args, kwargs = step.arguments(self._values)
        if step.is_layer:
            result = self._layer(step, args, kwargs)
        else:
            if is_random(step.function):
                self._reseed(f"step-{place}")
            try:
                result = step.function(*args, **kwargs)
            except (RuntimeError, IndexError) as error:
                raise_if_out_of_memory(error)
                raise NotReplayableError(f"its steps depend on values ({brief(error)})") from error
        outputs = list(tensors_in(result))
        if [Slot(own).shape for own in outputs] != [slot.shape for slot in step.outputs]:
            raise NotReplayableError("its shapes depend on values")
        self._values.update(zip(step.outputs, outputs, strict=True))
        for slot in step.freed:
            del self._values[slot]

    def _layer(self, step: Step, args: Any, kwargs: Any) -> torch.Tensor:
        module, (slot,) = step.function, step.outputs
        layer = (self._stand_ins or {}).get(module) or functools.partial(call_dense, module)
        autocast = torch.autocast(args[0].device.type, step.autocast, step.autocast is not None)
        with self._call.context(), autocast:
            y = layer(*args, **kwargs)
        if slot.stride is None or slot.stride == y.stride():
            return y
        # The views that follow were chosen for the dense layer's layout.
        return y.new_empty_strided(y.shape, slot.stride).copy_(y)
