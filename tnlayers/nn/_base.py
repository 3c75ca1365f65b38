"""What all factorized layers share."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import nn

from tnlayers.core import CPMatrix, Tensor, TTMatrix, _checks
from tnlayers.core._linalg import tiny, working
from tnlayers.core.fit._search import first_true
from tnlayers.core.fit._weights import Metric

Rank = int | Sequence[int]
_L = TypeVar("_L", bound="FactorizedLayer")


class FactorizedLayer(nn.Module):
    """The base of every tnlayers layer: a dense layer whose weight is stored as factors.

    Use it with `isinstance`. The constructor of a subclass takes the dense layer's arguments, then
    a keyword-only `rank`. A rank above what the shape allows is lowered to that.
    """

    # A kind (linear, convolution, embedding) supplies the dense layer's side: `_DENSE`,
    # `_arguments` and `_matrix`. A format supplies `_factors`, `_rebuild`, `_fit`, `_macs` and
    # the limits of its rank.
    _DENSE: ClassVar[type[nn.Module]]

    _replaces: str | None = None  # the name of the type that `compress_model` put this in place of

    rank: Any
    bias: torch.Tensor | None

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        """The dense constructor's arguments, read off a dense layer or one of this class."""
        raise NotImplementedError

    def _matrix(self, weight: torch.Tensor) -> torch.Tensor:
        """A dense weight as the stack of matrices (groups, outputs, inputs) that it applies."""
        raise NotImplementedError

    def _factors(self) -> list[torch.Tensor]:
        raise NotImplementedError

    def _rebuild(self, factors: list[torch.Tensor]) -> torch.Tensor:
        """The dense weight that these values of the factors stand for."""
        raise NotImplementedError

    def _fit(self, matrix: torch.Tensor, metric: Metric, effort: float) -> list[torch.Tensor]:
        """The factors, up to a reshape. `effort` scales the iterations, and 1 is thorough."""
        raise NotImplementedError

    def _spectrum(
        self, matrix: torch.Tensor, metric: Metric
    ) -> tuple[torch.Tensor, Callable[[int], list[torch.Tensor]]] | None:
        """The errors and factors of all ranks, for a format in which one fit gives them all."""
        return None

    def _macs(self, input_shape: Sequence[int]) -> int:
        """The multiply-accumulates of `forward`, as `FlopCounterMode` counts them."""
        raise NotImplementedError

    def _max_level(self) -> int:
        """The level at which any weight can be held exactly."""
        raise NotImplementedError

    def _rank_at(self, level: int) -> Rank:
        """The ranks in order of size, so that a search runs over one number."""
        return level

    def _options(self) -> dict[str, Any]:
        """The keyword-only constructor arguments."""
        return {"rank": self.rank}

    def factorized(self) -> Tensor | TTMatrix | CPMatrix:
        """The weight as a `tnlayers.core` object that shares this layer's parameters."""
        raise NotImplementedError

    @property
    def weight(self) -> torch.Tensor:
        """The dense weight: differentiable, and rebuilt on every read, so writes to it are lost."""
        return self._rebuild(self._factors())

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
        if not isinstance(layer, cls._DENSE) or type(layer).forward is not cls._DENSE.forward:
            raise TypeError(
                f"{cls.__name__}.from_dense takes an nn.{cls._DENSE.__name__} with its usual "
                f"forward, got {type(layer).__module__}.{type(layer).__name__}"
            )
        if rank is None and eps is None and keep_params is None:
            raise ValueError("give rank=, eps= or keep_params= to say how far to compress")
        _checks.tolerance(eps, "eps")
        if keep_params is not None and not 0 < keep_params <= 1:
            raise ValueError(f"keep_params must be above 0 and at most 1, got {keep_params!r}")
        weight: Any = layer.weight
        _checks.require_finite(weight, "the layer's weight")
        with torch.inference_mode(False), torch.no_grad():
            if eps is not None or keep_params is not None:
                rank = cls._choose_rank(layer, rank, eps, keep_params, shapes)
            result = cls._blank(layer, rank, **shapes)
            factors = result._fit(result._target(layer), Metric(), 1.0)
            return result._filled(layer, factors)

    @classmethod
    def _choose_rank(
        cls,
        dense: nn.Module,
        cap: Any,
        eps: float | None,
        keep: float | None,
        shapes: dict[str, Any],
    ) -> Rank:
        widest = cls._blank(dense, 1 if cap is None else cap, **shapes)

        @functools.cache
        def blank(level: int) -> FactorizedLayer:
            rank: Any = widest._rank_at(level)
            if cap is not None:
                length = max((len(r) for r in (rank, cap) if not _checks.is_count(r)), default=0)
                pairs = (_checks.counts(r, length or 1, "rank") for r in (rank, cap))
                rank = tuple(map(min, *pairs)) if length else min(rank, cap)
            return cls._blank(dense, rank, **shapes)

        most = widest._max_level()
        if cap is not None:
            most = first_true(lambda k: size(blank(k)) >= size(widest), most) or most
        if keep is not None:
            over = first_true(lambda k: size(blank(k)) > keep * size(dense), most)
            if over == 1:
                raise ValueError(
                    f"keep_params={keep:g} is out of reach: at rank 1 a {cls.__name__} keeps "
                    f"{size(blank(1)) / size(dense):.3g} of this layer's parameters"
                )
            most = most if over is None else over - 1
        if eps is None:
            return blank(most).rank

        target = widest._target(dense)
        total = target.double().square().sum().clamp_min(tiny(target))
        spectrum = widest._spectrum(target, Metric())

        @functools.cache
        def error(level: int) -> float:
            if spectrum is not None:
                return float(spectrum[0][level] / total) ** 0.5
            fit = blank(level)._approximation(blank(level)._fit(target, Metric(), 1.0))
            return float((fit - target).double().square().sum() / total) ** 0.5

        bound = max(eps, 20 * torch.finfo(target.dtype).eps)
        level = first_true(lambda k: error(k) <= bound, most)
        if level is None:
            warnings.warn(
                f"rank {blank(most).rank}, the largest allowed, reaches a relative error of "
                f"{error(most):.3g}, above eps={eps:g}",
                stacklevel=3,
            )
        return blank(level or most).rank

    @classmethod
    def _blank(cls: type[_L], dense: nn.Module, rank: Any, **shapes: Any) -> _L:
        """A layer with the settings of `dense`, and parameters that take no memory."""
        return cls(**cls._arguments(dense), device="meta", rank=rank, **shapes)

    def _target(self, dense: Any) -> torch.Tensor:
        return self._matrix(working(dense.weight.detach()))

    def _approximation(self, factors: list[torch.Tensor]) -> torch.Tensor:
        """The matrices that the result of `_fit` stands for."""
        shaped = [f.reshape(p.shape) for f, p in zip(factors, self._factors(), strict=True)]
        return self._matrix(self._rebuild(shaped))

    def _filled(self: _L, dense: Any, factors: list[torch.Tensor]) -> _L:
        """Give a blank layer these factors, and all else from `dense`."""
        weight = dense.weight
        names = {id(parameter): name for name, parameter in self.named_parameters()}
        for blank, value in zip(self._factors(), factors, strict=True):
            # Such entries add nothing, and their denormal products slow a CPU many times over.
            value = torch.where(value.abs() < 1e-12 * value.abs().max(), 0, value.detach())
            value = value.reshape(blank.shape).to(weight).contiguous()
            if not bool(value.isfinite().all()):
                raise ValueError(f"the factors are not finite in {weight.dtype}; fit in float32")
            owner, _, name = names[id(blank)].rpartition(".")
            setattr(self.get_submodule(owner), name, nn.Parameter(value, weight.requires_grad))
        if getattr(dense, "bias", None) is not None:
            self.bias = nn.Parameter(dense.bias.detach().clone(), dense.bias.requires_grad)
        return self.train(dense.training)

    def to_dense(self) -> nn.Module:
        """The equal `torch.nn` layer, with parameters of its own."""
        dense = self._DENSE(**self._arguments(self), device="meta")
        trainable = any(factor.requires_grad for factor in self._factors())
        with torch.no_grad():
            weight = self.weight.clone(memory_format=torch.contiguous_format)
        dense.weight = nn.Parameter(weight, trainable)
        if getattr(self, "bias", None) is not None:
            assert self.bias is not None
            dense.bias = nn.Parameter(self.bias.detach().clone(), self.bias.requires_grad)
        return dense.train(self.training)

    def _randomize(self, variance: float, terms: int) -> None:
        """Draw factors whose product, a sum of `terms` terms an entry, has this variance."""
        factors = self._factors()
        if factors[0].is_meta:
            return
        std = (variance / terms) ** (0.5 / len(factors))
        with torch.no_grad():
            for factor in factors:
                factor.normal_()
                # A small factor's sample variance is far from its expectation.
                factor.mul_(std / working(factor).square().mean().sqrt().clamp_min(1e-6))

    def _reset_affine(self, fan_in: int, terms: int) -> None:
        """The variance and the bias that `nn.Linear` and the convolutions start with."""
        self._randomize(1 / (3 * fan_in), terms)
        if self.bias is not None and not self.bias.is_meta:
            nn.init.uniform_(self.bias, -(fan_in**-0.5), fan_in**-0.5)


def size(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def parameter(*shape: int, device: Any, dtype: Any) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape, device=device, dtype=dtype))


def as_given(rank: Rank, ranks: tuple[int, ...]) -> Rank:
    """The effective `ranks`, as one number if the user gave one."""
    return max(ranks, default=1) if _checks.is_count(rank) else ranks


def equal_norms(factors: Iterable[torch.Tensor]) -> list[torch.Tensor]:
    """The same product, from factors of one norm."""
    factors = list(factors)
    norms = [f.norm().clamp_min(tiny(f) ** 0.5) for f in factors]
    mean = math.prod(norm ** (1 / len(norms)) for norm in norms)
    return [f * (mean / norm) for f, norm in zip(factors, norms, strict=True)]
