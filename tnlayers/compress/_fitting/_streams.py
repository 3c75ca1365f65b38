"""Forward passes that can be paused at a layer, and continued once that layer is replaced.

Fitting in execution order needs each layer's input under the replacements before it. Running the
model again for each layer would take time in the square of the depth, and an arbitrary `forward`
cannot be cut into stages. So each batch's pass is a greenlet. All of them live in one thread of
their own, since a paused model may have changed torch's settings for its thread.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import greenlet
import torch
from torch import nn

from tnlayers.compress._model import Caller, Layer, Placement, TracedModel, call_dense, intercepted
from tnlayers.compress._runtime import free_bytes

_LIVE_ACTIVATIONS = 4  # of a layer's size, that a paused pass holds


class _Pass(greenlet.greenlet):
    """One batch on its way through the model; it takes `replacements` as they are when met."""

    def __init__(self, call: Caller, batch: Any, replacements: Mapping[Any, nn.Module]) -> None:
        super().__init__(functools.partial(call, batch))
        self.replacements, self._kind = replacements, call.device.type
        self.stop_at: nn.Module | None = None
        self._autocast = False

    def advance(self, module: nn.Module) -> torch.Tensor | None:
        """Run up to the next call of `module`, and return its input; `None` if it never comes."""
        if self.dead:
            return None
        self.stop_at = module
        torch.set_grad_enabled(False)
        torch.set_autocast_enabled(self._kind, self._autocast)
        x = self.switch()
        self._autocast = torch.is_autocast_enabled(self._kind)
        return None if self.dead else x


def _gate(module: nn.Module, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
    """The handler for every layer at which a pass may pause."""
    current = greenlet.getcurrent()
    if not isinstance(current, _Pass):
        return call_dense(module, x, *args, **kwargs)
    if current.stop_at is module and current.parent is not None:
        current.parent.switch(x)
    layer = current.replacements.get(module) or functools.partial(call_dense, module)
    return layer(x, *args, **kwargs)


class PairedPasses:
    """For each batch, one paused pass through the dense model and one through the compressed.

    Put each new layer in `replacements`, by the module that it replaces, before going on past it.
    On an accelerator, the passes keep their activations on the host unless these surely fit.
    """

    def __init__(self, model: TracedModel, batches: Sequence[Any], max_memory: int | None) -> None:
        self.model, self.batches, self._max_memory = model, batches, max_memory
        self.replacements: dict[nn.Module, nn.Module] = {}
        self._passes: dict[int, list[_Pass]] = {}
        self._call, self._worker = copy.copy(model.call), ThreadPoolExecutor(1)

    def inputs(self, module: nn.Module, k: int) -> list[torch.Tensor | None]:
        """What the dense and the compressed model pass to `module` on batch `k`."""

        def advance() -> list[torch.Tensor | None]:
            if k not in self._passes:
                both: list[Any] = [{}, self.replacements]
                self._passes[k] = [_Pass(self._call, self.batches[k], own) for own in both]
            return [own.advance(module) for own in self._passes[k]]

        return self._worker.submit(advance).result()

    def _park_if_large(self, layers: Sequence[Layer]) -> None:
        device = self._call.device
        if device.type == "cpu":
            return
        shapes = [shape for layer in layers for call in layer.calls for shape in call]
        entries = max(map(math.prod, shapes), default=0) * self.model.sample_equivalents(
            self.batches
        )
        needed = 2 * _LIVE_ACTIVATIONS * 4 * entries
        if self._max_memory is not None or needed > free_bytes(device) / 4:
            self._call.place((self._call.placement or Placement(device)).parking())

    def _start(self, contexts: contextlib.ExitStack, stream: Any) -> None:
        """In the worker. The contexts are entered once, or each paused pass would stack its own."""
        if stream is not None:
            torch.cuda.set_stream(stream)
        contexts.enter_context(self._call.context())
        self._call.context = contextlib.nullcontext

    def _stop(self, contexts: contextlib.ExitStack) -> None:
        with contexts:
            while self._passes:
                for own in self._passes.popitem()[1]:
                    own.throw()  # A model's own `except Exception` does not catch this.

    @contextlib.contextmanager
    def pausing_at(self, layers: Iterable[Layer]) -> Iterator[None]:
        layers, device = list(layers), self._call.device
        self._park_if_large(layers)
        stream = torch.cuda.current_stream(device) if device.type == "cuda" else None
        handlers = {layer.module: functools.partial(_gate, layer.module) for layer in layers}
        contexts = contextlib.ExitStack()
        with intercepted(handlers), self._worker:
            try:
                self._worker.submit(self._start, contexts, stream).result()
                yield
            finally:
                self._worker.submit(self._stop, contexts).result()
