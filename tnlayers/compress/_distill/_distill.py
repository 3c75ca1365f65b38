"""Training the new layers to give the dense model's outputs, and keeping their best state."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import torch

from tnlayers.compress._analysis import Layer, TracedModel, takes_channels_last
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._calling import channels_last, regroup, sample_count, samples_of
from tnlayers.compress._distill._augment import augmented
from tnlayers.compress._distill._student import Student
from tnlayers.compress._executor import Executor, SeededRandom
from tnlayers.compress._fitting import Evaluator
from tnlayers.compress._methods import StandIns
from tnlayers.compress._policy import Policy
from tnlayers.compress._progress import track

_CHECKS = 5
_STEP_ROWS = 10


class Distillation(NamedTuple):
    """As `Report.distillation` describes it."""

    steps: int
    best_step: int
    samples: int
    divergence_before: float
    divergence_after: float


def samples_per_step(model: TracedModel, policy: Policy) -> int:
    """How many inputs like the traced sample make a step."""
    if not model.is_separable:
        return 1
    cheap = min(policy.step_macs // max(model.macs, 1), 128)
    return max(cheap, math.ceil(_STEP_ROWS / max(model.output_rows, 1)))


def _batches(
    model: TracedModel, calibration: Calibration, policy: Policy, random: SeededRandom
) -> Iterator[Any]:
    """Training batches without end. The pool comes first, as no fit has seen it."""
    size = samples_per_step(model, policy) if model.is_separable else None
    fitted_on = [
        own for batch in calibration.fit for own in (samples_of(batch) if size else [batch])
    ]
    pieces = [*calibration.pool, *fitted_on]
    for epoch in itertools.count():
        generator = random.generator("epoch", epoch)
        order = torch.randperm(len(pieces), generator=generator, device="cpu").tolist()
        if epoch == 0:
            order.sort(key=lambda k: k >= len(calibration.pool))
        yield from regroup([pieces[k] for k in order], size)


def distill(
    model: TracedModel,
    layers: Sequence[Layer],
    stand_ins: StandIns,
    trained: Collection[Layer],
    calibration: Calibration,
    steps: int,
    key: str,
    policy: Policy,
    executor: Executor,
) -> tuple[StandIns, Distillation | None, list[str]]:
    """The best stand-ins, what was done, and any warnings. `key` names the checkpoints."""
    if not trained:
        return stand_ins, None, []
    if not calibration.all_held_out:
        return stand_ins, None, ["Nothing was distilled: that needs calibration to hold out."]
    evaluator = Evaluator(model, calibration.all_held_out)
    student = Student(model, layers, stand_ins, trained, steps)

    def held_out_loss(values: list[torch.Tensor]) -> float:
        share = functools.partial(evaluator.distance, student.with_values(values))
        distance = executor.total(executor.split(range(len(evaluator.batches)), share))
        loss = distance.loss / max(distance.rows, 1)
        return loss if math.isfinite(loss) else math.inf

    checks = sorted({math.ceil(steps * k / _CHECKS) for k in range(_CHECKS + 1)})
    if (saved := executor.restore(key)) is None:
        best = student.values()
        losses = [held_out_loss(best)]
    else:
        losses, best, state = saved
        student.restore(state)

    done = checks[len(losses) - 1]
    batches = _batches(model, calibration, policy, executor.random)
    batches = itertools.islice(batches, done * executor.workers, None)
    if takes_channels_last(model):
        batches = map(channels_last, batches)
    warnings = []
    for step in track(range(done, steps), "Distilling"):
        # Two rises in a row mean that it is learning its batches by heart, or diverging.
        if len(losses) > 2 and losses[-3] < losses[-2] < losses[-1]:
            break
        views = [
            functools.partial(augmented, next(batches), executor.random.generator("views", step, k))
            for k in range(executor.workers)
        ]
        if not student.step(step, views, executor):
            warnings.append("Distillation stopped: no gradient could be taken through the model.")
            break
        if step + 1 in checks:
            values = student.values()
            losses.append(held_out_loss(values))
            if losses[-1] < min(losses[:-1]):
                best = values
            executor.checkpoint(key, step, (losses, best, student.state()))
    result = Distillation(
        steps=checks[len(losses) - 1],
        best_step=checks[losses.index(min(losses))],
        samples=sum(map(sample_count, (*calibration.fit, *calibration.pool))),
        divergence_before=losses[0],
        divergence_after=min(losses),
    )
    return student.with_values(best), result, warnings
