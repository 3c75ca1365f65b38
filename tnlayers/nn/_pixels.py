"""Running a small convolution between two 1 × 1 steps, without paying for changes of layout."""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F

_CHUNK_BYTES = 2 * 2**20


def _is_channels_last(x: torch.Tensor) -> bool:
    return x.stride(1) == 1 and x.shape[1] > 1 and not x.is_contiguous()


def sandwich(
    x: torch.Tensor,
    first: torch.Tensor | None,
    middle: Callable[[torch.Tensor], torch.Tensor],
    last: torch.Tensor,
    bias: torch.Tensor | None,
    groups: int,
) -> torch.Tensor:
    """Mix channels by `first` (r, in), apply `middle`, and mix them by `last` (out, r).

    The two mixes are matrix products, whose transposes move into and out of channels-last for
    free; `middle` runs channels-last, where narrow convolutions are fastest. The result has the
    memory format of `x`.
    """
    if groups > 1:
        if first is not None:
            x = F.conv2d(x, first[..., None, None], groups=groups)
        return F.conv2d(middle(x), last[..., None, None], bias, groups=groups)
    channels_last = _is_channels_last(x)

    def run(images: torch.Tensor) -> torch.Tensor:
        # → (n, out, h, w), or (n, h, w, out) if channels-last
        n, _, h, w = images.shape
        if first is None:
            hidden = images
        elif channels_last:
            hidden = F.linear(images.permute(0, 2, 3, 1), first).permute(0, 3, 1, 2)
        else:
            hidden = torch.bmm(images.flatten(2).mT, first.T.expand(n, -1, -1))
            hidden = hidden.view(n, h, w, len(first)).permute(0, 3, 1, 2)
        hidden = middle(hidden)
        if channels_last:
            return F.linear(hidden.permute(0, 2, 3, 1), last, bias)
        weights, pixels = last.expand(n, -1, -1), hidden.flatten(2)
        y = weights.bmm(pixels) if bias is None else torch.baddbmm(bias[:, None], weights, pixels)
        return y.view(n, len(last), *hidden.shape[2:])

    whole = x.device.type != "cpu" or torch.compiler.is_compiling() or torch.jit.is_tracing()
    if whole or first is None:
        y = run(x)
    else:
        # A few images at a time keep the intermediates in cache, and their memory small.
        image_bytes = len(first) * x.shape[2] * x.shape[3] * x.element_size()
        step = max(_CHUNK_BYTES // max(image_bytes, 1), 1)
        y = run(x) if len(x) <= step else torch.cat([run(chunk) for chunk in x.split(step)])
    return y.permute(0, 3, 1, 2) if channels_last else y
