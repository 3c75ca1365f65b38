"""The effective weights of a quantized torch model: each layer is run on an identity matrix."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._adapter import like_inputs, sample_input
from tnlayers.compress._analysis import Layer
from tnlayers.compress._blame import by_model
from tnlayers.compress._errors import CompressionError, brief, raise_if_out_of_memory
from tnlayers.compress._executor import Cache, digest
from tnlayers.compress._modules import with_parameters
from tnlayers.compress._progress import track
from tnlayers.compress._quantized._original import not_the_original
from tnlayers.compress._quantized._protocol import Rounded, is_same_vector
from tnlayers.compress._trees import is_close, is_finite, tensors_in

_PROBED = nn.Linear, nn.Embedding, nn.Conv1d, nn.Conv2d, nn.Conv3d
_ENTRIES_AT_ONCE = 2**24
_OVER_BIAS = 64.0  # the identity's scale, so that half precision does not lose it beside a bias
_NONLINEAR = 0.25  # as a relative error; it leaves room for quantized activations


def _storages(tensor: Any) -> Iterator[torch.Tensor]:
    """A quantizer's tensor subclass shows a float tensor, and holds others."""
    if not hasattr(tensor, "__tensor_flatten__"):
        yield tensor
        return
    for name in tensor.__tensor_flatten__()[0]:
        yield from _storages(getattr(tensor, name))


def packed_bytes(model: nn.Module) -> int:
    held = (own for tensor in tensors_in(model.state_dict()) for own in _storages(tensor))
    # A tensor in a kernel's own layout has no address.
    sizes = {id(own) if own.is_mkldnn else own.data_ptr(): own.nbytes for own in list(held)}
    return sum(sizes.values())


def _taps(dense: Any) -> tuple[torch.Tensor, tuple[int, ...], tuple[int, ...]]:
    """One image for each tap of a convolution's kernel; and the output pixel that sees them."""
    before = dense._reversed_padding_repeated_twice[::2][::-1]
    pixel = tuple(math.ceil(pad / step) for pad, step in zip(before, dense.stride, strict=True))
    starts = [k * step - pad for k, step, pad in zip(pixel, dense.stride, before, strict=True)]
    window = [
        slice(start, start + gap * (size - 1) + 1, gap)
        for start, gap, size in zip(starts, dense.dilation, dense.kernel_size, strict=True)
    ]
    count, extent = math.prod(dense.kernel_size), tuple(own.stop + max(before) for own in window)
    images = torch.zeros(count, *extent, device="cpu")
    images[(slice(None), *window)] = torch.eye(count, device="cpu").unflatten(1, dense.kernel_size)
    return images, extent, pixel


