"""Trying each change of structure on the user's model, before any long work.

In a rehearsal, the changed modules have their new classes and shapes, but answer each call as the
dense ones would. So the model has to give its dense output. One that does not depends on more than
those calls, such as on a width or on a weight's values, and our estimates would be false for it.
"""

from __future__ import annotations

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import nn

from tnlayers.compress._analysis import Flow, Layer, PathRecorder, TracedModel, working_copy
from tnlayers.compress._blame import by_model, is_ours
from tnlayers.compress._calling import Caller, generating, intercepted, prompt_of
from tnlayers.compress._edits import opened
from tnlayers.compress._errors import RejectedBatchError, brief, raise_if_out_of_memory
from tnlayers.compress._modules import CopyOnWrite, light_copy, part_at, put_in, role_of
from tnlayers.compress._rehearsal._steady import NeedsOtherRanksError, Reseed, Steady
from tnlayers.compress._skipped import skip
from tnlayers.compress._trees import relative_gap, rounding_of
from tnlayers.nn._compression import recipe_of
from tnlayers.nn._experts import ExpertStack

_SEARCH_MACS = 10**11  # up to which like layers of all blocks are told apart
_EXACT = 1e-4
_PROMPT, _NEW_TOKENS = 8, 3  # of a rehearsal of `generate`
_log = logging.getLogger(__name__)

Handlers = Mapping[nn.Module, Callable[..., Any]]


class Script(NamedTuple):
    """How the calls of a dense and of a changed copy of the model are answered."""

    dense: Handlers
    changed: Handlers
    # What the handlers saw of one batch, as (expected, found) pairs that have to be close too.
    seen: Callable[[], Sequence[tuple[Any, Any]]] = tuple


# Makes the changes for these layers in the second copy. The flag is that of training mode.
Change = Callable[[Sequence[Layer], nn.Module, nn.Module, bool], Script]


def _unchanged(layers: Sequence[Layer], dense: Any, changed: Any, is_training: bool) -> Script:
    return Script({}, {})


class Failure(NamedTuple):
    cause: str


class Run:
    """Calls `model`, a light copy of `source`, with the same noise for a batch as any other run."""

    def __init__(
        self,
        rehearsal: Rehearsal,
        model: nn.Module,
        is_training: bool,
        source: nn.Module | None = None,
    ) -> None:
        """By default `source` is the user's model."""
        self._rehearsal, self._model, self._is_training = rehearsal, model, is_training
        self._call: Caller = rehearsal.traced.call.on(model)
        self._guard = CopyOnWrite(model)
        self._shared = list((rehearsal.model if source is None else source).parameters())

    @contextlib.contextmanager
    def _training(self) -> Iterator[None]:
        with self._guard, Steady(self._shared, self._rehearsal.reseed):
            try:
                by_model(self._model.train)
            except Exception as error:
                raise_if_out_of_memory(error)
                if is_ours(error):
                    raise
                raise RejectedBatchError("train() failed") from error
            yield

    def __call__(self, batch: Any, handlers: Handlers) -> Any:
        """The output, or a `Failure` if the model raises."""
        self._rehearsal.reseed("rehearsal")
        try:
            mode = self._training() if self._is_training else contextlib.nullcontext()
            with mode, intercepted(handlers):
                return self._call(batch)
        except (RejectedBatchError, NeedsOtherRanksError) as error:
            return Failure(brief(error.__cause__ or error))


