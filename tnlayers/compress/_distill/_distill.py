"""Training the new layers to give the dense model's outputs, and keeping their best state."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from tnlayers.compress._analysis import Layer, TracedModel, takes_channels_last
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._calling import (
    channels_last,
    first_tokens,
    input_volume,
    is_tokens,
    regroup,
    sample_count,
    samples_of,
)
from tnlayers.compress._distill._augment import augmented
from tnlayers.compress._distill._student import Student
from tnlayers.compress._distill._trainee import Trainee
from tnlayers.compress._errors import RejectedBatchError
from tnlayers.compress._executor import Executor, SeededRandom
from tnlayers.compress._fitting import Evaluator
from tnlayers.compress._methods import StandIns
from tnlayers.compress._policy import Policy
from tnlayers.compress._progress import track
from tnlayers.compress._trees import is_close

_CHECKS = 5
_SCALE_VALUES = 2**12
_STEP_ROWS = 10
_LEAST_STEPS = 100
_FEW_VALUES, _SLOW_PACE = 32, 0.1
_TOKENS = 4  # what the length of a text is rounded up to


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


def affordable_steps(model: TracedModel, policy: Policy) -> int:
    """Of those that need no asking."""
    affordable = policy.distill_macs // max(samples_per_step(model, policy) * model.macs, 1)
    return min(policy.distill_steps, max(affordable, _LEAST_STEPS))


def _unpadded(text: Any) -> Any:
    """Without most of the padding at its end. Texts of about one length still make a batch."""
    if not isinstance(text, Mapping) or not torch.is_tensor(mask := text.get("attention_mask")):
        return text
    length = input_volume(text)
    is_right_padded = mask.dim() == 2 and not mask[:, length:].any()
    return first_tokens(text, math.ceil(length / _TOKENS) * _TOKENS) if is_right_padded else text


def _ignores_padding(model: TracedModel, texts: Sequence[Any]) -> bool:
    shortest = min(texts, key=input_volume)
    try:
        return is_tokens(shortest) and is_close(
            model.rows(shortest), model.rows(_unpadded(shortest))
        )
    except RejectedBatchError:
        return False


def _batches(
    model: TracedModel, calibration: Calibration, policy: Policy, random: SeededRandom
) -> Iterator[Any]:
    """Training batches without end. The pool comes first, as no fit has seen it."""
    size = samples_per_step(model, policy) if model.is_separable else None
    fitted_on = [
        own for batch in calibration.fit for own in (samples_of(batch) if size else [batch])
    ]
    pieces = [*calibration.pool, *fitted_on]
    if size and _ignores_padding(model, pieces):
        pieces = list(map(_unpadded, pieces))
    for epoch in itertools.count():
        generator = random.generator("epoch", epoch)
        order = torch.randperm(len(pieces), generator=generator, device="cpu").tolist()
        if epoch == 0:
            order.sort(key=lambda k: k >= len(calibration.pool))
        yield from regroup([pieces[k] for k in order], size)


def _output_scale(evaluator: Evaluator) -> float:
    """The variance of an output that is no logits. One step may hold too few values to show it."""
    if evaluator.model.outputs.kind != "features":
        return 1.0
    values: list[torch.Tensor] = []
    for k in range(len(evaluator.batches)):
        if sum(map(len, values)) < _SCALE_VALUES:
            values += [rows.flatten().cpu().float() for rows in evaluator.dense_rows(k)]
    return float(torch.cat(values).var(correction=0)) if values else 1.0


def _has_few_values(evaluator: Evaluator) -> bool:
    """Whether a sample's whole output is a few classes or scores."""
    values = sum(rows.numel() for rows in evaluator.dense_rows(0))
    return values < _FEW_VALUES * sample_count(evaluator.batches[0])


def distill(
    model: TracedModel,
    layers: Sequence[Layer],
    stand_ins: StandIns,
    trainee: Trainee,
    calibration: Calibration,
    steps: int,
    key: str,
    policy: Policy,
    executor: Executor,
) -> tuple[StandIns, Distillation | None, list[str]]:
    """The best stand-ins, what was done, and any warnings. `key` names the checkpoints."""
    if not trainee.parameters:
        return stand_ins, None, []
    if not calibration.all_held_out:
        return stand_ins, None, ["Nothing was distilled: that needs calibration to hold out."]
    evaluator = Evaluator(model, calibration.all_held_out)
    # So few values show little of how far a step moves the model, and of what a text teaches.
    scores_text = policy.reads_text and _has_few_values(evaluator)
    pace = _SLOW_PACE if scores_text else 1.0
    student = Student(model, layers, trainee, steps, _output_scale(evaluator), pace)

    def held_out_loss(values: list[torch.Tensor]) -> float:
        share = functools.partial(evaluator.distance, trainee.with_values(values))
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
            functools.partial(
                augmented,
                next(batches),
                None if scores_text else model.call.model,
                executor.random.generator("views", step, k),
            )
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
            elif len(losses) == 2:
                # The fit is so close that the noise of these steps outweighs what they teach.
                # Later checks differ by too little to tell that from chance.
                student.restart_slower(best)
            executor.checkpoint(key, step, (losses, best, student.state()))
    result = Distillation(
        steps=checks[len(losses) - 1],
        best_step=checks[losses.index(min(losses))],
        samples=sum(map(sample_count, (*calibration.fit, *calibration.pool))),
        divergence_before=losses[0],
        divergence_after=min(losses),
    )
    return trainee.with_values(best), result, warnings
