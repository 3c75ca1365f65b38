"""A new weight that is the old one with each output scaled, as folding a batch norm gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import torch

from tnlayers.core._kernels import tiny, working

_Matrices = Callable[[Sequence[torch.Tensor]], torch.Tensor]


def _scaled(factor: torch.Tensor, scales: torch.Tensor) -> Iterator[torch.Tensor]:
    """By one number; and along each axis that may be that of the outputs."""
    yield factor * scales.median()
    for axis, size in enumerate(factor.shape):
        if size == len(scales):
            yield factor * scales.view(-1, *[1] * (factor.dim() - axis - 1))


def rescaled(
    factors: Sequence[torch.Tensor], matrices: _Matrices, wanted: torch.Tensor
) -> tuple[int, torch.Tensor] | None:
    """The place of one factor, and the values with which it gives `wanted`; if there are such.

    `wanted`, and what `matrices` makes of the factors, are (groups, outputs, inputs).
    """
    tolerance = max(1e-4, 4 * torch.finfo(factors[0].dtype).eps)
    factors, wanted = [working(own) for own in factors], working(wanted).flatten(0, 1)
    rows = matrices(factors).flatten(0, 1)
    scales = (rows * wanted).sum(1) / rows.square().sum(1).clamp_min(tiny(rows))
    for k in reversed(range(len(factors))):
        for values in _scaled(factors[k], scales):
            found = matrices([*factors[:k], values, *factors[k + 1 :]]).flatten(0, 1)
            if bool(((found - wanted).norm(dim=1) <= tolerance * wanted.norm(dim=1)).all()):
                return k, values
    return None
