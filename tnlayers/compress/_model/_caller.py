"""Calling a model on a batch."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from tnlayers.compress._errors import (
    CompressionError,
    RejectedBatchError,
    brief,
    raise_if_out_of_memory,
)
from tnlayers.compress._model._batches import describe_batch, map_tensors, tensors_in
from tnlayers.compress._model._placement import Placement
from tnlayers.compress._model._signature import Signature
from tnlayers.nn._rebuilt import written_by

Forward = Callable[[Any, Any], Any]


class _CopyOnWrite(TorchFunctionMode):
    """A working copy's parameters are views of the user's, which a model must not write to."""

    def __init__(self, model: nn.Module, written: set[int]) -> None:
        super().__init__()
        self._written = written
        self._shared = {id(parameter) for parameter in model.parameters()}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        written = written_by(func, args, kwargs or {})
        self._written.update(self._shared.intersection(map(id, written)))
        if func == torch.Tensor.data.__get__ and args[0].numel() < 2**20:  # type: ignore[attr-defined]
            written = args[:1]  # It is the usual way to write to a parameter.
        for tensor in written:
            if id(tensor) in self._shared:
                self._shared.remove(id(tensor))
                tensor.data = tensor.detach().clone()
        return func(*args, **(kwargs or {}))


class Caller:
    """Calls a model on a batch, by the user's `forward` or by the usual conventions."""

    def __init__(
        self,
        model: nn.Module,
        forward: Forward | None = None,
        is_copy: bool = False,
        placement: Placement | None = None,
    ) -> None:
        self.model, self.forward, self.signature = model, forward, Signature(model)
        self.device = next(model.parameters()).device
        self.context: Callable[[], Any] = contextlib.nullcontext  # entered around every call
        self.placement: Placement | None = None
        if placement is not None:
            self.place(placement)
        self._copies, self._guards = True, is_copy
        self.written: set[int] = set()  # the `id` of each tensor that the first call changed
        # A key-value cache would only hold memory.
        has_cache = hasattr(model, "config") and "use_cache" in self.signature.names
        self._extras = {"use_cache": False} if has_cache else {}

    def on(self, model: nn.Module) -> Caller:
        """A caller of a light copy of this one's model."""
        return Caller(model, self.forward, is_copy=True, placement=self.placement)

    def place(self, placement: Placement) -> None:
        self.placement, self.device = placement, placement.input_device
        self.context = placement.active

    def without_labels(self, batch: Any) -> Any:
        return batch if self.forward is not None else self.signature.inputs_of(batch).inputs

    def __call__(self, batch: Any) -> Any:
        # A model gets a copy until it is seen not to write to its input.
        inputs = map_tensors(lambda t: t.to(self.device, copy=self._copies), batch)
        with (
            self.context(),
            _CopyOnWrite(self.model, self.written) if self._guards else contextlib.nullcontext(),
        ):
            output = self.run(inputs)
        self._copies = self._copies and any(t._version for t in tensors_in(inputs))
        self._guards = False
        return output

    def run(self, inputs: Any) -> Any:
        """The call itself, on inputs that are where the model is."""
        try:
            if self.forward is not None:
                return self.forward(self.model, inputs)
            if isinstance(inputs, Mapping) and self.signature.takes_whole(inputs):
                # If that fails too, the error names a key that the model does not take.
                with contextlib.suppress(TypeError, AttributeError):
                    return self.model(inputs, **self._extras)
            if isinstance(inputs, Mapping):
                return self.model(**(self._extras | dict(inputs)))
            arguments = inputs if isinstance(inputs, tuple) else (inputs,)
            return self.model(*arguments, **self._extras)
        except CompressionError:
            raise
        except Exception as error:
            raise_if_out_of_memory(error)
            raise RejectedBatchError(
                f"the model rejected a batch of {describe_batch(inputs)}: {brief(error)}. Give "
                "batches of the shape and dtype that it takes, or pass "
                "forward=lambda model, batch: ..."
            ) from error
