"""How much is new in a held-out sample, and so how many samples the layer statistics need.

Rows say little about that: those of one text or image are alike. So each sample is held out in
turn, and its rows are measured against the second moment of the others. Their *leverage*,
`xᵀ A⁻¹ x` for each feature, is 1 if `A` knows all that they do, and more if it does not.
"""

from __future__ import annotations

import functools
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from tnlayers.compress._analysis import Layer, TracedModel
from tnlayers.compress._calling import call_dense, input_volume, intercepted
from tnlayers.compress._executor import SeededRandom
from tnlayers.core._kernels import _lapack, cholesky, tiny, working

_PROBES = 4
_SAMPLES = 10
_FEATURES = 192  # a random few, so that so few samples still give a moment of full rank
_LEAST_ROWS, _MOST_ROWS = 32, 1024  # of a sample
_NOVELTY = 0.035  # the excess leverage at which reading stops


def excess_leverage(rows: Sequence[torch.Tensor]) -> float:
    """Of held-out samples, each of which is given by its rows (n, features)."""
    mean = torch.cat(list(rows)).mean(0)
    moments = torch.stack([(own - mean).T @ (own - mean) for own in rows])
    total = moments.sum(0)
    # Leverage does not depend on the features' scales, but rounding and the ridge do.
    scale = total.diagonal().sqrt().clamp_min(tiny(total) ** 0.5)
    moments, total = (own / scale / scale[:, None] for own in (moments, total))
    ridge = 1e-3 * torch.eye(len(total), dtype=total.dtype, device=total.device)
    seen = _lapack.cholesky_solve(total, cholesky(total + ridge)).trace()
    held_out = (
        _lapack.cholesky_solve(moments, cholesky(total - moments + ridge)).diagonal(0, 1, 2).sum(1)
    )
    # The median, since one odd sample among so few would decide alone.
    return float(held_out.median() * (len(rows) - 1) / seen.clamp_min(1e-6)) - 1


def _probes(layers: Sequence[Layer]) -> list[Layer]:
    """A few layers, spread evenly over the model's weights."""
    suited = [
        layer
        for layer in layers
        if layer.reason is None and layer.can_compensate and layer.row_count >= _LEAST_ROWS
    ]
    sizes = np.cumsum([layer.dense.weight.numel() for layer in suited])
    places = (np.arange(_PROBES) + 0.5) / _PROBES * sizes[-1] if suited else []
    return [suited[k] for k in dict.fromkeys(np.searchsorted(sizes, places).tolist())]


def volume_needed(
    model: TracedModel, layers: Sequence[Layer], pieces: Sequence[Any], random: SeededRandom
) -> float:
    """The `input_volume` at which a new sample holds little that is new; or 0, for unknown."""
    probes, pieces = _probes(layers), pieces[:_SAMPLES]
    if not probes or len(pieces) < 4:
        return 0.0
    rows: dict[Layer, list[torch.Tensor]] = {layer: [] for layer in probes}

    def record(layer: Layer, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        count = min(layer.rows.count_for(x), len(x) * _MOST_ROWS)
        index = torch.arange(layer.rows.count_for(x), device=x.device)
        features = torch.arange(layer.rows.features, device=x.device)
        own = layer.rows.inputs(x, random.subsample(index, count, "novelty rows"))[0]
        rows[layer].append(working(own[:, random.subsample(features, _FEATURES, "novelty")]))
        return call_dense(layer.module, x, *args, **kwargs)

    with intercepted({layer.module: functools.partial(record, layer) for layer in probes}):
        for piece in pieces:
            model.call(piece)
    needs = []
    for own in rows.values():
        if len(own) >= 4 and bool(torch.cat(own).square().sum().isfinite()):
            excess = max(excess_leverage(own), 0)
            # With n samples, the leverage is about 1 / (1 − c / n).
            needs.append(len(own) * excess / (1 + excess) / _NOVELTY)
    each = sum(map(input_volume, pieces)) / len(pieces)
    return statistics.median(needs or [0.0]) * each
