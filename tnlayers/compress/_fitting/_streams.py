"""Forward passes that can be paused at a layer, and continued once that layer is replaced.

Fitting in execution order needs each layer's input under the replacements before it. Running the
model again for each layer would take time in the square of the depth, and an arbitrary `forward`
cannot be cut into stages. So each batch's pass lives in a thread, of which one runs at a time.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import itertools
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._model import Caller, TracedModel, call_dense, intercepted

_current = threading.local()


def _release_memory() -> None:
    """Return freed memory to the system: glibc keeps a heap for each thread, and shrinks none."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):
            ctypes.CDLL(None).malloc_trim(0)


class _Closed(BaseException):
    """Unwinds a paused pass; a model's own `except Exception` does not catch it."""


class Stream:
    """One batch on its way through the model; it takes `replacements` as they are when met."""

    def __init__(self, call: Caller, batch: Any, replacements: Mapping[Any, nn.Module]) -> None:
        self._replacements = replacements
        self._thread = threading.Thread(target=self._work, args=(call, batch), daemon=True)
        self._go, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        self._stop_at: nn.Module | None = None
        self._input: torch.Tensor | None = None
        self._error: BaseException | None = None
        self._finished = self._closed = False
        self._thread.start()

    def advance(self, module: nn.Module) -> torch.Tensor | None:
        """Run up to the next call of `module`, and return its input; `None` if it never comes."""
        if self._finished:
            return None
        self._stop_at, self._input = module, None
        self._go.release()
        self._paused.acquire()
        if self._error is not None:
            raise self._error
        return self._input

    def close(self) -> None:
        self._closed = True
        self._go.release()
        self._thread.join()

    def _work(self, call: Caller, batch: Any) -> None:
        _current.stream = self
        try:
            self._wait()
            with torch.no_grad():
                call(batch)
        except _Closed:
            pass
        except BaseException as error:
            self._error = error
        self._finished, self._input = True, None
        self._paused.release()

    def _wait(self) -> None:
        self._go.acquire()
        if self._closed:
            raise _Closed


def _gate(module: nn.Module, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
    """The handler for every layer at which a stream may pause."""
    stream: Stream | None = getattr(_current, "stream", None)
    if stream is None:
        return call_dense(module, x, *args, **kwargs)
    if stream._closed:
        raise _Closed
    if stream._stop_at is module:
        stream._input = x
        stream._paused.release()
        stream._wait()
    layer = stream._replacements.get(module) or functools.partial(call_dense, module)
    return layer(x, *args, **kwargs)


class PairedPasses:
    """For each batch, one paused pass through the dense model and one through the compressed.

    Put each new layer in `replacements`, by the module that it replaces, before going on past it.
    """

    def __init__(self, model: TracedModel, batches: Sequence[Any]) -> None:
        self.model, self.batches = model, batches
        self.replacements: dict[nn.Module, nn.Module] = {}
        self._streams: dict[int, list[Stream]] = {}
        self._advances = itertools.count()

    def inputs(self, module: nn.Module, k: int) -> list[torch.Tensor | None]:
        """What the dense and the compressed model pass to `module` on batch `k`."""
        if k not in self._streams:
            self._streams[k] = []
            for replacements in ({}, self.replacements):
                self._streams[k].append(Stream(self.model.call, self.batches[k], replacements))
        if next(self._advances) % 16 == 0:
            _release_memory()
        return [stream.advance(module) for stream in self._streams[k]]

    @contextlib.contextmanager
    def pausing_at(self, modules: Iterable[nn.Module]) -> Iterator[None]:
        with intercepted({module: functools.partial(_gate, module) for module in modules}):
            try:
                yield
            finally:
                while self._streams:
                    for stream in self._streams.popitem()[1]:
                        stream.close()