@dataclass
class Rehearsal:
    """The user's `model`, and the batches that it is rehearsed on."""

    model: nn.Module
    traced: TracedModel
    batches: Sequence[Any]  # Between them, they take every step that any does in evaluation mode.
    more_batches: Sequence[Any]  # for training mode, which may branch where evaluation does not
    reseed: Reseed
    flows: Sequence[Flow] = ()  # of all batches; only while the methods rehearse
    modes: Sequence[bool] = (False, True)  # whether each is training mode
    _noise: dict[bool, float] = field(default_factory=dict)

    def batches_for(self, is_training: bool) -> list[Any]:
        return [*self.batches, *(self.more_batches if is_training else ())]

    def _copy(self) -> nn.Module:
        """With attention, recurrent layers and experts opened, whose rounding is then the same."""
        result = working_copy(self.model)
        for name, own in self.traced.call.model.named_modules():
            if isinstance(own, ExpertStack) and not isinstance(part_at(result, name), nn.Module):
                put_in(result, {name: opened(part_at(result, name), recipe_of(own), share=True)})
        return result

    def _scenes(
        self, change: Change, layers: Sequence[Layer], is_training: bool
    ) -> Iterator[tuple[Any, Any, Any, Sequence[tuple[Any, Any]]]]:
        """Each batch, with the dense and the changed copy's output, and what else was seen."""
        dense, changed = self._copy(), self._copy()
        script = change(layers, dense, changed, is_training)
        runs = Run(self, dense, is_training), Run(self, changed, is_training)
        for batch in self.batches_for(is_training):
            expected = runs[0](batch, script.dense)
            found = expected if isinstance(expected, Failure) else runs[1](batch, script.changed)
            yield batch, expected, found, script.seen()

    def _noise_of(self, is_training: bool) -> float:
        """How far two runs of the dense model are apart. It may have a generator of its own."""
        if is_training not in self._noise:
            scenes = self._scenes(_unchanged, (), is_training)
            gaps = (relative_gap(expected, found) for _, expected, found, _ in scenes)
            self._noise[is_training] = max(gaps, default=0.0)
        return self._noise[is_training]

    def takes(self, batch: Any, is_training: bool) -> bool:
        """Whether the user's model does, just as it is."""
        run = Run(self, light_copy(self.model), is_training)
        return not isinstance(run(batch, {}), Failure)

    def new_in_training(self) -> list[int]:
        """The places of those `more_batches` that take a step there which no earlier one takes."""
        run, found = Run(self, light_copy(self.model), is_training=True), list[int]()
        steps: set[Any] = set()
        for k, batch in enumerate(self.batches_for(is_training=True), -len(self.batches)):
            with PathRecorder() as recorder:
                output = run(batch, {})
            recorder.note_output(output)
            if not isinstance(output, Failure):
                found += [k] * (k >= 0 and not recorder.path <= steps)
                steps |= recorder.path
        return found

    def _fault(self, change: Change, layers: Sequence[Layer], is_exact: bool) -> str | None:
        is_opened = any(layer.parent_recipe is not None for layer in layers)
        for is_training in self.modes:
            where, refusals = " in training mode" * is_training, []
            for batch, expected, found, seen in self._scenes(change, layers, is_training):
                if isinstance(expected, Failure) and not (
                    is_opened and self.takes(batch, is_training)
                ):
                    refusals.append(expected.cause)
                    continue
                if isinstance(found, Failure):
                    return f"the model does not run{where} ({found.cause})"
                limit = _EXACT if is_exact else rounding_of([expected, *self.model.parameters()])
                gaps = [(relative_gap(expected, found), limit)]
                gaps += [(relative_gap(*pair), rounding_of(pair)) for pair in seen]
                if any(gap > own and gap > 4 * self._noise_of(is_training) for gap, own in gaps):
                    return f"the model computes something else{where}"
            if is_training and len(refusals) == len(self.batches_for(True)):
                skip(
                    "The changes were not tried in training mode, in which the dense model does "
                    f"not take the calibration ({refusals[0]})."
                )
        return None

    def faults(
        self, change: Change, layers: Sequence[Layer], is_exact: bool = False
    ) -> dict[Layer, str]:
        """The layers for which this change fails, and how. With `is_exact`, none rounds anew."""
        why = self._fault(change, layers, is_exact) if layers else None
        if why is None:
            return {}
        _log.debug("with %d layers changed, %s", len(layers), why)
        roles: dict[str, list[Layer]] = {}
        for layer in layers:
            roles.setdefault(role_of(layer.name), []).append(layer)
        groups = list(roles.values())
        if len(groups) == 1 and self.traced.macs * len(layers) <= _SEARCH_MACS:
            groups = [[layer] for layer in layers]
        found: dict[Layer, str] = {}
        for half in (groups[: len(groups) // 2], groups[len(groups) // 2 :]) * (len(groups) > 1):
            found |= self.faults(change, [own for group in half for own in group], is_exact)
        return found or dict.fromkeys(layers, why)

    def faults_in_any_use(
        self, change: Change, layers: Sequence[Layer], is_exact: bool = False
    ) -> dict[Layer, str]:
        """As `faults`, for a change that unchanged blocks, or a key-value cache, could notice."""
        found = self.faults(change, layers, is_exact)
        if len(rest := [own for own in layers if own not in found]) > 1:
            evaluating = dataclasses.replace(self, modes=[False])
            found |= evaluating.faults(change, rest[::3], is_exact)
        prompt = prompt_of(self.model, self.traced.sample, _NEW_TOKENS, _PROMPT)
        if prompt is None:
            return found
        traced = dataclasses.replace(self.traced, call=generating(self.traced.call, _NEW_TOKENS))
        writing = Rehearsal(self.model, traced, [prompt], [], self.reseed, modes=[False])
        faults = writing.faults(change, [own for own in layers if own not in found], is_exact)
        return found | {layer: f"{why} when it generates" for layer, why in faults.items()}
