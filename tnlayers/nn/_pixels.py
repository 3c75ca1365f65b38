"""Running a small convolution between two 1 × 1 steps, without paying for changes of layout."""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F

Step = Callable[[torch.Tensor], torch.Tensor]

_CHUNK_BYTES = 4 * 2**20
# Above this many MACs, oneDNN's 1 × 1 kernel repays its set-up and beats the BLAS product.
_LARGE = 50_000_000


def _mix(
    x: torch.Tensor, matrix: torch.Tensor, bias: torch.Tensor | None, last: bool
) -> torch.Tensor:
    """A 1 × 1 step as a matrix product, whose result is channels-last if `last` is set.

    `x` may have either layout: the product reads it transposed at no cost.
    """
    n, _, h, w = x.shape
    pixels = x.flatten(2)  # (n, in, h·w)
    if not last:
        matrices = matrix.expand(n, -1, -1)
        y = matrices.bmm(pixels) if bias is None else torch.baddbmm(bias[:, None], matrices, pixels)
        return y.view(n, len(matrix), h, w)
    y = pixels.mT @ matrix.T.expand(n, -1, -1)
    y = y if bias is None else y + bias.to(y.dtype)
    return y.view(n, h, w, len(matrix)).permute(0, 3, 1, 2)


def sandwich(
    x: torch.Tensor,
    first: torch.Tensor | None,
    middle: Step,
    last: torch.Tensor,
    bias: torch.Tensor | None,
    groups: int,
) -> torch.Tensor:
    """Mix channels by `first` (r, in), apply `middle`, and mix them by `last` (out, r).

    `middle` runs channels-last, where narrow convolutions are fastest. The result has the memory
    format of `x`, since callers go on to `view` it.
    """
    channels_last = x.stride(1) == 1 and not x.is_contiguous()
    layout = torch.channels_last if channels_last else torch.contiguous_format

    def by_convolutions(images: torch.Tensor) -> torch.Tensor:
        images = images.contiguous(memory_format=torch.channels_last)
        if first is not None:
            images = F.conv2d(images, first[..., None, None], groups=groups)
        return F.conv2d(middle(images), last[..., None, None], bias, groups=groups)

    eager = not (torch.compiler.is_compiling() or torch.jit.is_tracing())
    pixels = x.shape[2] * x.shape[3]
    if not (eager and x.device.type == "cpu" and len(x) * pixels * last.numel() > _LARGE):
        if groups > 1:
            return by_convolutions(x).contiguous(memory_format=layout)
        hidden = x if first is None else _mix(x, first, None, last=True)
        return _mix(middle(hidden), last, bias, channels_last)

    # A few images at a time keep the intermediates in cache, and their memory small.
    width = x.shape[1] if first is None else max(len(first), x.shape[1])
    step = max(_CHUNK_BYTES // (width * pixels * x.element_size()), 1)
    if len(x) <= step:
        return by_convolutions(x).contiguous(memory_format=layout)
    if torch.is_grad_enabled():
        return torch.cat(
            [by_convolutions(c).contiguous(memory_format=layout) for c in x.split(step)]
        )
    result = None
    for start in range(0, len(x), step):
        chunk = by_convolutions(x[start : start + step])
        if result is None:
            result = torch.empty_like(chunk[:1].expand(len(x), -1, -1, -1), memory_format=layout)
        result[start : start + step] = chunk
    assert result is not None
    return result
