"""Factorized replacements for `nn.LSTM` and `nn.GRU`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import PackedSequence

from tnlayers.nn._base import FactorizedLayer, to_be_fitted
from tnlayers.nn._composite import Composite, copied, dense_form
from tnlayers.nn._linear import LowRankLinear
from tnlayers.nn._pair import linear_with

_R = TypeVar("_R", bound="FactorizedRNN")
_SETTINGS = "input_size hidden_size num_layers bias batch_first dropout bidirectional"
State = list[torch.Tensor]


class FactorizedRNN(Composite):
    """The base of the recurrent layers. Each of their matrices is a linear layer of its own.

    The child `ih_l0` holds `weight_ih_l0` and `bias_ih_l0`, and so on. The dense layer's names can
    still be read. The constructor takes the dense layer's arguments, then a keyword `rank`.
    """

    dense_type: ClassVar[Any]
    mode: str
    hidden_size: int
    proj_size: int
    num_layers: int
    dropout: float
    batch_first: bool
    bidirectional: bool

    def __init__(
        self,
        *args: Any,
        rank: int,
        init_std: float | None = None,
        device: Any = None,
        dtype: Any = None,
        **kwargs: Any,
    ) -> None:
        dense = self.dense_type(*args, **kwargs, device="meta")
        self._adopt(dense)
        for name, (weight, bias) in _matrices(dense).items():
            outputs, inputs = weight.shape
            child = LowRankLinear(inputs, outputs, bias is not None, device, dtype, rank=rank)
            child.init_std, child._fan = init_std, self.hidden_size
            self.add_module(name, child)
        self.reset_parameters()

    def _adopt(self, dense: Any) -> None:
        nn.Module.__init__(self)
        for name in (*_SETTINGS.split(), "mode", "proj_size", "training"):
            setattr(self, name, getattr(dense, name))

    @classmethod
    def _around(cls: type[_R], dense: Any, share: bool) -> _R:
        """The equal layer, whose children are dense."""
        result = cls.__new__(cls)
        result._adopt(dense)
        for name, tensors in _matrices(dense).items():
            child = linear_with(*(copied(tensor, tensor, share) for tensor in tensors))
            result.add_module(name, child.train(dense.training))
        return result

    @classmethod
    def from_dense(
        cls: type[_R],
        layer: nn.Module,
        rank: int | None = None,
        *,
        eps: float | None = None,
        keep_params: float | None = None,
    ) -> _R:
        """Fit each matrix of a trained layer, as `LowRankLinear.from_dense` does."""
        layer = to_be_fitted(layer, cls)
        result = cls._around(layer, share=True)
        for name, child in result.named_children():
            result.add_module(
                name, LowRankLinear.from_dense(child, rank, eps=eps, keep_params=keep_params)
            )
        return result

    def _factorized_children(self) -> dict[str, Any]:
        return {
            name: own for name, own in self.named_children() if isinstance(own, FactorizedLayer)
        }

    @property
    def rank(self) -> int:
        """The largest rank among its factorized matrices."""
        return max(child.rank for child in self._factorized_children().values())

    def truncate(self: _R, rank: int | None = None, *, eps: float | None = None) -> _R:
        """Lower the rank of each factorized matrix in place. Returns this layer."""
        for child in self._factorized_children().values():
            child.truncate(rank, eps=eps)
        return self

    def grow(self: _R, rank: int, *, noise: float = 0.0) -> _R:
        """Raise the rank of each factorized matrix in place, keeping it. Returns this layer."""
        for child in self._factorized_children().values():
            child.grow(rank, noise=noise)
        return self

    def factorized(self) -> dict[str, Any]:
        """Each factorized matrix as a `tnlayers.core` object, by the dense layer's name for it."""
        return {
            f"weight_{name}": own.factorized() for name, own in self._factorized_children().items()
        }

    def to_dense(self) -> nn.Module:
        """The equal `torch.nn` layer, with parameters of its own."""
        settings = {name: getattr(self, name) for name in _SETTINGS.split()}
        settings |= {"proj_size": self.proj_size} if self.proj_size else {}
        dense = self.dense_type(**settings, device="meta")
        for name, child in self.named_children():
            for kind, tensor in dense_form(child).named_parameters():
                setattr(dense, f"{kind}_{name}", copied(tensor, tensor))
        return dense.train(self.training)

    packed = to_dense

    def macs(self, input_shape: Sequence[int]) -> int:
        """The multiply-accumulates of `forward`."""
        weights = (p for name, p in self.named_parameters() if not name.endswith("bias"))
        return math.prod(input_shape[:-1]) * sum(weight.numel() for weight in weights)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Start afresh, with `init_std`, or else the variance that the dense layer starts with."""
        bound = self.hidden_size**-0.5
        for child in self._factorized_children().values():
            child._fan = self.hidden_size
            child._randomize(child._fresh_variance())
        for name, parameter in self.named_parameters():
            if name.endswith("bias") or name.count(".") == 1:
                parameter.uniform_(-bound, bound)

    def _recipe(self) -> dict[str, Any]:
        return {"class": type(self).__name__}

    # torch's own versions of these look after one flat buffer of weights, and there is none.
    __getstate__ = nn.Module.__getstate__
    __setstate__ = nn.Module.__setstate__
    _apply = nn.Module._apply
    _replicate_for_data_parallel = nn.Module._replicate_for_data_parallel

    @property
    def all_weights(self) -> list[list[torch.Tensor]]:
        """As in torch: for each layer and direction, its weights and then its biases."""
        ends = ("", "_reverse")[: 1 + self.bidirectional]
        kinds = ["weight_ih", "weight_hh"]
        kinds += ["bias_ih", "bias_hh"] * bool(self.bias) + ["weight_hr"] * bool(self.proj_size)
        return [
            [getattr(self, f"{kind}_l{k}{end}") for kind in kinds]
            for k in range(self.num_layers)
            for end in ends
        ]

    def flatten_parameters(self) -> None:
        """Does nothing; models call it on the dense layer."""

    def _in_child(self, name: str) -> tuple[Any, str] | None:
        """Where a name of the dense layer's leads."""
        kind, _, child = name.partition("_")
        is_known = kind in ("weight", "bias") and child in vars(self).get("_modules", ())
        return (self._modules[child], kind) if is_known else None

    def __getattr__(self, name: str) -> Any:
        place = self._in_child(name)
        return super().__getattr__(name) if place is None else getattr(*place)

    def __setattr__(self, name: str, value: Any) -> None:
        if (place := self._in_child(name)) is None:
            nn.Module.__setattr__(self, name, value)
        else:
            setattr(*place, value)

    def _step(self, gates: torch.Tensor, state: State, suffix: str) -> State:
        """The next state, from the input's share of the gates."""
        raise NotImplementedError

    def _sweep(
        self, x: torch.Tensor, state: State, suffix: str, batch_sizes: list[int] | None
    ) -> tuple[torch.Tensor, State]:
        """One layer in one direction. The inputs of all steps go through their matrix at once."""
        gates = getattr(self, f"ih{suffix}")(x)
        steps = gates.unbind() if batch_sizes is None else gates.split(batch_sizes)
        order, outputs = -1 if suffix.endswith("reverse") else 1, []
        for step in steps[::order]:
            if batch_sizes is None or len(step) == batch_sizes[0]:
                state = new = self._step(step, state, suffix)
            else:  # The shorter sequences have ended, or have not begun.
                new = self._step(step, [part[: len(step)] for part in state], suffix)
                state = [torch.cat([a, b[len(step) :]]) for a, b in zip(new, state, strict=True)]
            outputs.append(new[0])
        return (torch.stack if batch_sizes is None else torch.cat)(outputs[::order]), state

    def _initial(self, hx: Any, x: torch.Tensor, batch: int, is_batch: bool) -> State:
        count = self.num_layers * (1 + self.bidirectional)
        widths = [self.proj_size or self.hidden_size, self.hidden_size][: 1 + (self.mode == "LSTM")]
        if hx is None:
            return [x.new_zeros(count, batch, width) for width in widths]
        parts = list(hx) if self.mode == "LSTM" else [hx]
        expected = [(count, *[batch] * is_batch, width) for width in widths]
        if [tuple(part.shape) for part in parts] != expected:
            given = [tuple(part.shape) for part in parts]
            raise RuntimeError(f"the hidden state must have shapes {expected}, got {given}")
        return parts if is_batch else [part[:, None] for part in parts]

    def forward(self, input: Any, hx: Any = None) -> Any:
        is_packed = isinstance(input, PackedSequence)
        if not is_packed and input.dim() not in (2, 3):
            raise ValueError(f"{type(self).__name__} takes a 2-D or 3-D input, got {input.dim()}-D")
        is_batch, batch_sizes = is_packed or input.dim() == 3, None
        if is_packed:
            x, batch_sizes = input.data, input.batch_sizes.tolist()
        else:
            x = (
                input[:, None]
                if not is_batch
                else input.transpose(0, 1)
                if self.batch_first
                else input
            )
        initial = self._initial(hx, x, batch_sizes[0] if batch_sizes else x.shape[1], is_batch)
        if is_packed and input.sorted_indices is not None:
            initial = [part.index_select(1, input.sorted_indices) for part in initial]
        finals: list[State] = []
        for layer in range(self.num_layers):
            x = F.dropout(x, self.dropout, self.training) if layer else x
            outputs = []
            for suffix in (f"_l{layer}", f"_l{layer}_reverse")[: 1 + self.bidirectional]:
                output, final = self._sweep(
                    x, [part[len(finals)] for part in initial], suffix, batch_sizes
                )
                outputs.append(output)
                finals.append(final)
            x = torch.cat(outputs, -1) if self.bidirectional else outputs[0]
        state = [torch.stack(parts) for parts in zip(*finals, strict=True)]
        if is_packed:
            x = PackedSequence(x, *input[1:])
            if input.unsorted_indices is not None:
                state = [part.index_select(1, input.unsorted_indices) for part in state]
        elif not is_batch:
            x, state = x[:, 0], [part[:, 0] for part in state]
        elif self.batch_first:
            x = x.transpose(0, 1)
        return x, tuple(state) if self.mode == "LSTM" else state[0]


