"""How long the rest of a compression should take, for its progress. No result depends on it."""

from __future__ import annotations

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

_CLOCKED = 512  # the side of a product whose time stands for the device's speed
_BISECTIONS = 6  # for `min_agreement`


def _seconds_per_mac(device: torch.device) -> float:
    square = torch.ones(_CLOCKED, _CLOCKED, device=device)
    (times,) = in_turns([lambda: product(square, square)], device, 2, 0)
    return min(times) / _CLOCKED**3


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


def forecast(
    request: Request,
    model: TracedModel,
    layers: Sequence[Layer],
    calibration: Calibration,
    policy: Policy,
    device: torch.device,
) -> dict[str, float]:
    """Seconds by part, from counts of MACs. The factors on them are from profiles of a CPU."""
    samples = model.sample_equivalents([*calibration.fit, *calibration.own_text])
    sample = 2 * model.macs  # A pass runs at about half the speed of one large product.
    row = sample / max(model.output_rows, 1)
    direct, iterative = sum(map(_direct_macs, layers)), sum(map(_iterative_macs, layers))

    def reading(share: float, passes: float) -> float:
        return passes * share * samples * sample + _moment_macs(layers, share * samples, policy)

    reads_more = policy.reads_all_inputs and not policy.compensates
    trial = min(policy.trial_samples * sample, policy.trial_rows * row) * bool(policy.trial_rounds)
    compensation = reading(policy.fit_share, 2) + 2 * direct if policy.compensates else 0
    steps = request.distill_steps or policy.distill_steps
    fits = 1 if request.min_agreement is None else _BISECTIONS
    macs = {
        "Collecting statistics": reading(policy.gradient_share, 2),
        "Collecting more inputs": reading(1 - policy.gradient_share, 0.3) * reads_more,
        "Estimating losses": 1.5 * direct + 2 * iterative * policy.estimate_effort,
        "Trying layers": min(len(layers), 48) * trial,
        "Fitting layers": fits * (compensation + iterative * policy.fit_effort + direct / 4),
        "Correcting gains": fits * 3 * policy.gain_steps * min(policy.gain_rows * row, 32 * sample),
        "Distilling": fits * 2 * steps * samples_per_step(model, policy) * sample,
        "Measuring": (2 * model.sample_equivalents(calibration.all_held_out) + 10) * sample,
    }
    speed = _seconds_per_mac(device)
    return {title: speed * own for title, own in macs.items()}
