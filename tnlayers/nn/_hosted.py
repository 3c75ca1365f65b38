"""A module with a weight of its own, whose `forward` runs around a factorized product.

The *host* keeps its class and all but its weight. That moves to a plain child, `inner`. While the
host's `forward` runs, the one product that its weight goes into is answered by the child. What the
host does to the weight before, such as standardising it, is in the child's weight already.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
import torch.nn.functional as F
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from tnlayers.nn._base import FactorizedLayer, drop_placeholder, weights_of
from tnlayers.nn._composite import Composite, copied, dense_form
from tnlayers.nn._conv_base import FactorizedConv
from tnlayers.nn._embedding_base import FactorizedEmbedding
from tnlayers.nn._linear_base import FactorizedLinear
from tnlayers.nn._machinery._deferred import deferred, is_deferred, linear_arguments
from tnlayers.nn._machinery._effective import retyped
from tnlayers.nn._machinery._rebuilt import read_only

_CONVOLUTIONS = {F.conv1d: nn.Conv1d, F.conv2d: nn.Conv2d, F.conv3d: nn.Conv3d}
_CONV_DEFAULTS = {"stride": 1, "padding": 0, "dilation": 1, "groups": 1}
_TABLE_DEFAULTS = {
    "padding_idx": None,
    "max_norm": None,
    "norm_type": 2.0,
    "scale_grad_by_freq": False,
    "sparse": False,
}
# Of their second argument, these read only the dtype or the shape.
_IMITATING = ("to", "type_as", "view_as", "reshape_as", "expand_as")


class OtherUseError(RuntimeError):
    """A host does something with its weight that its child cannot answer."""


class Product(NamedTuple):
    """A call of a torch function, as that of a dense layer without a bias."""

    dense_type: type[nn.Module]
    input: Any
    weight: Any
    bias: Any
    settings: dict[str, Any]


def as_product(func: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Product | None:
    def named(*names: str) -> dict[str, Any]:
        return dict(zip(names, args, strict=False)) | dict(kwargs)

    name = getattr(func, "__name__", "")
    if func is F.linear:
        return Product(nn.Linear, *linear_arguments(args, kwargs), {})
    if name in ("matmul", "__matmul__", "mm", "addmm") and not kwargs and args[-1].ndim == 2:
        return Product(nn.Linear, args[-2], args[-1].T, args[0] if name == "addmm" else None, {})
    if func is F.embedding:
        given: dict[str, Any] = _TABLE_DEFAULTS | named("input", "weight", *_TABLE_DEFAULTS)
        return Product(nn.Embedding, given.pop("input"), given.pop("weight"), None, given)
    if func in _CONVOLUTIONS:
        given = _CONV_DEFAULTS | named("input", "weight", "bias", *_CONV_DEFAULTS)
        x, weight, bias = given.pop("input"), given.pop("weight"), given.pop("bias", None)
        for key in ("stride", "padding", "dilation"):
            if not isinstance(given[key], str):
                sizes = (given[key],) if isinstance(given[key], int) else tuple(given[key])
                given[key] = sizes * ((weight.ndim - 2) // len(sizes))
        return Product(_CONVOLUTIONS[func], x, weight, bias, given)
    return None


class WeightFollower(TorchFunctionMode):
    """Follows what is computed from a weight, and has `answer` compute a product that it enters."""

    def __init__(
        self, weight: torch.Tensor, answer: Callable[[Product], Any], stand_in: Any = None
    ) -> None:
        super().__init__()
        self._weight, self._answer, self._stand_in = weight, answer, stand_in
        self._derived = [weight]

    def is_derived(self, tree: Any) -> bool:
        return any(leaf is own for leaf in tree_leaves(tree) for own in self._derived)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def swapped(leaf: Any) -> Any:
            return self._weight if is_deferred(leaf) and leaf.layer == self._stand_in else leaf

        kwargs = kwargs or {}
        if self._stand_in is not None:
            args, kwargs = tree_map(swapped, (args, kwargs))
        is_imitating = getattr(func, "__name__", "") in _IMITATING
        if not self.is_derived(args[:1] if is_imitating else (args, kwargs)):
            return func(*args, **kwargs)
        product = as_product(func, args, kwargs)
        if product is not None and not self.is_derived((product.input, product.bias)):
            return self._answer(product)
        result = func(*args, **kwargs)
        self._derived += [leaf for leaf in tree_leaves(result) if torch.is_tensor(leaf)]
        return result


def with_bias(y: torch.Tensor, product: Product) -> torch.Tensor:
    if product.bias is None:
        return y
    axes = product.weight.ndim - 2
    return y + (product.bias.view(-1, *[1] * axes) if axes else product.bias).to(y.dtype)


class Hosted(Composite):
    """Mixed into the host's own class by `host`."""

    inner: Any
    _own_class: ClassVar[type[nn.Module]]
    _weight_shape: tuple[int, ...]
    _relation: str  # The child's weight is the host's, "as it is", "transposed" or "derived".
    _absorbed: tuple[str, ...] = ()  # parameters that only went into the weight, and are gone

    def _weight(self) -> torch.Tensor:
        weight = self.inner.weight * 1
        return weight.T if self._relation == "transposed" else weight.reshape(self._weight_shape)

    def _like(self) -> torch.Tensor:
        return self.inner._like() if isinstance(self.inner, FactorizedLayer) else self.inner.weight

    @property
    def weight(self) -> torch.Tensor:
        return deferred(_WeightOf(self), self._like(), self._weight_shape)

    def _answer(self, product: Product) -> torch.Tensor:
        if any(getattr(self.inner, key) != value for key, value in product.settings.items()):
            raise OtherUseError(
                f"this {type(self).__name__} now applies its weight with other settings than when "
                "it was compressed; exclude it from compression"
            )
        return with_bias(self.inner(product.input), product)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        like = self._like()
        hollow = _hollow(like, self._weight_shape)
        for name in self._absorbed:  # `to` does not move plain attributes.
            path, _, leaf = name.rpartition(".")
            attributes = vars(self.get_submodule(path))
            if (attributes[leaf].dtype, attributes[leaf].device) != (like.dtype, like.device):
                attributes[leaf] = _hollow(like, attributes[leaf].shape)
        if torch.compiler.is_compiling():
            # A compiler takes no stand-in for a tensor, and nobody sees its copy of the module.
            twin = retyped(self, self._own_class)
            vars(twin)["weight"], run = hollow, twin.forward
        else:
            run = super().forward
        with WeightFollower(hollow, self._answer, _WeightOf(self)) as follower:
            output = run(*args, **kwargs)
        if follower.is_derived(output):
            raise OtherUseError(
                f"this {type(self).__name__} now uses its weight in another way than when it was "
                "compressed; exclude it from compression"
            )
        return output

    def packed(self) -> nn.Module:
        inner = dense_form(self.inner)
        if self._relation == "derived":  # The weight that it was derived from is lost.
            result = retyped(self, type(self))
            result.inner = inner
            return result
        result = retyped(self, self._own_class)
        del result.inner, result._weight_shape, result._relation
        values = inner.weight.T.contiguous() if self._relation == "transposed" else inner.weight
        result._parameters = {"weight": copied(values, inner.weight), **result._parameters}
        return result

    def _recipe(self) -> dict[str, Any]:
        kind = getattr(self.inner, "dense_type", type(self.inner))
        family = {nn.Linear: FactorizedLinear, nn.Embedding: FactorizedEmbedding}.get(
            kind, FactorizedConv
        )
        inner = {"type": kind.__name__, "arguments": family._arguments(self.inner)}  # type: ignore[attr-defined]
        recipe = {"class": "Hosted", "relation": self._relation, "inner": inner}
        return recipe | ({"absorbed": list(self._absorbed)} if self._absorbed else {})

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.pop(f"{prefix}weight", None)  # A class may write it by name.

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        drop_placeholder(state_dict, f"{prefix}weight")
        for name in self._absorbed:  # Format version 2 kept them, though they did nothing.
            state_dict.pop(prefix + name, None)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _empty_host, (self._own_class,), self.__getstate__()


