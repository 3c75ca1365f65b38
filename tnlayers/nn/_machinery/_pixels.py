"""Running a small convolution between two 1 × 1 steps, without paying for changes of layout."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F

from tnlayers.nn._machinery._chunks import in_chunks, is_eager, laid_out, rows_at_once

_CACHE_BYTES = 2**22
# Above this many MACs, oneDNN's 1 × 1 kernel repays its set-up and beats the BLAS product.
_LARGE = 50_000_000
_MANY_PIXELS = 600


def convolution(x: torch.Tensor) -> Callable[..., torch.Tensor]:
    return F.conv2d if x.dim() == 4 else F.conv3d


def is_channels_last(x: torch.Tensor) -> bool:
    return x.stride(1) == 1 and not x.is_contiguous()


def by_product(
    x: torch.Tensor,
    matrix: torch.Tensor,
    bias: torch.Tensor | None,
    last: bool,
    out: torch.Tensor | None = None,
) -> torch.Tensor:
    """A 1 × 1 step as a matrix product, whose result is channels-last if `last` is set.

    `x` may have either layout: the product reads it transposed at no cost.
    """
    n, _, *extent = x.shape
    if not last:
        left, right = matrix.expand(n, -1, -1), x.flatten(2)
        bias, out = None if bias is None else bias[:, None], None if out is None else out.flatten(2)
    else:
        left = x.flatten(2).mT
        if left.is_contiguous() and left.shape[1] <= _MANY_PIXELS:
            left = left.flatten(0, 1)[None]
        right = matrix.T.expand(len(left), -1, -1)
        out = None if out is None else out.movedim(1, -1).view(*left.shape[:2], len(matrix))
    y = (
        torch.bmm(left, right, out=out)
        if bias is None
        else torch.baddbmm(bias, left, right, out=out)
    )
    return (
        y.view(n, *extent, len(matrix)).movedim(-1, 1) if last else y.view(n, len(matrix), *extent)
    )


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

    `middle` mostly runs channels-last, where narrow convolutions are fastest. The result has the
    memory format of `x`, since callers go on to `view` it. A compiler chooses layouts for itself.
    """
    channels_last, eager = is_channels_last(x), is_eager()
    pixels = math.prod(x.shape[2:])
    step, by_products, layout = 1, False, False
    if eager:
        is_large = x.is_cpu and len(x) * pixels * last.numel() > _LARGE
        is_roomy = pixels > _MANY_PIXELS
        # Large images are bound by memory, where a product wins by changing their layout for free.
        by_products = groups == 1 and (not is_large or (is_roomy and not channels_last))
        width = max(last.shape[1] * groups, 0 if first is None else len(first))
        # oneDNN would otherwise reorder each intermediate, which a wide one makes dear.
        layout = channels_last or is_roomy or (first is not None and width >= x.shape[1])
        is_line = x.dim() == 4 and x.shape[2] == 1
        if not channels_last and (is_line or len(kernels) > 1):
            by_products = layout = False  # Kernels along one axis gain nothing from the layout.
        if first is None or not by_products:
            width = max(width, x.shape[1], len(last))  # These are copied too.
        step = rows_at_once(width * pixels, x, _CACHE_BYTES * (1 if is_roomy else 2))
        # A moderate batch goes through whole, above all in training, which then computes it once.
        step = max(len(x), 1) if len(x) <= (5 if torch.is_grad_enabled() else 2) * step else step

    def run(
        images: torch.Tensor,
        first: torch.Tensor | None,
        last: torch.Tensor,
        bias: torch.Tensor | None,
        *kernels: torch.Tensor,
        out: torch.Tensor | None = None,
    ) -> torch.Tensor:
        if by_products:
            images = images if first is None else by_product(images, first, None, last=True)
            return by_product(middle(images, *kernels), last, bias, channels_last, out)
        images = laid_out(images, channels_last=True) if layout else images
        images = images if first is None else _by_convolution(images, first, None, groups)
        return _by_convolution(middle(images, *kernels), last, bias, groups)

    return in_chunks(run, x, [first, last, bias, *kernels], step, channels_last, by_products)
