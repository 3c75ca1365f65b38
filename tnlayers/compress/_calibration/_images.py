"""Synthetic images with natural statistics, matched to a model's batch-norm statistics."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.compress._analysis import TracedModel
from tnlayers.compress._calling import gradients_of, with_autograd
from tnlayers.compress._errors import NoGradientError
from tnlayers.compress._executor import SeededRandom
from tnlayers.compress._libraries import preprocessing
from tnlayers.compress._progress import track
from tnlayers.compress._skipped import skip
from tnlayers.compress._trees import map_tensors, tensors_in

_LEAVES = 96
_STEPS = 12
# Larger steps meet the statistics with pixel noise, which no photograph has.
_RATE = 0.04
_MATCHING_MACS = 2 * 10**12  # of forward passes, over all images and steps


def _random(generator: torch.Generator, *shape: int, normal: bool = False) -> torch.Tensor:
    return (torch.randn if normal else torch.rand)(shape, generator=generator, device="cpu")


def _colours(generator: torch.Generator, count: int, channels: int, *rest: int) -> torch.Tensor:
    # The channels of a photograph vary mostly together.
    return _random(generator, count, 1, *rest, normal=True) + 0.45 * _random(
        generator, count, channels, *rest, normal=True
    )


def _dead_leaves(generator: torch.Generator, count: int, shape: Sequence[int]) -> torch.Tensor:
    """Overlapping patches of all sizes ("dead leaves") under 1/f noise, with unit variance."""
    channels, height, width = shape
    y = torch.linspace(0, 1, height, device="cpu")[:, None]
    x = torch.linspace(0, 1, width, device="cpu")
    top = torch.zeros(count, height, width, dtype=torch.long, device="cpu")
    for leaf in range(1, _LEAVES):
        cy, cx, angle, aspect = _random(generator, 4, count, 1, 1)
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
    slope = 0.7 + 0.7 * _random(generator, count, 1, 1, 1)
    spectrum = (
        torch.fft.rfft2(_colours(generator, count, channels, height, width)) / frequency**slope
    )
    noise = torch.fft.irfft2(spectrum, (height, width))
    noise = noise / noise.std((1, 2, 3), keepdim=True)
    images = by_leaf(_colours(generator, count, channels, _LEAVES)) + noise * by_leaf(
        1.4 * _random(generator, count, 1, _LEAVES)
    )
    images = F.avg_pool2d(images, 3, 1, 1, count_include_pad=False).lerp(images, 0.4)
    images = images / images.std() + 0.4 * _colours(generator, count, channels, 1, 1)
    return images.clamp(-2.3, 2.5)


def _as_batch(model: TracedModel, images: torch.Tensor) -> Any:
    """The images in the form that the model takes."""
    return map_tensors(lambda like: images.to(like.dtype), model.sample)


def _descend(
    model: TracedModel,
    images: Callable[[], torch.Tensor],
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

    optimizer = torch.optim.Adam(parameters, rate, betas=(0.5, 0.9))

    def whole_gap() -> torch.Tensor | None:
        gaps.clear()
        model.call(_as_batch(model, images()))
        return torch.stack(gaps).sum() if gaps else None

    with contextlib.ExitStack() as hooks:
        for norm in norms:
            hooks.enter_context(norm.register_forward_pre_hook(compare))
        for step in range(steps):
            try:
                gap = with_autograd(whole_gap)
                if gap is None or not gap.requires_grad:
                    raise NoGradientError("no gradient leads from a batch norm to the image")
                gradients = gradients_of([gap], parameters)
            except NoGradientError as error:
                skip(f"Synthetic images were not matched to the batch norms: {error}.")
                return
            for parameter, gradient in zip(parameters, gradients, strict=True):
                if gradient is None or not bool(gradient.isfinite().all()):
                    return
                parameter.grad = gradient
            optimizer.param_groups[0]["lr"] = rate * min(1, 2 * (1 - step / steps))
            optimizer.step()


def _match_range(
    model: TracedModel, images: torch.Tensor, norms: list[Any], scale: float
) -> tuple[torch.Tensor, torch.Tensor]:
    """The scale, and a shift for each channel, at which the model was given its images."""
    log_scale = images.new_tensor(math.log(scale)).requires_grad_()
    shift = torch.zeros_like(images[0, :, :1, :1]).requires_grad_()
    # The shift is in units of the scale, so that pixels from 0 to 255 are as near as any.
    _descend(model, lambda: log_scale.exp() * (images + shift), [log_scale, shift], norms, 60, 0.3)
    return log_scale.detach().exp(), (log_scale.exp() * shift).detach()


def _match(model: TracedModel, images: torch.Tensor, norms: list[Any]) -> torch.Tensor:
    # A coarse layer lets large structure move as quickly as single pixels do.
    fine = torch.zeros_like(images).requires_grad_()
    coarse = F.avg_pool2d(torch.zeros_like(images), 4).requires_grad_()
    unit = images.std()

    def current() -> torch.Tensor:
        return images + unit * (fine + F.interpolate(coarse, fine.shape[2:], mode="bilinear"))

    _descend(model, lambda: current(), [fine, coarse], norms, _STEPS, _RATE)
    return current().detach()


def _varied(generator: torch.Generator, images: torch.Tensor) -> torch.Tensor:
    """The same images, shifted, and perhaps mirrored or turned: new inputs with like statistics."""
    down, right, mirror, flip, turn = _random(generator, 5).tolist()
    images = images.roll((int(down * images.shape[2]), int(right * images.shape[3])), (2, 3))
    images = images.flip([axis for axis, draw in ((3, mirror), (2, flip + 0.25)) if draw < 0.5])
    return images.mT if turn < 0.25 and images.shape[2] == images.shape[3] else images


def _trained_norms(model: nn.Module) -> list[nn.BatchNorm2d]:
    norms = [module for module in model.modules() if isinstance(module, nn.BatchNorm2d)]
    # Statistics still at their initial values were never trained, and say nothing.
    return [norm for norm in norms if norm.running_mean is not None and norm.running_mean.any()]


def synthesize_images(model: TracedModel, count: int, random: SeededRandom) -> list[Any]:
    """Batches of about `count` images in all, of the shape of the traced sample."""
    generator, norms = random.generator("calibration"), _trained_norms(model.call.model)
    traced_size, *shape = next(tensors_in(model.sample)).shape
    size = 16 if model.is_separable else traced_size
    # Unit variance is what a normalisation by about 0.23 gives.
    deviations = preprocessing(model.call.model).get("std", (0.23,))
    scale: Any = 0.23 * len(deviations) / sum(deviations)
    shift: Any = 0.0
    if norms:
        few = _dead_leaves(generator, 4 if model.is_separable else size, shape)
        scale, shift = _match_range(model, few, norms[:1], scale)

    def drawn() -> torch.Tensor:
        return scale * _dead_leaves(generator, size, shape) + shift

    affordable = _MATCHING_MACS // max(model.macs * size * _STEPS, 1)
    to_match = min(max(affordable, 1), 8) if norms else 0
    matched: list[torch.Tensor] = []
    batches = []
    numbers = range(math.ceil(count / size))
    for k in track(numbers, "Drawing images", lambda k: 1 + _STEPS * (k < to_match)):
        if k < to_match:
            images = _match(model, drawn(), norms)
            matched.append(images)
        elif matched and k % 2:
            images = _varied(generator, matched[k // 2 % len(matched)])
        else:
            # Matching is dear, and variety counts as much, so half of the rest is drawn afresh.
            images = drawn()
        batches.append(_as_batch(model, images.contiguous()))
    return batches
