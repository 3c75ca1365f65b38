"""Giving a factorized layer fresh values, in each of the ways that a dense one is given them."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import nn

from tnlayers.core._kernels import working
from tnlayers.nn._machinery._initialisers import PartReset, cosine, is_initialiser
from tnlayers.nn._machinery._rebuilt import LostWriteError

Factors = list[torch.Tensor]


class Fresh(nn.Module):
    """What is asked of the weight is a variance, and each factor is drawn to give that."""

    dense_type: ClassVar[type[nn.Module]]
    bias: torch.Tensor | None
    init_std: float | None = None

    _is_fresh = False  # It was drawn, or is still to be. It was neither fitted nor loaded.
    _fan: int | None = None  # a recurrent layer's width, which counts in place of the inputs

    @property
    def _matrix_shape(self) -> tuple[int, int, int]:
        raise NotImplementedError

    def _factors(self) -> Factors:
        raise NotImplementedError

    def _terms(self) -> int:
        raise NotImplementedError

    def _stand_in(self) -> Any:
        """A dense layer of these values."""
        raise NotImplementedError

    def _write(self, weight: torch.Tensor, is_drawn: bool = False) -> None:
        raise NotImplementedError

    def _has_plain_factors(self) -> bool:
        """An adapter, a quantizer or a mask may compute a factor, which then takes no write."""
        return all(isinstance(own, nn.Parameter) for own in self._factors())

    def _fan_in(self) -> int:
        return self._fan or self._matrix_shape[2]

    def _usual_variance(self) -> float:
        return 1 / (3 * self._fan_in())

    def _fresh_variance(self) -> float:
        return self._usual_variance() if self.init_std is None else checked_std(self.init_std) ** 2

    def reset_parameters(self) -> None:
        """Start afresh, with the dense layer's bias, and with `init_std` or else its variance."""
        self._randomize(self._fresh_variance())
        self._is_fresh = True
        if (bias := getattr(self, "bias", None)) is not None and not bias.is_meta:
            nn.init.uniform_(bias, -(self._fan_in() ** -0.5), self._fan_in() ** -0.5)

    def _deviations(self, variance: float) -> list[tuple[torch.Tensor, float]]:
        """Each factor, with the deviation at which their product has entries of this variance."""
        factors = self._factors()
        std = (variance / self._terms()) ** (0.5 / len(factors))
        return [(factor, std) for factor in factors]

    @torch.no_grad()
    def _randomize(self, variance: float, only: Sequence[torch.Tensor] | None = None) -> None:
        if all(factor.is_meta for factor in self._factors()):
            return
        for factor, std in self._deviations(variance or self._usual_variance()):
            if not factor.is_meta and (only is None or any(factor is own for own in only)):
                draw_normal(factor, std)
        if not variance:
            self._vanish()

    def _vanish(self) -> None:
        """Make the weight zero by one factor alone. With all at zero, none would get a gradient."""
        self._factors()[-1].zero_()

    def _parts_with_factors(self) -> list[nn.Module]:
        return [own for own in self.children() if type(own) in (nn.Linear, nn.ParameterList)]

    def _link_parts(self) -> None:
        for part in self._parts_with_factors():
            vars(part)["reset_parameters"] = PartReset(self, part)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._link_parts()

    def apply(self, fn: Callable[[nn.Module], None]) -> Any:
        """As in torch. A function that initialises weights is also shown an equal dense layer."""
        has_drawn = is_initialiser(fn) and self._initialise_as_dense(fn)
        for child in self.children():
            if not (has_drawn and type(child) is nn.Linear):
                child.apply(fn)
        fn(self)
        return self

    @torch.no_grad()
    def _initialise_as_dense(self, initialise: Callable[[nn.Module], object]) -> bool:
        """Take over what `initialise` does to a dense layer. Returns whether the weight changed."""
        if not self._has_plain_factors() or any(own.is_meta for own in self._factors()):
            return False
        dense = self._stand_in()
        # After `to_empty` it may hold anything. A change has to show whatever that is.
        if not 0 < float(dense.weight.norm()) < math.inf:
            dense.weight.fill_(1)
        before = dense.weight.clone()
        initialise(dense)
        if (bias := getattr(self, "bias", None)) is not None and dense.bias is not None:
            bias.copy_(dense.bias)
        if torch.equal(dense.weight, before):
            return False
        try:
            self._write(dense.weight, is_drawn=abs(cosine(dense.weight, before)) < 0.9)
        except LostWriteError:
            warnings.warn(
                f"a {type(self).__name__} cannot take this initialisation, which is neither "
                "random with mean zero, nor zero; for such a weight, use from_dense",
                stacklevel=4,
            )
            return False
        return True


def checked_std(std: Any) -> float:
    if isinstance(std, bool) or not isinstance(std, numbers.Real) or not 0 <= float(std) < math.inf:
        raise ValueError(f"init_std must be a finite number of at least 0, got {std!r}")
    return float(std)


def draw_normal(factor: torch.Tensor, std: float) -> None:
    """Fill a factor in place. A small one's sample variance would be far from its expectation."""
    factor.normal_()
    factor.mul_(std / working(factor).abs().square().mean().sqrt().clamp_min(1e-6))