def effective_weight(run: Any, dense: Any) -> torch.Tensor:
    """The weight that `dense` would need to compute what `run` does."""
    if isinstance(dense, nn.Embedding):
        return run(torch.arange(dense.num_embeddings, device="cpu"))
    is_linear, features = isinstance(dense, nn.Linear), dense.weight[0].numel()
    taps, extent, pixel = (torch.ones(1, device="cpu"), (), ()) if is_linear else _taps(dense)
    channels, groups = dense.weight.shape[1], getattr(dense, "groups", 1)
    scale = 1.0 if dense.bias is None else _OVER_BIAS

    def responses(index: torch.Tensor, size: float) -> torch.Tensor:
        x = torch.zeros(len(index), groups, channels, *extent, device="cpu")
        places = torch.arange(len(index), device="cpu"), slice(None), index // len(taps)
        x[places] = size * taps[index % len(taps)].unsqueeze(1)
        return run(x.flatten(1, 2))[(..., *pixel)]

    every = torch.arange(features, device="cpu")
    step = max(_ENTRIES_AT_ONCE // (groups * channels * math.prod(extent)), 1)
    columns = torch.cat([responses(index, scale) for index in every.split(step)])
    return ((columns - responses(every[:1], 0.0)) / scale).T.reshape(dense.weight.shape)


def _is_linear_in(run: Any, dense: Any, weight: torch.Tensor) -> bool:
    x = sample_input(dense)
    plain = with_parameters(dense, {dense.weight: weight}).to("cpu", torch.float32)
    got, expected = run(x), plain(x)
    if x.is_floating_point():
        got, expected = got - run(0 * x), expected - plain(0 * x)
    return bool((got - expected).norm() <= _NONLINEAR * expected.norm() + 1e-12)


class QuantizedModule:
    architecture: str | None = None

    def __init__(self, model: nn.Module) -> None:
        self.model: nn.Module | None = model
        self.name, self.bytes = f"the quantized {type(model).__name__}", packed_bytes(model)
        self._modules = dict(model.named_modules(remove_duplicate=False))

    def _run(self, name: str, x: torch.Tensor) -> torch.Tensor:
        module = self._modules[name]
        x = like_inputs(x, module, self._modules[""])
        try:
            return by_model(module, x).to("cpu", torch.float32)
        except Exception as error:
            raise_if_out_of_memory(error)
            raise CompressionError(
                f"{name!r} of {self.name} does not take the dense layer's input ({brief(error)}); "
                "the dense model must be its original, and it must be able to run where it is"
            ) from error

    def _weight(self, layer: Layer) -> torch.Tensor:
        run = functools.partial(self._run, layer.label)
        shape = layer.dense.weight.shape
        found = run(sample_input(layer.dense)).shape[-1 if layer.rows.is_lookup else 1]
        if found != shape[layer.rows.is_lookup]:
            raise not_the_original(
                self.name, f"{layer.label!r} has {found} outputs, and the dense weight {(*shape,)}"
            )
        weight = effective_weight(run, layer.dense)
        if is_finite(weight) and not _is_linear_in(run, layer.dense, weight):
            raise CompressionError(
                f"{layer.label!r} of {self.name} is not linear in its input, so it has no weight "
                "to correct; quantize its weights, and its activations only dynamically"
            )
        return weight

    def _shares_weight(self, module: nn.Module) -> bool:
        weight = module._parameters.get("weight")
        holders = {own for own in self._modules.values() if own._parameters.get("weight") is weight}
        return weight is not None and len(holders) > 1

    def rounded(
        self, dense: nn.Module, layers: Sequence[Layer], cache: Cache
    ) -> dict[str, Rounded]:
        if any(hasattr(own, "correction") for own in self._modules.values()):
            raise CompressionError(f"{self.name} has a correction already; give it without")
        found = {}
        probed = [own for own in layers if type(own.dense) in _PROBED and is_whole(own, dense)]
        for layer in track(probed, "Reading quantized layers"):
            if (module := self._modules.get(layer.label)) is None:
                raise not_the_original(self.name, f"it has no module {layer.label!r}")
            weight = self._weight(layer)
            cache.keep(key := f"quantized-{digest(weight)}", weight)
            obstacle = "its weight is tied" if self._shares_weight(module) else None
            found[layer.name] = Rounded(cache.reader(key), packed_bytes(module), obstacle=obstacle)
        return found

    def changed_vector(self, dense: nn.Module) -> str | None:
        theirs = dict(self._modules[""].named_parameters(remove_duplicate=False))
        for name, ours in dense.named_parameters():
            is_vector = ours.dim() == 1 and name in theirs and theirs[name].shape == ours.shape
            if is_vector and not is_same_vector(ours, theirs[name]):
                return name
        return None


def is_whole(layer: Layer, model: nn.Module) -> bool:
    """Whether a module of the user's model computes just this layer, so that a term can join it."""
    if layer.parent_recipe is None:
        return True
    if layer.label == layer.name:
        return False  # It is a part of an attention, a recurrent layer or a stack of experts.
    host = model.get_submodule(layer.label)
    x = like_inputs(sample_input(layer.dense), host, model)
    return is_close(by_model(host, x), layer.dense(x))
