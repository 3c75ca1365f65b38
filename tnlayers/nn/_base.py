"""What all factorized layers share."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.utils.flop_counter import FlopCounterMode

from tnlayers.core import relative_error
from tnlayers.core._fit import Metric, refine
from tnlayers.core._kernels import _checks, gaussian, tiny, widened, working
from tnlayers.nn._fresh import Fresh
from tnlayers.nn._machinery._chunks import is_eager
from tnlayers.nn._machinery._deferred import deferred
from tnlayers.nn._machinery._effective import plain_twin, refresh, weight_hooks
from tnlayers.nn._machinery._initialisers import noise_variance
from tnlayers.nn._machinery._ranks import Bonds, RankSearch, grown, higher_of, lower_of, size
from tnlayers.nn._machinery._rebuilt import lost_write, read_only
from tnlayers.nn._machinery._rescale import rescaled

Rank = int | Sequence[int]
Factors = list[torch.Tensor]
# The shape of each parameter, by name. A list of shapes is a `ParameterList`.
Layout = dict[str, Any]
_L = TypeVar("_L", bound="FactorizedLayer")

_MOST_REBUILT = 2**26
_STEPS = 200  # of L-BFGS, in a thorough fit
_LEAST_EFFORT = 0.06  # With fewer steps from a random start, a high rank fits no better than a low.


class FactorOverflowError(ValueError):
    """Fitted factors do not fit the layer's dtype."""


