"""`Template`: a factorized layer that has shapes and no values, and the layers made from it."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.core._fit import Metric
from tnlayers.nn._base import FactorizedLayer, Factors
from tnlayers.nn._compression._notes import tie
from tnlayers.nn._lowrank import LowRank
from tnlayers.nn._machinery._ranks import size
from tnlayers.nn._skeleton import SkeletonLinear

_BATCH = 32


class Template:
    """One format at one rank, for dense layers of one shape.

    A fit sees a weight as *matrices* (groups, outputs, inputs), and gives a list of *factors*.

    Attributes:
        layer: the layer, on the meta device.
        is_low_rank: whether the format has two factors, so that one SVD fits every rank.
        thorough_error: at best, the error of a long weighted fit over that of a quick one.
    """

    def __init__(self, layer: FactorizedLayer) -> None:
        self.layer, self.rank, self.params = layer, layer.rank, size(layer)
        self.is_low_rank = isinstance(layer, LowRank)
        self.thorough_error = layer._THOROUGH_ERROR

    @classmethod
    def of(
        cls, layer_class: type[FactorizedLayer], dense: nn.Module, rank: Any, **shapes: Any
    ) -> Template:
        """Raises `TypeError` or `ValueError` for a rank that the format does not take."""
        return cls(layer_class._template(dense, rank, **shapes))

    def __repr__(self) -> str:
        return repr(self.layer)

    def macs(self, input_shape: Sequence[int]) -> int:
        """Of one call. A layer may contract differently in a batch, and then the more counts."""
        in_batch = -(-self.layer.macs((_BATCH, *input_shape)) // _BATCH)
        return max(self.layer.macs(input_shape), in_batch)

    def overhead(self, input_shape: Sequence[int]) -> int:
        """Roughly the time that a call takes besides its MACs, in MACs of a large product."""
        return self.layer._overhead((_BATCH, *input_shape)) // _BATCH

    def dense(self) -> Any:
        """The dense layer of these settings, on the meta device."""
        return self.layer.dense_type(**self.layer._arguments(self.layer), device="meta")

    def matrix_rank(self) -> int | None:
        """A bound on the rank of the weight as a matrix, if the format has one."""
        return self.layer._matrix_rank()

    def matrices(self, dense: nn.Module) -> torch.Tensor:
        """A dense layer's weight as matrices, in at least single precision."""
        return self.layer._target(dense)

    def weight(self, matrices: torch.Tensor) -> torch.Tensor:
        """The inverse of `matrices`."""
        return self.layer._from_matrix(matrices)

    def fit(self, matrices: torch.Tensor, metric: Metric, effort: float) -> Factors:
        """`effort` scales the iterations, and 1 is thorough."""
        return self.layer._fit(matrices, metric, effort)

    def leading(self, left: torch.Tensor, right: torch.Tensor) -> Factors:
        """The fit of a low-rank format, from what `low_rank` gave at this rank or a higher one."""
        assert isinstance(self.layer, LowRank)
        return self.layer._leading(left, right)

    def approximation(self, factors: Factors) -> torch.Tensor:
        """The matrices that a fit stands for."""
        return self.layer._approximation(factors)

    def filled(
        self, dense: Any, factors: Factors, input_sizes: torch.Tensor | None = None
    ) -> FactorizedLayer:
        """A layer with these factors, and all else from `dense`.

        A skeleton takes its pivots among the inputs of large `input_sizes`, (groups, inputs).
        """
        layer = copy.deepcopy(self.layer)
        if isinstance(layer, SkeletonLinear):
            return layer._assign(factors, dense.weight, input_sizes)._take_rest(dense)
        return layer._filled(dense, factors)

    def sharing(self, dense: nn.Module, holder: FactorizedLayer) -> FactorizedLayer:
        """A low-rank layer on the factors of `holder`, with all else from `dense`."""
        layer = copy.deepcopy(self.layer)._take_rest(dense)
        tie(layer, holder)
        return layer

    def random(self, dense: Any, variance: float | None = None) -> FactorizedLayer:
        """A layer of random factors, whose weight has this variance, and of `dense`'s bias."""
        layer = self.layer._initialised_like(dense.weight)
        with torch.no_grad():
            if variance:
                layer._randomize(variance)
            elif variance == 0:
                layer._vanish()
            if (bias := getattr(layer, "bias", None)) is not None:
                bias.copy_(dense.bias)
        return layer


@functools.lru_cache(4096)
def _template_at(layer_class: Any, arguments: tuple[Any, ...], level: int) -> Template:
    """The blocks of a deep model have the same templates, which are slow to make."""
    rank = 1 if level == 0 else _template_at(layer_class, arguments, 0).layer._rank_at(level)
    return Template(layer_class(**dict(arguments), device="meta", rank=rank))


class Levels:
    """A format's templates for a dense layer in order of size, by a *level* from 1 to `most`.

    The level is the rank, unless the format has several ranks.
    """

    def __init__(self, layer_class: type[FactorizedLayer], dense: nn.Module, **shapes: Any) -> None:
        self._key: Any = layer_class, tuple((layer_class._arguments(dense) | shapes).items())
        self.most = self[0].layer._max_level()

    def __getitem__(self, level: int) -> Template:
        return _template_at(*self._key, level)
