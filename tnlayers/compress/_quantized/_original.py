"""Whether the dense model is the one that was quantized.

Another fine-tune of the same base can be nearer to the original than its rounding is, so distance
cannot tell. Order can: two neighbouring weights share a scale, and rounding never swaps them.
"""

from __future__ import annotations

import functools
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.compress._analysis import FEW_TOKENS, Layer, TracedModel
from tnlayers.compress._calling import call_dense, first_tokens, intercepted
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._progress import track
from tnlayers.compress._quantized._protocol import Quantized, Rounded

_LEAST_COSINE, _MOST_SCALED = 0.4, 2.5  # Ternary weights keep a cosine of about 0.7.
_UNROUNDED = 2**-8  # the relative error that bfloat16 stays below
_LEAST_SWAPS = 4
_COMPENSATED = 0.8
_LAYERS_TRIED = 16


def not_the_original(quantized: str, why: str) -> CompressionError:
    return CompressionError(
        f"the dense model is not the original of {quantized}: {why}. Give the very checkpoint "
        "that was quantized, and not its base model or another fine-tune"
    )


def resembles(rounded: torch.Tensor, dense: torch.Tensor) -> bool:
    sizes = float(rounded.norm()), float(dense.norm())
    if max(sizes) > _MOST_SCALED * min(sizes):
        return False
    return float(rounded.flatten() @ dense.flatten()) >= _LEAST_COSINE * sizes[0] * sizes[1]


def _swaps_along_rows(rounded: torch.Tensor, dense: torch.Tensor) -> int:
    pairs = rounded.shape[1] // 2
    a, b, c, d = (own[:, k : 2 * pairs : 2] for own in (rounded, dense) for k in (0, 1))
    step = a - b
    is_clear = step.abs() > 2**-6 * a.abs()  # It is more than the noise of half precision.
    return int((is_clear & (step * (c - d) < 0)).sum())


def _swaps(rounded: torch.Tensor, dense: torch.Tensor) -> int:
    """Neighbours that are in another order. A quantizer's groups may run along either axis."""
    rounded, dense = rounded.flatten(1), dense.flatten(1)
    along_rows = _swaps_along_rows(rounded, dense)
    return along_rows and min(along_rows, _swaps_along_rows(rounded.T, dense.T))


def _is_compensated(model: TracedModel, layers: Mapping[Layer, Rounded]) -> bool:
    """Whether the errors cancel on real inputs, as those of GPTQ do and a fine-tune's do not."""
    linear = [own for own in layers if isinstance(own.dense, nn.Linear) and own.calls]
    ratios: list[float] = []

    def measure(layer: Layer, x: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        rows = x.reshape(-1, x.shape[-1]).float().cpu()
        error = layer.dense.weight.float().cpu() - layers[layer].weight()
        independent = float(rows.square().sum(0) @ error.square().sum(0))
        ratios.append(float(F.linear(rows, error).square().sum()) / max(independent, 1e-30))
        return call_dense(layer.module, x, *args, **kwargs)

    tried = linear[:: len(linear) // _LAYERS_TRIED + 1]
    with intercepted({own.module: functools.partial(measure, own) for own in tried}):
        model.call(first_tokens(model.sample, FEW_TOKENS) if model.is_causal else model.sample)
    return statistics.median(ratios or [1.0]) < _COMPENSATED


def require_original(
    quantized: Quantized,
    rounded: Mapping[str, Rounded],
    model: TracedModel,
    layers: Sequence[Layer],
) -> tuple[dict[str, Rounded], list[str]]:
    """The layers that differ from the dense ones; and a warning, if the check is not conclusive."""
    changed, swaps = dict[str, Rounded](), dict[Layer, int]()
    for layer in track([own for own in layers if own.name in rounded], "Checking the original"):
        theirs, ours = rounded[layer.name].weight(), layer.dense.weight.detach().float().cpu()
        if not bool(theirs.sum().isfinite()):
            raise CompressionError(f"{layer.label!r} holds NaN or infinity in {quantized.name}")
        if not resembles(theirs, ours):
            raise not_the_original(quantized.name, f"{layer.label!r} has other weights")
        if (theirs - ours).norm() > _UNROUNDED * ours.norm():
            changed[layer.name] = rounded[layer.name]
        if count := _swaps(theirs, ours):
            swaps[layer] = count

    vector, is_file = quantized.changed_vector(model.call.model), quantized.model is None
    if is_file:
        swaps = {layer: count for layer, count in swaps.items() if rounded[layer.name].is_nearest}
    is_swapped = sum(swaps.values()) >= _LEAST_SWAPS
    # A torch model may have had its vectors rounded too, and a GGUF file never has.
    if vector is not None and (is_file or is_swapped or not changed):
        raise not_the_original(quantized.name, f"{vector!r}, which is not quantized, differs")
    if not changed:
        raise CompressionError(
            f"there is nothing to correct: the layers of {quantized.name} are not quantized, and "
            "equal the dense model's"
        )
    if not is_swapped or _is_compensated(model, {own: rounded[own.name] for own in swaps}):
        return changed, []
    why = f"no rounding of {max(swaps, key=swaps.__getitem__).label!r} gives the quantized weights"
    if is_file:
        raise not_the_original(quantized.name, why)
    return changed, [
        f"The dense model may not be the original: {why}. That is to be expected only of a "
        "quantizer that rotates or rescales weights. The correction leads towards this dense model."
    ]
