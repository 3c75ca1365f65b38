"""The skip connection that a layer's output is added to, as a tape shows it.

Only the sum matters to the rest of the model. So that layer can undo the skip's error too.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import torch

from tnlayers.compress._calling import is_random, name_of
from tnlayers.compress._fitting._tape_step import Slot, Step
from tnlayers.compress._trees import tensors_in
from tnlayers.core._kernels import working

# Each entry of their result is one of their input's, times a constant and plus another.
_MOVES = {"alias", "clone", "_to_copy", "view", "_unsafe_view", "reshape", "permute", "transpose"}
_SCALINGS = {"mul", "add"}
_BATCH_NORMS = {"native_batch_norm", "cudnn_batch_norm"}
# A channel that is scaled down would need huge weights to move the sum. These limit the division
# by its squared scale: as a share of the mean one, and as such.
_FAINT, _LEAST_SQUARE = 0.1, 1e-4


def _is_affine(step: Step) -> bool:
    name = name_of(step.function)
    return not step.args[5] if name in _BATCH_NORMS else name in _MOVES | _SCALINGS


def _constants(steps: Sequence[Step]) -> dict[Slot, Step]:
    """The slots that do not depend on the batch, each with the step that computes it."""
    makers: dict[Slot, Step] = {}
    for step in steps:
        is_pure = not (step.is_layer or is_random(step.function))
        if is_pure and all(own in makers for own in step.inputs):
            makers |= dict.fromkeys(step.outputs, step)
    return makers


def _way_to_sum(
    layer: Step, only_readers: Mapping[Slot, Step], constants: Mapping[Slot, Step]
) -> tuple[Slot, set[Step]] | None:
    """What its output is added to, and the steps before that."""
    result, way = layer.outputs[0], set[Step]()
    while (step := only_readers.get(result)) and not step.is_layer:
        others = [own for own in step.inputs if own is not result]
        if varying := [own for own in others if own not in constants]:
            is_sum = name_of(step.function) in ("add", "add_") and not step.kwargs
            return (varying[0], way) if is_sum and varying[0].shape == result.shape else None
        if not _is_affine(step) or step.outputs[0].shape.numel() != result.shape.numel():
            return None
        way.add(step)
        while others:
            if (maker := constants[others.pop()]) not in way:
                way.add(maker)
                others += maker.inputs
        result = step.outputs[0]
    return None


def note_skips(steps: Sequence[Step], returned: Collection[Slot]) -> None:
    """Set `skip` and `before_sum` of each layer that has one, which is known when it is called."""
    readers: dict[Slot, list[Step]] = {}
    for step in steps:
        for slot in step.inputs:
            readers.setdefault(slot, []).append(step)
    only_readers = {k: own[0] for k, own in readers.items() if len(own) == 1 and k not in returned}
    places = {own: k for k, step in enumerate(steps) for own in (step, *step.outputs)}
    constants = _constants(steps)
    for place, step in enumerate(steps):
        if step.is_layer and step.outputs[0].shape is not None:
            found = _way_to_sum(step, only_readers, constants)
            if found is not None and places.get(found[0], -1) < place:
                step.skip, step.before_sum = found[0], sorted(found[1], key=places.__getitem__)


def output_change(layer: Step, sum_change: torch.Tensor) -> torch.Tensor:
    """The change of a layer's output that would change the sum with its skip by so much."""
    if not layer.before_sum:
        return sum_change
    (slot,) = layer.outputs
    y = torch.zeros(slot.shape, dtype=slot.dtype, device=slot.device, requires_grad=True)
    values = {slot: y}
    with torch.enable_grad():
        for step in layer.before_sum:
            args, kwargs = step.arguments(values)
            outputs = (own.contiguous() for own in tensors_in(step.function(*args, **kwargs)))
            values.update(zip(step.outputs, outputs, strict=True))
    summand = values[layer.before_sum[-1].outputs[0]]
    scale, scaled_change = (
        working(torch.autograd.grad(summand, y, own.to(summand), retain_graph=True)[0])
        for own in (torch.ones_like(summand), sum_change)
    )
    squares = scale.square()
    return scaled_change / squares.clamp_min(_FAINT * squares.mean() + _LEAST_SQUARE)