class FactorizedLayer(Fresh):
    """The base of every tnlayers layer: a dense layer whose weight is stored as factors.

    The constructor of a subclass takes the dense layer's arguments, then a keyword-only `rank`. A
    rank above what the shape allows is lowered to that.

    To add a format, derive from `FactorizedLinear`, `FactorizedConv` or `FactorizedEmbedding`, and
    define `max_rank`, `factor_shapes` and `rebuild`. All else has a default. Define `forward` to
    make the layer fast, and `initial_factors` to make its fit good.

    Attributes:
        dense_type: the `torch.nn` layer that this class replaces.
        init_std: the standard deviation of a fresh weight's entries. The constructor takes it
            too. By default it is the dense layer's.
    """

    rank: Any

    _replaces: str | None = None  # the name of the type that `compress_model` put this in place of
    _deferred: tuple[int, ...] | None = None  # the weight's shape, if the model itself reads it
    _is_tied = False

    # What a format defines.

    def max_rank(self) -> int:
        """The rank at which the format holds any weight of this layer's shape."""
        raise NotImplementedError(f"{type(self).__name__} must define max_rank")

    def factor_shapes(self) -> Layout:
        """The shape of each factor at `self.rank`, by the name that its parameter gets.

        A list of shapes becomes an `nn.ParameterList`. Every list of factors has this order.
        """
        raise NotImplementedError(f"{type(self).__name__} must define factor_shapes")

    def rebuild(self, factors: Factors) -> torch.Tensor:
        """The dense layer's weight, as a differentiable function of `factors` alone."""
        raise NotImplementedError(f"{type(self).__name__} must define rebuild")

    def initial_factors(self, weight: torch.Tensor) -> Factors:
        """Factors close to a dense `weight`, from which L-BFGS goes on. By default random ones.

        This layer's own parameters have no values yet when a fit calls it.
        """
        generator = torch.Generator().manual_seed(0)
        scale = (weight.square().mean() / self._terms()) ** (0.5 / len(self._factors()))
        return [scale * gaussian(factor.shape, weight, generator) for factor in self._factors()]

    def macs(self, input_shape: Sequence[int]) -> int:
        """The multiply-accumulates of `forward`. By default `FlopCounterMode` counts them."""
        takes_ids = self.dense_type is nn.Embedding
        # All leading axes count as a batch, though a convolution takes only one.
        axes = len(self.kernel_size) + 1 if hasattr(self, "kernel_size") else 1  # type: ignore[arg-type]
        input_shape = math.prod(input_shape[:-axes]), *input_shape[-axes:]
        example = torch.empty(*input_shape, dtype=torch.long if takes_ids else None, device="meta")
        template = self._at(self.rank).eval()
        with torch.no_grad(), FlopCounterMode(display=False) as counter:
            template(example)
        return counter.get_total_flops() // 2

    def factorized(self) -> Any:
        """The weight as a `tnlayers.core` object that shares this layer's parameters."""
        raise NotImplementedError(f"{type(self).__name__} has no counterpart in tnlayers.core")

    # What a kind of layer (linear, convolution, embedding) defines.

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        """The dense constructor's arguments, read off a dense layer or one of this class."""
        raise NotImplementedError

    def _matrix(self, weight: torch.Tensor) -> torch.Tensor:
        """A dense weight as the stack of matrices (groups, outputs, inputs) that it applies."""
        raise NotImplementedError

    def _from_matrix(self, matrix: torch.Tensor) -> torch.Tensor:
        """The inverse of `_matrix`."""
        raise NotImplementedError

    # Where the built-in formats do better than a default that serves any format.

    _THOROUGH_ERROR: ClassVar[float] = 1.0  # a long weighted fit's at best, over a quick one's

    def _set_rank(self, rank: Any) -> None:
        self.rank = min(_checks.count(rank, "rank"), self.max_rank())

    def _terms(self) -> int:
        """How many products of the factors' entries add up to one entry of the weight."""
        ones = [torch.ones(factor.shape, device="cpu") for factor in self._factors()]
        return max(round(float(self.rebuild(ones).abs().mean())), 1)

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> Factors:
        """The factors, up to a reshape. `effort` scales the iterations, and 1 is thorough."""
        start = self.initial_factors(self._from_matrix(matrix))
        steps = math.ceil(_STEPS * max(effort, _LEAST_EFFORT))
        return refine(start, self._approximation, matrix, metric, steps)

    def _errors_by_rank(self, matrix: torch.Tensor) -> torch.Tensor | None:
        """The squared errors from rank 0 on, for a format in which one fit gives them all."""
        return None

    def _matrix_rank(self) -> int | None:
        """A bound on the rank of the weight as a matrix, if the format has one."""
        return None

    def _lowered(self, factors: Factors, to: Any) -> Factors:
        """The factors of the layer `to`, of lower rank."""
        return to._fit(self._approximation(factors), Metric(), 1.0)

    def _bonds(self, factors: Factors) -> Bonds | None:
        """Views of the factors in which each rank has an axis of its own."""
        return None

    def _overhead(self, input_shape: Sequence[int]) -> int:
        """Roughly the time that `forward` takes besides its MACs, in MACs of a large product."""
        return 0

    def _rank_at(self, level: int) -> Rank:
        """The ranks in order of size, so that a search over several ranks runs over one number."""
        return level

    def _max_level(self) -> int:
        return self.max_rank()

    def _options(self) -> dict[str, Any]:
        """The keyword-only constructor arguments."""
        return {"rank": self.rank}

    @property
    def weight(self) -> torch.Tensor:
        """The dense weight: differentiable, and rebuilt on every read.

        A write that only scales the outputs goes into a factor. A random draw gives fresh factors
        of its variance. Any other write raises.
        """
        if self._deferred is not None:
            return deferred(self, self._like(), self._deferred)
        return self._guarded_weight()

    def _guarded_weight(self) -> torch.Tensor:
        if not is_eager():
            return self._weight()
        return read_only(self._weight(), self._write, weights_of(self), self._is_fresh)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            super().__setattr__(name, value)
        elif isinstance(value, nn.Parameter):
            self._write(value)
        else:
            raise lost_write()

    @torch.no_grad()
    def _write(self, weight: torch.Tensor, is_drawn: bool = False) -> None:
        factors = self._factors()
        if not self._has_plain_factors():
            raise lost_write()
        if is_drawn and factors[0].is_meta:
            return
        if is_drawn and (variance := noise_variance(weight)) is not None:
            self._randomize(variance)
            return
        # A tied layer would change the other too, and a quantized factor would not take it.
        is_own = not self._is_tied and all(type(own) is nn.Parameter for own in factors)
        if not is_own or factors[0].is_meta or weight.shape != self._weight().shape:
            raise lost_write()
        with uncast(factors[0]):
            if not self._take_scaled(self._matrix(weight.to(factors[0].device))):
                raise lost_write()

    def _take_scaled(self, wanted: torch.Tensor) -> bool:
        """Take on these matrices, in the same parameters, if they only scale the outputs."""
        factors = self._factors()
        found = rescaled(factors, lambda own: self._matrix(self.rebuild(list(own))), wanted)
        if found is not None:
            factors[found[0]].copy_(found[1])
        return found is not None

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        drop_placeholder(state_dict, f"{prefix}weight")
        if any(f"{prefix}{name}" in state_dict for name, _ in self.named_parameters()):
            self._is_fresh = False
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _like(self) -> torch.Tensor:
        """A tensor with the weight's dtype and device."""
        return self._factors()[0]

    def _weight(self) -> torch.Tensor:
        return self.rebuild(self._factors())

    def _defer(self) -> None:
        """From now on, rebuild `weight` only where its values are used."""
        dense: Any = self.dense_type(**self._arguments(self), device="meta")
        self._deferred = tuple(dense.weight.shape)

    @classmethod
    def from_dense(
        cls: type[_L],
        layer: nn.Module,
        rank: Rank | None = None,
        *,
        eps: float | None = None,
        keep_params: float | None = None,
        **shapes: Any,
    ) -> _L:
        """Fit a trained layer, keeping its dtype, device, mode and `requires_grad`.

        Args:
            layer: the dense layer, which is left as it is.
            rank: the rank; with `eps` or `keep_params`, the largest one allowed.
            eps: take the lowest rank whose weight is within this relative Frobenius error. A
                warning says if `rank` or `keep_params` prevents that.
            keep_params: the fraction of the layer's parameters to keep, at most.
            shapes: `in_shape` and `out_shape`, for a layer that takes them.
        """
        layer = to_be_fitted(layer, cls)
        if rank is None and eps is None and keep_params is None:
            raise ValueError("give rank=, eps= or keep_params= to say how far to compress")
        _checks.tolerance(eps, "eps")
        if keep_params is not None and not 0 < keep_params <= 1:
            raise ValueError(f"keep_params must be above 0 and at most 1, got {keep_params!r}")
        weight: Any = layer.weight
        _require_values(weight)
        with torch.inference_mode(False), torch.no_grad(), uncast(weight):
            result = cls._template(layer, 1 if rank is None else rank, **shapes)
            if eps is not None or keep_params is not None:
                result = result._sized(layer, rank is not None, eps, keep_params)
            return result._filled(layer, result._fit(result._target(layer), Metric(), 1.0))

    def _sized(self, dense: nn.Module, capped: bool, eps: float | None, keep: float | None) -> Any:
        search = RankSearch(self, capped)
        if keep is not None:
            search.most = search.last_within(keep * size(dense))
            if not search.most:
                raise ValueError(
                    f"keep_params={keep:g} is out of reach: at rank 1 a {type(self).__name__} "
                    f"keeps {size(search.template(1)) / size(dense):.3g} of this layer's parameters"
                )
        if eps is None:
            return search.template(search.most)
        target = self._target(dense)
        errors = self._errors_by_rank(target)

        def error(level: int) -> float:
            if errors is not None:
                return float(errors[level] / errors[0].clamp_min(tiny(target))) ** 0.5
            template = search.template(level)
            fit = template._approximation(template._fit(target, Metric(), 1.0))
            return float(relative_error(target, fit))

        return search.template(search.first_within(eps, _noise(target), error))

    def truncate(self: _L, rank: Rank | None = None, *, eps: float | None = None) -> _L:
        """Lower the rank in place, keeping the weight as close as possible. Returns this layer.

        It works on the factors, so a table too large to build can be truncated. The factors become
        new parameters: make the optimizer afterwards.

        Args:
            rank: the new rank; with `eps`, the largest one allowed. No rank is ever raised.
            eps: take the lowest rank whose weight is within this relative Frobenius error.
        """
        if rank is None and eps is None:
            raise ValueError("give rank= or eps= to say how far to truncate")
        _checks.tolerance(eps, "eps")
        like = self._require_own_factors()
        with torch.inference_mode(False), torch.no_grad(), uncast(like):
            factors = [widened(working(factor.detach())) for factor in self._as_fitted()]
            to: FactorizedLayer = self._at(self.rank if rank is None else rank)
            to = self._at(lower_of(to._ranks_in_full(), self._ranks_in_full()))

            def lowered(template: FactorizedLayer) -> Factors:
                return factors if size(template) == size(self) else self._lowered(factors, template)

            if eps is not None:
                search, distance = RankSearch(to, capped=True), self._distance_from(factors)
                to = search.template(
                    search.first_within(
                        eps,
                        _noise(working(like)),
                        lambda level: distance(
                            search.template(level), lowered(search.template(level))
                        ),
                    )
                )
            if size(to) < size(self):
                self._become(to._assign(lowered(to), like), self.rank if rank is None else rank)
        return self

    def grow(self: _L, rank: Rank, *, noise: float = 0.0) -> _L:
        """Raise the rank in place, keeping the weight. Returns this layer.

        Each new direction is random on one side and zero on the other, so it gets a gradient. The
        factors become new parameters: make the optimizer afterwards.

        Args:
            rank: the new rank. No rank is ever lowered.
            noise: the size of the other side too, beside the entries that are there. It changes
                the weight a little. `RiemannianSGD` needs some, such as 0.01.
        """
        _checks.tolerance(noise, "noise")
        like = self._require_own_factors()
        with torch.inference_mode(False), torch.no_grad(), uncast(like):
            to: FactorizedLayer = self._at(rank)
            to = self._at(higher_of(to._ranks_in_full(), self._ranks_in_full()))
            if to._ranks_in_full() != self._ranks_in_full():
                factors = [working(factor.detach()) for factor in self._as_fitted()]
                self._become(to._assign(self._raised(factors, to, noise), like), rank)
        return self

    def _raised(self, factors: Factors, to: Any, noise: float) -> Factors:
        """The factors of the layer `to`, of higher rank."""
        if (old := self._bonds(factors)) is not None:
            result = [factors[0].new_empty(own.shape) for own in to._as_fitted()]
            grown(old, to._bonds(result), noise)
            return result
        weight = self._approximation(factors)
        result = to._fit(weight, Metric(), 1.0)
        if (error := float(relative_error(weight, to._approximation(result)))) > 1e-3:
            warnings.warn(
                f"a {type(self).__name__} grows by a new fit, which changed its weight by "
                f"{error:.2g}; better `initial_factors` would keep it",
                stacklevel=3,
            )
        return result

    def _require_own_factors(self) -> torch.Tensor:
        """Raise unless its factors may be replaced. Returns one of them."""
        if self._is_tied:
            raise ValueError(
                "this layer shares its factors with another, and new ones would untie them; "
                "use compress_model on the whole model"
            )
        if weight_hooks(self) or parametrize.is_parametrized(self):
            raise ValueError(
                "a mask or a norm computes one of this layer's factors, and would not fit a new "
                "one; remove it first, as with torch.nn.utils.prune.remove"
            )
        for factor in self._factors():
            _require_values(factor)
        return self._factors()[0]

    def _become(self, to: FactorizedLayer, asked: Rank) -> None:
        """Take the ranks and the values of a layer on which all that can fail has happened."""
        with torch.enable_grad():
            flags = [factor.requires_grad for factor in self._factors()]
        values, rank = to._as_fitted(), as_given(asked, to._ranks_in_full())
        is_same = self._at(rank)._ranks_in_full() == to._ranks_in_full()
        self._create(rank if is_same else to.rank, "meta", None)
        self._assign(values, to._like()).train(self.training)
        for factor, flag in zip(self._factors(), flags, strict=True):
            factor.requires_grad_(flag)

    def _distance_from(self, factors: Factors) -> Callable[[Any, Factors], float]:
        if math.prod(self._matrix_shape) <= _MOST_REBUILT:
            weight = self._approximation(factors)
            return lambda to, values: float(relative_error(weight, to._approximation(values)))

        def flat(template: Any, values: Factors) -> Any:
            whole = self._at(template.rank)._assign(values, factors[0]).factorized()
            return whole.flatten() if hasattr(whole, "flatten") else whole

        return lambda to, values: float(relative_error(flat(self, factors), flat(to, values)).max())

    def to_dense(self) -> nn.Module:
        """The equal `torch.nn` layer, with parameters of its own."""
        dense = self.dense_type(**self._arguments(self), device="meta")
        with torch.enable_grad():
            factors = self._factors()
        with torch.no_grad(), uncast(factors[0]):
            weight = self._weight().clone(memory_format=torch.contiguous_format)
        dense.weight = nn.Parameter(weight, any(factor.requires_grad for factor in factors))
        if getattr(self, "bias", None) is not None:
            assert self.bias is not None
            dense.bias = nn.Parameter(self.bias.detach().clone(), self.bias.requires_grad)
        return dense.train(self.training)

    def _create(self, rank: Any, device: Any, dtype: Any) -> None:
        self._set_rank(rank)
        layout = self.factor_shapes()
        self._names = tuple(layout)
        for name, shape in layout.items():
            if isinstance(shape, list):
                setattr(self, name, nn.ParameterList(parameter(s, device, dtype) for s in shape))
            else:
                setattr(self, name, parameter(shape, device, dtype))
        self._link_parts()

    def _start(self, rank: Any, init_std: float | None, device: Any, dtype: Any) -> None:
        """The end of every constructor."""
        if init_std is not None:
            self.init_std = init_std
        self._create(rank, device, dtype)
        self.reset_parameters()

    def _stand_in(self) -> nn.Module:
        return self.to_dense()

    def _factors(self) -> Factors:
        if self._forward_pre_hooks:
            refresh(self)
        factors = []
        for name in self._names:
            value = getattr(self, name)
            factors += [value] if isinstance(value, torch.Tensor) else entries(value)
        return factors

    def _as_fitted(self) -> Factors:
        """This layer's values, in the form that `_fit` gives and `_assign` takes."""
        return self._factors()

    def _ranks_in_full(self) -> Any:
        """`rank`, with a count for each place where the format has several."""
        return getattr(self, "_ranks", self.rank)

    @classmethod
    def _template(cls: type[_L], dense: nn.Module, rank: Any, **shapes: Any) -> _L:
        """A layer with the settings of `dense`, and parameters that take no memory."""
        return cls(**cls._arguments(dense), device="meta", rank=rank, **shapes)

    def _at(self: _L, rank: Any) -> _L:
        return self._template(self, **(self._options() | {"rank": rank}))

    def _initialised_like(self: _L, like: torch.Tensor) -> _L:
        """A layer of these shapes, with random values of the dtype and the device of `like`."""
        settings = self._arguments(self) | self._options()
        return type(self)(**settings, device=like.device, dtype=like.dtype)

    def _target(self, dense: Any) -> torch.Tensor:
        return self._matrix(working(dense.weight.detach()))

    def _approximation(self, factors: Factors) -> torch.Tensor:
        """The matrices that the result of `_fit` stands for."""
        shaped = [f.reshape(p.shape) for f, p in zip(factors, self._factors(), strict=True)]
        return self._matrix(self.rebuild(shaped))

    def _assign(self: _L, factors: Factors, like: torch.Tensor) -> _L:
        """Make these the parameters, with the dtype, device and `requires_grad` of `like`."""
        names = {id(parameter): name for name, parameter in self.named_parameters()}
        for template, value in zip(self._factors(), factors, strict=True):
            # Such entries add nothing, and their denormal products slow a CPU many times over.
            floor = 1e-12 * value.abs().max() if value.numel() else 0
            value = torch.where(value.abs() < floor, 0, value.detach())
            value = value.reshape(template.shape).to(like).contiguous()
            if not bool(value.isfinite().all()):
                raise FactorOverflowError(
                    f"the factors are not finite in {like.dtype}; fit in float32"
                )
            owner, _, name = names[id(template)].rpartition(".")
            setattr(self.get_submodule(owner), name, nn.Parameter(value, like.requires_grad))
        self._is_fresh = False
        return self

    def _filled(self: _L, dense: Any, factors: Factors) -> _L:
        """Give a template layer these factors, and all else from `dense`."""
        return self._assign(factors, dense.weight)._take_rest(dense)

    def _take_rest(self: _L, dense: Any) -> _L:
        if getattr(dense, "bias", None) is not None:
            self.bias = nn.Parameter(dense.bias.detach().clone(), dense.bias.requires_grad)
        return self.train(dense.training)


