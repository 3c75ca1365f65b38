"""What the rest of a compression should take: in MACs, and for its progress in seconds."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._calling import in_turns
from tnlayers.compress._distill import samples_per_step
from tnlayers.compress._policy import Policy
from tnlayers.compress._request import Request
from tnlayers.compress._statistics import rows_wanted
from tnlayers.core._kernels import product

_PASS = 2  # A pass runs at about half the speed of one large product.
_CLOCKED = 512  # the side of a product whose time stands for the device's speed


def _seconds_per_mac(device: torch.device, max_memory: int | None) -> float:
    """The square and its product take at most half of `max_memory`."""
    side = _CLOCKED if max_memory is None else min(_CLOCKED, math.isqrt(max_memory // 16) or 1)
    square = torch.ones(side, side, device=device)
    (times,) = in_turns([lambda: product(square, square)], device, 2, 0)
    return min(times) / side**3


def _moment_macs(layers: Sequence[Layer], samples: float, policy: Policy) -> float:
    """Of the moments of the inputs, over so many samples."""
    rows = {own: min(samples * own.row_count, rows_wanted(own, policy)) for own in layers}
    return sum(count * layer.rows.input_entries for layer, count in rows.items())


def _direct_macs(layer: Layer) -> float:
    """Of a Cholesky factor and an SVD."""
    rows, features = layer.rows, 0 if layer.rows.is_wide else layer.rows.features
    return features**3 + 25 * layer.dense.weight.numel() * min(rows.features, rows.width)


def _iterative_macs(layer: Layer) -> float:
    """Of a CP fit at an effort of 1. A larger kernel gets fewer iterations."""
    weight = layer.dense.weight
    return 1.6e9 * weight.numel() ** 0.5 if weight[0, 0].numel() > 1 else 0


def _reading_macs(
    model: TracedModel, layers: Sequence[Layer], samples: float, passes: float, policy: Policy
) -> float:
    return passes * samples * _PASS * model.macs + _moment_macs(layers, samples, policy)


def fit_macs(
    model: TracedModel, layers: Sequence[Layer], calibration: Calibration, policy: Policy
) -> float:
    """Of fitting all of these layers once."""
    samples = policy.fit_share * model.sample_equivalents([*calibration.fit, *calibration.own_text])
    direct, iterative = sum(map(_direct_macs, layers)), sum(map(_iterative_macs, layers))
    compensation = _reading_macs(model, layers, samples, 2, policy) + 2 * direct
    return compensation * policy.compensates + iterative * policy.fit_effort + direct / 4


def forecast(
    request: Request,
    model: TracedModel,
    layers: Sequence[Layer],
    calibration: Calibration,
    policy: Policy,
    device: torch.device,
) -> list[tuple[str, float]]:
    """Seconds by part, from counts of MACs. The factors on them are from profiles of a CPU."""
    samples = model.sample_equivalents([*calibration.fit, *calibration.own_text])
    sample = _PASS * model.macs
    row = sample / max(model.output_rows, 1)
    direct, iterative = sum(map(_direct_macs, layers)), sum(map(_iterative_macs, layers))

    def reading(share: float, passes: float) -> float:
        return _reading_macs(model, layers, share * samples, passes, policy)

    reads_more = policy.reads_all_inputs and not policy.compensates
    trial = min(policy.trial_samples * sample, policy.trial_rows * row) * bool(policy.trial_rounds)
    batch = samples / max(len(calibration.fit), 1)
    steps = request.distill_steps or policy.distill_steps
    once = {
        "Collecting statistics": reading(policy.gradient_share, 2),
        "Collecting more inputs": reading(1 - policy.gradient_share, 0.3) * reads_more,
        "Estimating losses": 1.5 * direct + 2 * iterative * policy.estimate_effort,
    }
    rounds = policy.attribution_rounds
    each = [
        ("Trying layers", 0 if rounds else min(len(layers), 48) * trial),
        *rounds * [("Attributing the loss", 3 * policy.attribution_share * samples * sample)],
        ("Fitting layers", fit_macs(model, layers, calibration, policy)),
        ("Correcting gains", 3 * policy.gain_steps * min(policy.gain_rows * row, batch * sample)),
        ("Distilling", 2 * steps * samples_per_step(model, policy) * sample),
        ("Measuring", (2 * model.sample_equivalents(calibration.all_held_out) + 10) * sample),
    ]
    speed = _seconds_per_mac(device, request.max_memory)
    parts = [*once.items(), *request.fits * each]
    if request.floor is not None:  # Only the last fit is measured.
        parts = [own for own in parts if own[0] != "Measuring"] + parts[-1:]
    return [(title, speed * macs) for title, macs in parts]
