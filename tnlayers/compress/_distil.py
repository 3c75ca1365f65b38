"""Step 6: train the new layers to give the dense model's outputs, and keep their best state."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch

from tnlayers.compress import _batches, _student
from tnlayers.compress._augment import augmented, channels_last, shortened
from tnlayers.compress._calibration import regroup, samples_of
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._fit import Layers
from tnlayers.compress._judge import Judge
from tnlayers.compress._no_data import writes_text
from tnlayers.compress._outputs import Distance
from tnlayers.compress._run import Probe, Run

_CHECKS = 5
_STEP_MACS = 19 * 10**9
_STEP_ROWS = 10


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


def _takes_channels_last(run: Run) -> bool:
    """Whether images may come in the layout that trains fastest; a `view` in a model may not."""
    assert run.probe is not None and run.outputs is not None
    batch, distance = run.probe.traced, Distance()
    if not _batches.is_images(batch):
        return False
    try:
        usual, other = (run.outputs.rows(run.call(b), b) for b in (batch, channels_last(batch)))
    except CompressionError:
        return False
    run.outputs.compare(usual, other, distance)
    return distance.error <= 1e-6 * distance.energy


def distil(run: Run, layers: Layers, name: str) -> dict[str, Any] | None:
    """Improve `layers` in place. Returns what the report says of it."""
    steps, held_out = run.request.distill_steps, run.calibration.all_held_out
    if not held_out:
        run.warnings.append("Nothing was distilled: that needs calibration to hold out.")
        return None
    judge, student = Judge(run, run.team.part(held_out)), _student.Student(run, layers)

    def damage() -> float:
        distance = judge.shared_distance(layers)
        value = distance.damage / max(distance.rows, 1)
        return value if math.isfinite(value) else math.inf

    stops = sorted({math.ceil(steps * k / _CHECKS) for k in range(_CHECKS + 1)})
    key = f"distil-{name}-{steps}-{_student._INNER}"
    saved = run.store.get(key) if run.store.is_lasting and run.store.has(key) else None
    if len(set(run.team.gather(saved and len(saved["scores"])))) == 1 and saved is not None:
        scores, best = saved["scores"], saved["best"]
        student.restore(saved["student"])
    else:
        scores, best = [damage()], student.values()

    done, is_relaid = stops[len(scores) - 1], _takes_channels_last(run)
    assert run.probe is not None
    is_long = run.probe.macs > _STEP_MACS and writes_text(run.call.model) and not run.call.forward
    lessons = itertools.islice(_lessons(run), done, None)
    for step in run.progress.track(range(done, steps), "Distilling"):
        # Two rises in a row mean that it is learning its batches by heart, or diverging.
        if len(scores) > 2 and scores[-3] < scores[-2] < scores[-1]:
            break
        batch = (shortened if is_long else augmented)(
            next(lessons), run.rng("views", step, run.team.rank)
        )
        if not student.step(channels_last(batch) if is_relaid else batch, step, 1 - step / steps):
            run.warnings.append(
                "Distillation stopped: no gradient could be taken through the model."
            )
            break
        if step + 1 in stops:
            student.publish(values := student.values())
            scores.append(damage())
            best = values if scores[-1] < min(scores[:-1]) else best
            if run.store.is_lasting:
                run.store.put(key, {"student": student.state(), "scores": scores, "best": best})
    student.publish(best)
    return {
        "steps": stops[len(scores) - 1],
        "best_step": stops[scores.index(min(scores))],
        "samples": sum(map(_batches.length, (*run.calibration.fit, *run.calibration.pool))),
        "divergence_before": scores[0],
        "divergence_after": min(scores),
    }