def drop_placeholder(state_dict: dict[str, Any], key: str) -> None:
    """A file may hold an empty tensor under a dense weight's name, to stop other loaders."""
    if getattr(state_dict.get(key), "shape", None) == (0,):
        del state_dict[key]


def weights_of(layer: nn.Module) -> list[nn.Parameter]:
    return [own for name, own in layer.named_parameters() if not name.endswith("bias")]


def to_be_fitted(layer: nn.Module, cls: Any) -> nn.Module:
    """The dense layer that `cls.from_dense` was given, with its effective weights."""
    if not isinstance(layer, cls.dense_type) or type(layer).forward is not cls.dense_type.forward:
        raise TypeError(
            f"{cls.__name__}.from_dense takes an nn.{cls.dense_type.__name__} with its usual "
            f"forward, got {type(layer).__module__}.{type(layer).__name__}"
        )
    with torch.inference_mode(False):
        return plain_twin(layer) or layer


def _require_values(weight: torch.Tensor) -> None:
    if weight.is_meta or nn.parameter.is_lazy(weight):
        raise ValueError("the layer has no values yet; load its weights first")
    if weight.is_complex():
        raise TypeError(f"only a real weight can be fitted, got {weight.dtype}")
    _checks.require_finite(weight, "the layer's weight")


