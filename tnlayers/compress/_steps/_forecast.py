"""How long the rest of a compression should take, for its progress. No result depends on it."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calibration import Calibration
from tnlayers.compress._costs import in_turns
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
    sample, row = 2 * model.macs, 2 * model.macs / max(model.output_rows, 1)
    full = [layer for layer in layers if not layer.rows.is_wide]

    def moments(share: float) -> float:
        rows = (min(share * samples * own.row_count, rows_wanted(own, policy)) for own in full)
        return sum(count * own.rows.input_entries for count, own in zip(rows, full, strict=True))

    factorizing = sum(
        own.rows.features**3
        + 25 * own.dense.weight.numel() * min(own.rows.features, own.rows.width)
        for own in layers
        if not own.rows.is_lookup and not own.rows.is_tall
    )
    iterating = 6e5 * sum(
        own.dense.weight.numel() ** 0.5 * 1500 for own in full if own.dense.weight[0, 0].numel() > 1
    )
    trials = min(len(layers), 48) * min(policy.trial_samples * sample, policy.trial_rows * row)
    steps = request.distill_steps or policy.distill_steps
    compensating = (
        2 * policy.fit_share * samples * sample + 2 * moments(policy.fit_share) + 3 * factorizing
    )
    reads_more = policy.reads_all_inputs and not policy.compensates
    repeats = 1 if request.min_agreement is None else _BISECTIONS
    macs = {
        "Collecting statistics": 2 * policy.gradient_share * samples * sample
        + 2 * moments(policy.gradient_share),
        "Collecting more inputs": reads_more * (samples * sample / 2 + moments(1)),
        "Estimating losses": 2 * factorizing + 2 * iterating * policy.estimate_effort,
        "Trying layers": trials * bool(policy.trial_rounds) * (1 + policy.stage_rounds / 4),
        "Fitting layers": repeats
        * (policy.compensates * compensating + iterating * policy.fit_effort + factorizing / 4),
        "Correcting gains": repeats
        * 5
        * policy.gain_steps
        * max(policy.gain_rows * row, sample / 2),
        "Distilling": repeats * 5 * steps * samples_per_step(model, policy) * sample,
        "Measuring": 2 * model.sample_equivalents(calibration.all_held_out) * sample + 10 * sample,
    }
    speed = _seconds_per_mac(device)
    return {title: speed * own for title, own in macs.items()}