def _matrices(dense: nn.Module) -> dict[str, tuple[Any, Any]]:
    """Each weight with its bias, by the name of the child that holds them."""
    every: Any = dense._flat_weights_names
    names = (name.removeprefix("weight_") for name in every if name.startswith("weight_"))
    return {
        name: (getattr(dense, f"weight_{name}"), getattr(dense, f"bias_{name}", None))
        for name in names
    }


class LowRankLSTM(FactorizedRNN, nn.LSTM):  # type: ignore[misc]
    """An `nn.LSTM` whose matrices are each a product of two thin ones.

    >>> output, (h, c) = LowRankLSTM(256, 512, num_layers=2, rank=64)(torch.ones(7, 3, 256))
    >>> output.shape
    torch.Size([7, 3, 512])
    """

    dense_type = nn.LSTM

    def _step(self, gates: torch.Tensor, state: State, suffix: str) -> State:
        gates = gates + getattr(self, f"hh{suffix}")(state[0])
        admit, forget, _, emit = gates.sigmoid().chunk(4, 1)
        candidate = gates[:, 2 * self.hidden_size : 3 * self.hidden_size].tanh()
        cell = torch.addcmul(forget * state[1], admit, candidate)
        hidden = emit * cell.tanh()
        return [getattr(self, f"hr{suffix}")(hidden) if self.proj_size else hidden, cell]


class LowRankGRU(FactorizedRNN, nn.GRU):  # type: ignore[misc]
    """An `nn.GRU` whose matrices are each a product of two thin ones.

    >>> LowRankGRU(256, 512, batch_first=True, rank=64)(torch.ones(3, 7, 256))[1].shape
    torch.Size([1, 3, 512])
    """

    dense_type = nn.GRU

    def _step(self, gates: torch.Tensor, state: State, suffix: str) -> State:
        recurrent, cut = getattr(self, f"hh{suffix}")(state[0]), 2 * self.hidden_size
        reset, update = (gates[:, :cut] + recurrent[:, :cut]).sigmoid().chunk(2, 1)
        candidate = torch.addcmul(gates[:, cut:], reset, recurrent[:, cut:]).tanh()
        return [torch.addcmul(candidate, update, state[0] - candidate)]


def opened_recurrent(dense: Any, share: bool) -> FactorizedRNN:
    """The equal layer, with each matrix as a dense child; with `share`, on the same memory."""
    return (LowRankLSTM if isinstance(dense, nn.LSTM) else LowRankGRU)._around(dense, share)