def _noise(like: torch.Tensor) -> float:
    return 20 * torch.finfo(like.dtype).eps


def uncast(like: torch.Tensor) -> torch.autocast:
    """Keeps a caller's autocast away from a fit."""
    return torch.autocast("cpu" if like.is_meta else like.device.type, enabled=False)


def parameter(shape: Sequence[int], device: Any, dtype: Any) -> nn.Parameter:
    return nn.Parameter(torch.empty(tuple(shape), device=device, dtype=dtype))


def entries(parameters: nn.ParameterList) -> Factors:
    """`list(parameters)`, which by itself takes as long as a small layer's whole product."""
    own: Any = parameters._parameters
    if parameters._forward_pre_hooks:  # A list is never called, so nothing else runs its hooks.
        refresh(parameters)
        return [*parameters]
    if (offloader := vars(parameters).get("_hf_hook")) is not None:
        # accelerate fetches a module's parameters when it is called, and a list never is.
        offloader.pre_forward(parameters)
        fetched = [*parameters]
        offloader.post_forward(parameters, None)
        return fetched
    # A replica of `DataParallel`, or a parametrization, keeps some of them elsewhere.
    return [own[str(k)] for k in range(len(own))] if len(own) == len(parameters) else [*parameters]


def as_given(rank: Rank, ranks: Any) -> Rank:
    """The effective `ranks`, as one number if the user gave one."""
    return max(_checks.listed(ranks), default=1) if _checks.is_count(rank) else ranks


def equal_norms(factors: Iterable[torch.Tensor]) -> Factors:
    """The same product, from factors of one norm."""
    factors = list(factors)
    norms = [f.norm().clamp_min(tiny(f) ** 0.5) for f in factors]
    mean = math.prod(norm ** (1 / len(norms)) for norm in norms)
    return [f * (mean / norm) for f, norm in zip(factors, norms, strict=True)]