@dataclass(frozen=True)
class _WeightOf:
    """What a host's deferred weight refers to. It is no layer, so no product is handed to it."""

    host: Hosted

    def _weight(self) -> torch.Tensor:
        return self.host._weight()

    def _guarded_weight(self) -> torch.Tensor:
        return read_only(self._weight(), made_of=weights_of(self.host.inner))


@functools.cache
def _host_class(cls: type[nn.Module]) -> type[Hosted]:
    return type(cls.__name__, (Hosted, cls), {"_own_class": cls, "__module__": cls.__module__})


def _empty_host(cls: type[nn.Module]) -> Hosted:
    return object.__new__(_host_class(cls))  # type: ignore[arg-type]


def _hollow(like: torch.Tensor, shape: Sequence[int]) -> torch.Tensor:
    """It takes no memory, and stands for a tensor whose values no longer matter."""
    return torch.ones((), dtype=like.dtype, device=like.device).expand(shape)


def _hollow_out(module: Any, name: str) -> None:
    """Turn a parameter into a plain attribute, in modules that the original does not share."""
    child, _, rest = name.partition(".")
    if rest:
        own = module._modules[child]
        module._modules[child] = retyped(own, type(own))
        _hollow_out(module._modules[child], rest)
    else:
        old = module._parameters.pop(name)
        vars(module)[name] = _hollow(old, old.shape)


def host(
    module: nn.Module, inner: nn.Module, relation: str, absorbed: Sequence[str] = ()
) -> Hosted:
    """`module` with `inner` in place of its weight, and of the `absorbed` parameters.

    The two share all else.
    """
    result = retyped(module, _host_class(type(module)))  # type: ignore[arg-type]
    result._weight_shape, result._relation = tuple(result._parameters.pop("weight").shape), relation
    result.inner = inner.train(module.training)
    for name in absorbed:
        _hollow_out(result, name)
    if absorbed:
        result._absorbed = tuple(absorbed)
    return result
