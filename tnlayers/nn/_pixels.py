"""Running a small convolution between two 1 × 1 steps, without paying for changes of layout."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F

from tnlayers.nn._chunks import in_chunks, is_eager, laid_out, rows_at_once

_CACHE_BYTES = 4 * 2**20
# Above this many MACs, oneDNN's 1 × 1 kernel repays its set-up and beats the BLAS product.
_LARGE = 50_000_000


def convolution(x: torch.Tensor) -> Callable[..., torch.Tensor]:
    return F.conv2d if x.dim() == 4 else F.conv3d


def is_channels_last(x: torch.Tensor) -> bool:
    return x.stride(1) == 1 and not x.is_contiguous()


def _by_product(
    x: torch.Tensor, matrix: torch.Tensor, bias: torch.Tensor | None, last: bool
) -> torch.Tensor:
    """A 1 × 1 step as a matrix product, whose result is channels-last if `last` is set.

    `x` may have either layout: the product reads it transposed at no cost.
    """
    if last and is_channels_last(x):
        return F.linear(x.movedim(1, -1), matrix, bias).movedim(-1, 1)
    n, _, *extent = x.shape
    pixels, matrices = x.flatten(2), matrix.expand(n, -1, -1)
    if not last:
        y = matrices.bmm(pixels) if bias is None else torch.baddbmm(bias[:, None], matrices, pixels)
        return y.view(n, len(matrix), *extent)
    y = pixels.mT.bmm(matrices.mT) if bias is None else torch.baddbmm(bias, pixels.mT, matrices.mT)
    return y.view(n, *extent, len(matrix)).movedim(-1, 1)


def _by_convolution(
    x: torch.Tensor, matrix: torch.Tensor, bias: torch.Tensor | None, groups: int
) -> torch.Tensor:
    return convolution(x)(x, matrix.view(*matrix.shape, *[1] * (x.dim() - 2)), bias, groups=groups)


def sandwich(
    x: torch.Tensor,
    first: torch.Tensor | None,
    middle: Callable[..., torch.Tensor],
    kernels: Sequence[torch.Tensor],
    last: torch.Tensor,
    bias: torch.Tensor | None,
    groups: int,
) -> torch.Tensor:
    """Mix channels by `first` (r, in), apply `middle(images, *kernels)`, and mix by `last`.

    `middle` runs channels-last, where narrow convolutions are fastest. The result has the memory
    format of `x`, since callers go on to `view` it.
    """
    channels_last, eager = is_channels_last(x), is_eager()
    pixels = math.prod(x.shape[2:])
    by_products = eager and groups == 1 and x.shape[0] * pixels * last.numel() <= _LARGE
    by_products = by_products or (eager and groups == 1 and not x.is_cpu)

    def run(
        images: torch.Tensor,
        first: torch.Tensor | None,
        last: torch.Tensor,
        bias: torch.Tensor | None,
        *kernels: torch.Tensor,
    ) -> torch.Tensor:
        if by_products:
            images = images if first is None else _by_product(images, first, None, last=True)
            return _by_product(middle(images, *kernels), last, bias, channels_last)
        # A compiler chooses layouts for itself.
        images = laid_out(images, channels_last=True) if eager else images
        images = images if first is None else _by_convolution(images, first, None, groups)
        return _by_convolution(middle(images, *kernels), last, bias, groups)

    width = max(x.shape[1], last.shape[0], last.shape[1] * groups)
    width = width if first is None else max(width, first.shape[0])
    step = rows_at_once(width * pixels, x, _CACHE_BYTES) if eager else 1
    return in_chunks(run, x, [first, last, bias, *kernels], step, channels_last)
