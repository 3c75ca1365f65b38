"""Calling a model on a batch."""

from __future__ import annotations

import contextlib
import copy
import logging
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from tnlayers.compress._blame import by_model, is_ours, passed_on
from tnlayers.compress._calling._batches import describe_batch
from tnlayers.compress._calling._placement import Placement
from tnlayers.compress._calling._signature import Signature
from tnlayers.compress._errors import RejectedBatchError, brief, raise_if_out_of_memory
from tnlayers.compress._modules import CopyOnWrite
from tnlayers.compress._trees import copied_to, map_tensors, tensors_in

Forward = Callable[[Any, Any], Any]

_MOST_READ = 2**20
_RECURRENT = torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu
_log = logging.getLogger(__name__)


class _Unfused(TorchFunctionMode):
    """Under any mode, torch's transformer modules call their layers, which are then seen.

    Unlike torch's switch for that, a mode holds for its own thread alone.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return passed_on(func, args, kwargs)


class _Differentiable(TorchFunctionMode):
    """cuDNN differentiates a recurrent layer only in training, which without dropout is alike."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _RECURRENT and len(args) == 9 and torch.is_grad_enabled():
            # A packed input has its batch sizes as one more argument ahead of the flags.
            at = 5 if isinstance(args[3], bool) else 6
            if not args[at + 1]:
                args = (*args[:at], 0.0, True, *args[at + 2 :])
        return passed_on(func, args, kwargs)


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
        self.device = next(model.parameters(), torch.empty(0, device="cpu")).device
        self.context: Callable[[], Any] = contextlib.nullcontext  # entered around every call
        self.placement: Placement | None = None
        if placement is not None:
            self.place(placement)
        self._copies, self._guards = True, is_copy
        self._unfuses = any(isinstance(own, nn.MultiheadAttention) for own in model.modules())
        self._recurs = any(isinstance(own, nn.RNNBase) for own in model.modules())
        self.written: set[int] = set()  # the `id` of each tensor that the first call changed
        # A key-value cache would only hold memory.
        has_cache = hasattr(model, "config") and "use_cache" in self.signature.names
        self._extras = {"use_cache": False} if has_cache else {}

    def on(self, model: nn.Module) -> Caller:
        """A caller of a light copy of this one's model, which runs it in the same way."""
        other = Caller(model, self.forward, is_copy=True, placement=self.placement)
        other.context = self.context
        return other

    def for_timing(self) -> Caller:
        """A caller that leaves torch's fused attention as the user has set it."""
        other = copy.copy(self)
        other._unfuses = False
        return other

    def place(self, placement: Placement) -> None:
        self.placement, self.device = placement, placement.input_device
        self.context = placement.active

    def without_labels(self, batch: Any) -> Any:
        return batch if self.forward is not None else self.signature.inputs_of(batch).inputs

    def __call__(self, batch: Any) -> Any:
        # A model gets a copy until it is seen not to write to its input.
        inputs = map_tensors(lambda t: t.to(self.device, copy=self._copies), batch)
        if self.forward is None:  # A `forward` may count on the very objects that it was given.
            inputs = copied_to(self.device, inputs)
        guard = CopyOnWrite(self.model, _MOST_READ) if self._guards else None
        with (
            torch.set_grad_enabled(torch.is_grad_enabled()),  # The model may switch it for good.
            self.context(),
            _Unfused() if self._unfuses else contextlib.nullcontext(),
            _Differentiable()
            if self._recurs and torch.is_grad_enabled()
            else contextlib.nullcontext(),
            guard or contextlib.nullcontext(),
        ):
            output = self.run(inputs)
        self._copies = self._copies and any(map(_may_be_written, tensors_in(inputs)))
        self._guards = False
        self.written |= guard.written if guard else set()
        return output

    def run(self, inputs: Any) -> Any:
        """The call itself, on inputs that are where the model is."""
        try:
            return self._run(inputs)
        except Exception as error:
            raise_if_out_of_memory(error)
            if is_ours(error):
                raise
            rejection = RejectedBatchError(
                f"the model rejected a batch of {describe_batch(inputs)}: {brief(error)}. Give "
                "batches of the shape and dtype that it takes, or pass "
                "forward=, as in forward=lambda model, batch: model(batch.x, batch.edges)"
            )
            rejection.batch = inputs
            raise rejection from error

    def _run(self, inputs: Any) -> Any:
        if self.forward is not None:
            return by_model(self.forward, self.model, inputs)
        if isinstance(inputs, Mapping) and self.signature.takes_whole(inputs):
            try:
                return by_model(self.model, inputs, **self._extras)
            except (TypeError, AttributeError) as error:
                # If keywords fail too, their error names a key that the model does not take.
                if is_ours(error):
                    raise
        if isinstance(inputs, Mapping):
            return by_model(self.model, **(self._extras | dict(inputs)))
        arguments = inputs if isinstance(inputs, tuple) else (inputs,)
        return by_model(self.model, *arguments, **self._extras)

    def accepts(self, batch: Any) -> bool:
        try:
            self(batch)
        except RejectedBatchError as error:
            _log.debug("a trial call was rejected: %s", error)
            return False
        return True


def _may_be_written(tensor: torch.Tensor) -> bool:
    return tensor.is_inference() or bool(tensor._version)
