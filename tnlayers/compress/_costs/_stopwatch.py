"""Clocking models and layers where the model is served: in torch, or in ONNX Runtime."""

from __future__ import annotations

import functools
import statistics
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calling import (
    Caller,
    call_dense,
    describe_batch,
    generating,
    in_turns,
    intercepted,
    prompt_of,
)
from tnlayers.compress._export import Served

Rivals = Callable[[Layer, torch.Tensor], Sequence[Any]]


@dataclass(frozen=True)
class Stopwatch:
    """Times the model, and its layers, on one batch. Both callers may be ones that generate."""

    model: TracedModel
    call: Caller  # on the working copy, with no trick for speed
    reference: Caller  # on a copy that runs exactly as the user's model does
    batch: Any
    final_rounds: int  # of the timing that the report states
    new_tokens: int = 0  # that each call generates
    served: Served | None = None  # Without it, time is taken in torch.

    @property
    def workload(self) -> str:
        batch = describe_batch(self.batch)
        return f"generating {self.new_tokens} tokens from {batch}" if self.new_tokens else batch

    @property
    def name(self) -> str:
        """All that its timings depend on, besides the model and the machine."""
        return f"{self.workload} in {self.served or 'torch'}"

    def _work_of(self, other: nn.Module | None) -> Callable[[], object]:
        if self.served is not None:
            return (self.served.dense if other is None else self.served.open(other)).on(self.batch)
        call = self.reference if other is None else self.reference.on(other)
        return functools.partial(call.for_timing(), self.batch)

    def beside_dense(self, other: nn.Module | None, rounds: int) -> tuple[float, float]:
        """Seconds of the user's model, and of `other`; without that, of the user's twice."""
        works = [self._work_of(own) for own in dict.fromkeys([None, other])]
        return side_by_side(works, self.reference.device, rounds)

    def _seconds(
        self, layer: Layer, rivals: Sequence[Any], rounds: int, seconds: float, call: Any
    ) -> list[float]:
        args, kwargs = call
        if self.served is not None:
            dense = layer.module if layer.is_factorized else layer.dense
            return self.served.time_layers([dense, *rivals], args, kwargs)
        timed = [functools.partial(call_dense, layer.module), *rivals]
        calls = [functools.partial(function, *args, **kwargs) for function in timed]
        return [min(times) for times in in_turns(calls, args[0].device, rounds, seconds)]

    def by_layer(
        self, kinds: Mapping[Layer, Any], rivals: Rivals, rounds: int, seconds: float
    ) -> dict[Layer, list[float]]:
        """Seconds of each layer's calls, then of its `rivals`, on the inputs that it gets.

        Layers of equal `kinds` that get alike inputs are timed once.
        """
        counts: Counter[tuple[Layer, Any]] = Counter()
        firsts: dict[Any, tuple[Layer, Any]] = {}

        def note(layer: Layer, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
            key = kinds[layer], x.shape, x.stride()
            counts[layer, key] += 1
            if key not in firsts:
                firsts[key] = layer, ((x.clone(), *args), kwargs)
            return call_dense(layer.module, x, *args, **kwargs)

        with intercepted({layer.module: functools.partial(note, layer) for layer in kinds}):
            self.call(self.batch)
        with self.call.context():
            timed = {
                key: self._seconds(layer, rivals(layer, call[0][0]), rounds, seconds, call)
                for key, (layer, call) in firsts.items()
            }
        totals: dict[Layer, list[float]] = {}
        for (layer, key), count in counts.items():
            before = totals.get(layer, [0.0] * len(timed[key]))
            totals[layer] = [a + count * b for a, b in zip(before, timed[key], strict=True)]
        return totals


def timing_generation(
    stopwatch: Stopwatch, batch: Any, new_tokens: int, most_prompt: int | None = None
) -> Stopwatch | None:
    """One that times `generate` in torch; `None` if the model cannot write so many tokens."""
    prompt = prompt_of(stopwatch.reference.model, batch, new_tokens, most_prompt)
    if prompt is None:
        return None
    call, reference = (generating(own, new_tokens) for own in (stopwatch.call, stopwatch.reference))
    return Stopwatch(stopwatch.model, call, reference, prompt, stopwatch.final_rounds, new_tokens)


def side_by_side(
    works: Sequence[Callable[[], object]], device: torch.device, rounds: int
) -> tuple[float, float]:
    """Seconds of the first and of the last. Their ratio is the median of those of the rounds."""
    times = in_turns(works, device, rounds, 0.1 * rounds)
    dense, small = times[0], times[-1]
    ratio = statistics.median(b / max(a, 1e-12) for a, b in zip(dense, small, strict=True))
    return statistics.median(dense), statistics.median(dense) * ratio
