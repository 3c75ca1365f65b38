"""Synthetic images with natural statistics, matched to a model's batch-norm statistics."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.compress._run import Run

Wrap = Callable[[torch.Tensor], Any]

_LEAVES = 96
_STEPS = 12
# Larger steps meet the statistics with pixel noise, which no photograph has.
_RATE = 0.04
_MATCHING_MACS = 2 * 10**12  # of forward passes, over all images and steps


class _Enough(BaseException):
    """Ends a forward pass once it has passed the last batch norm of interest."""


def _random(run: Run, *shape: int, normal: bool = False) -> torch.Tensor:
    return (torch.randn if normal else torch.rand)(shape, generator=run.generator, device="cpu")


def _colours(run: Run, count: int, channels: int, *rest: int) -> torch.Tensor:
    # The channels of a photograph vary mostly together.
    return _random(run, count, 1, *rest, normal=True) + 0.45 * _random(
        run, count, channels, *rest, normal=True
    )


def natural(run: Run, count: int, shape: Sequence[int]) -> torch.Tensor:
    """Overlapping patches of all sizes ("dead leaves") under 1/f noise, with unit variance."""
    channels, height, width = shape
    y = torch.linspace(0, 1, height, device="cpu")[:, None]
    x = torch.linspace(0, 1, width, device="cpu")
    top = torch.zeros(count, height, width, dtype=torch.long, device="cpu")
    for leaf in range(1, _LEAVES):
        cy, cx, angle, aspect = _random(run, 4, count, 1, 1)
        radius, (cos, sin) = 0.5 / leaf**0.6, (f(math.pi * angle) for f in (torch.cos, torch.sin))
        stretch = 1 + 3 * aspect.square()
        along = (((x - cx) * cos / stretch) + ((y - cy) * sin / stretch)).abs_()
        across = (((y - cy) * cos * stretch) - ((x - cx) * sin * stretch)).abs_()
        top.masked_fill_((torch.hypot if leaf % 2 else torch.maximum)(along, across) < radius, leaf)

    def by_leaf(values: torch.Tensor) -> torch.Tensor:
        index = top.flatten(1)[:, None].expand(-1, values.shape[1], -1)
        return values.gather(2, index).unflatten(2, (height, width))

    rows = torch.fft.fftfreq(height, device="cpu")[:, None]
    frequency = torch.hypot(rows, torch.fft.rfftfreq(width, device="cpu")).clamp_min(
        1 / max(height, width)
    )
    slope = 0.7 + 0.7 * _random(run, count, 1, 1, 1)
    spectrum = torch.fft.rfft2(_colours(run, count, channels, height, width)) / frequency**slope
    noise = torch.fft.irfft2(spectrum, (height, width))
    noise = noise / noise.std((1, 2, 3), keepdim=True)
    images = by_leaf(_colours(run, count, channels, _LEAVES)) + noise * by_leaf(
        1.4 * _random(run, count, 1, _LEAVES)
    )
    images = F.avg_pool2d(images, 3, 1, 1, count_include_pad=False).lerp(images, 0.4)
    images = images / images.std() + 0.4 * _colours(run, count, channels, 1, 1)
    return images.clamp(-2.3, 2.5)


def _descend(
    run: Run,
    batch: Callable[[], Any],
    parameters: list[torch.Tensor],
    norms: list[Any],
    steps: int,
    rate: float,
) -> None:
    """Move `parameters` until each norm sees the mean and variance that it was trained on."""
    gaps: list[torch.Tensor] = []

    def compare(norm: Any, inputs: tuple[torch.Tensor, ...]) -> None:
        x = inputs[0].float()
        mean = x.mean((0, 2, 3))
        variance = (x.square().mean((0, 2, 3)) - mean.square()).clamp_min(0)
        trained = norm.running_var + 1e-2 * norm.running_var.mean() + norm.eps
        spread = (variance + norm.eps).sqrt() - (norm.running_var + norm.eps).sqrt()
        gaps.append(
            (((mean - norm.running_mean).square() + spread.square()) / trained).mean().sqrt()
        )
        if len(gaps) == len(norms):
            raise _Enough

    optimizer = torch.optim.Adam(parameters, rate, betas=(0.5, 0.9))
    with contextlib.ExitStack() as hooks, torch.enable_grad():
        for norm in norms:
            hooks.enter_context(norm.register_forward_pre_hook(compare))
        for step in range(steps):
            gaps.clear()
            with contextlib.suppress(_Enough):
                run.call(batch())
            optimizer.param_groups[0]["lr"] = rate * min(1, 2 * (1 - step / steps))
            optimizer.zero_grad()
            try:
                torch.stack(gaps).sum().backward()
            except RuntimeError:
                return  # No norm was reached, or the model overwrites what its gradient needs.
            if not all(p.grad is not None and bool(p.grad.isfinite().all()) for p in parameters):
                return
            optimizer.step()


def _match_range(
    run: Run, wrap: Wrap, images: torch.Tensor, norms: list[Any], scale: float
) -> tuple[torch.Tensor, torch.Tensor]:
    """The scale, and a shift for each channel, at which the model was given its images."""
    log_scale = images.new_tensor(math.log(scale)).requires_grad_()
    shift = torch.zeros_like(images[0, :, :1, :1]).requires_grad_()
    # The shift is in units of the scale, so that pixels from 0 to 255 are as near as any.
    _descend(
        run, lambda: wrap(log_scale.exp() * (images + shift)), [log_scale, shift], norms, 60, 0.3
    )
    return log_scale.detach().exp(), (log_scale.exp() * shift).detach()


def _match(run: Run, wrap: Wrap, images: torch.Tensor, norms: list[Any]) -> torch.Tensor:
    # A coarse layer lets large structure move as quickly as single pixels do.
    fine = torch.zeros_like(images).requires_grad_()
    coarse = F.avg_pool2d(torch.zeros_like(images), 4).requires_grad_()
    unit = images.std()

    def current() -> torch.Tensor:
        return images + unit * (fine + F.interpolate(coarse, fine.shape[2:], mode="bilinear"))

    _descend(run, lambda: wrap(current()), [fine, coarse], norms, _STEPS, _RATE)
    return current().detach()


def _varied(run: Run, images: torch.Tensor) -> torch.Tensor:
    """The same images, shifted, and perhaps mirrored or turned: new inputs with like statistics."""
    down, right, mirror, flip, turn = _random(run, 5).tolist()
    images = images.roll((int(down * images.shape[2]), int(right * images.shape[3])), (2, 3))
    images = images.flip([axis for axis, draw in ((3, mirror), (2, flip + 0.25)) if draw < 0.5])
    return images.mT if turn < 0.25 and images.shape[2] == images.shape[3] else images


def synthesize(run: Run, wrap: Wrap, shape: Sequence[int], count: int, size: int) -> list[Any]:
    """Batches of `size` images; `wrap` puts a tensor of them in the form that the model takes."""
    assert run.probe is not None
    model = run.call.model
    norms = [
        m
        for m in model.modules()
        # Statistics still at their initial values were never trained, and say nothing.
        if isinstance(m, nn.BatchNorm2d)
        and m.running_mean is not None
        and bool(m.running_mean.any())
    ]
    batches = math.ceil(count / size)
    # Unit variance is what a normalisation by about 0.23 gives.
    stated = (getattr(model, "pretrained_cfg", None) or {}).get("std", (0.23,))
    scale: Any = 0.23 * len(stated) / sum(stated)
    shift: Any = 0.0
    if norms:
        scale, shift = _match_range(
            run, wrap, natural(run, 4 if run.probe.separable else size, shape), norms[:1], scale
        )
    affordable = _MATCHING_MACS // max(run.probe.macs * size * _STEPS, 1)
    originals = min(max(affordable, 1), 8) if norms else 0
    matched: list[torch.Tensor] = []
    made = []
    for k in run.progress.track(
        range(batches), "Drawing images", lambda k: 1 + 12 * (k < originals)
    ):
        if k < originals:
            images = _match(run, wrap, scale * natural(run, size, shape) + shift, norms)
            matched.append(images)
        elif matched and k % 2:
            images = _varied(run, matched[k // 2 % len(matched)])
        else:
            # Matching is dear, and variety counts as much, so half of the rest is drawn afresh.
            images = scale * natural(run, size, shape) + shift
        made.append(wrap(images.contiguous()))
    return made
