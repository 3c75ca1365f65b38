"""What a model's output means: how to differentiate it, and how far two outputs are apart."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.compress._calling._loss import (
    BLOCK,
    SCORES_MSE_WEIGHT,
    block_rows,
    output_loss,
    training_loss,
)
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._trees import from_array, leaves, tensors_in
from tnlayers.core._kernels import tiny, working

_IGNORED = ("loss", "past_key_values", "hidden_states", "attentions")
# An output that has one of these is compared by that alone.
_MAIN = ("logits", "sentence_embedding")
_ARRAYS = torch.Tensor, np.ndarray
_NO_LABEL = -100
_FEW_ROWS = 64


class Distance(NamedTuple):
    """Sums over rows of how one output differs from the dense one. They add up field by field."""

    loss: float = 0.0  # twice the KL divergence, or the mean squared error
    rows: int = 0
    error: float = 0.0  # the squared error
    energy: float = 0.0  # the squared norm of the dense output
    mse: float = 0.0  # the mean squared error of a row, whatever the kind

    def __add__(self, other: Any) -> Distance:  # type: ignore[override]
        return Distance(*(a + b for a, b in zip(self, other, strict=True)))

    @property
    def relative_error(self) -> float:
        return (self.error / max(self.energy, 1e-30)) ** 0.5


def _is_ignored(key: Any, value: Any) -> bool:
    return key in _IGNORED or hasattr(value, "get_seq_length")  # That is a key-value cache.


def output_tensors(output: Any) -> list[torch.Tensor]:
    """Each tensor or array of a model's output once, whatever kind of object holds it."""
    for skips in (_is_ignored, None):  # If those parts are all that it has, they count.
        found = {id(own): own for own in leaves(output, True, skips) if isinstance(own, _ARRAYS)}
        tensors = list(filter(torch.is_tensor, map(from_array, found.values())))
        if any(own.is_floating_point() for own in tensors):
            break
    return tensors


def _is_read_off(output: torch.Tensor, layer_output: torch.Tensor) -> bool:
    """Whether `output` is a layer's rows, or their mean, up to a shift and a scale, as scores are.

    An embedding may have the width of the last layer too, but a skip or a norm comes after that.
    """
    if layer_output.shape[-1] != output.shape[-1] or not layer_output.numel():
        return False
    rows = working(output.detach()).flatten(0, -2)
    if bool(((rows.norm(dim=1) - 1).abs() < 1e-2).all()):
        return False  # Unit vectors are for comparing by their cosine.
    made = torch.atleast_2d(working(layer_output.detach())).to(rows.device)
    made = torch.cat([made, made.mean(-2, keepdim=True)], -2).flatten(0, -2)
    row, made = (F.normalize(own - own.mean(1, keepdim=True)) for own in (rows[-1:], made))
    return bool((made @ row.T).max() > 0.999) or not bool(row.any())


def _is_channels_first(output: torch.Tensor, layer_output: torch.Tensor) -> bool:
    """Whether `output` is (samples, classes, positions), which its shape may not show."""
    if output.shape[1] < 2 or layer_output.numel() != output.numel():
        return False
    made = working(layer_output.detach()).to(output.device).flatten(0, -2)

    def likeness(candidate: torch.Tensor) -> float:
        if candidate.shape[-1] != made.shape[1]:
            return 0.0
        pair = made, working(candidate.detach()).flatten(0, 1)
        rows = [(own - own.mean(1, keepdim=True)).flatten() for own in pair]
        return float(F.cosine_similarity(rows[0], rows[1], dim=0))

    return likeness(output.mT) > max(likeness(output), 0.9)


class Outputs:
    """Reads a model's outputs. `kind` is "logits", "scores" (perhaps logits) or "features".

    The `last_layer_output` of a 1-D convolution comes with its channels last.
    """

    def __init__(
        self, model: nn.Module, example: Any, last_layer_output: torch.Tensor | None
    ) -> None:
        self._key = None
        self._pad = next(
            (m.padding_idx for m in model.modules() if isinstance(m, nn.Embedding)), None
        )
        self._has_decoder = getattr(getattr(model, "config", None), "is_encoder_decoder", False)
        self._log = self.is_channels_first = False
        self.kind = "features"
        if isinstance(example, Mapping):
            self._key = next((key for key in _MAIN if torch.is_tensor(example.get(key))), None)
        found = self.tensors(example)
        if not found and any(tensor.is_floating_point() for tensor in output_tensors(example)):
            return  # A detector, say, that found nothing in this image.
        if not found:
            raise CompressionError(
                f"the model's output ({type(example).__name__}) holds no floating-point tensor to "
                "compare; pass forward=lambda model, batch: ... that returns its logits or features"
            )
        first = found[0]
        if not all(bool((~t.isnan()).all()) for t in found):
            raise CompressionError(
                "the dense model's own output holds NaN on the first batch; check the inputs' "
                "scale and dtype"
            )
        if len(found) == 1 and first.dim() == 3 and last_layer_output is not None:
            self.is_channels_first = _is_channels_first(first, last_layer_output)
            first = first.mT if self.is_channels_first else first
        if len(found) == 1 and first.dim() in (2, 3) and first.shape[-1] > 1:
            self._log = bool((first >= 0).all() and ((first.sum(-1) - 1).abs() < 1e-2).all())
            vocabulary = getattr(getattr(model, "config", None), "vocab_size", None)
            classes = (getattr(model, "num_classes", None), vocabulary)
            if self._key == "logits" or self._log or first.shape[-1] in classes:
                self.kind = "logits"
            elif (
                not self._key
                and last_layer_output is not None
                and _is_read_off(first, last_layer_output)
            ):
                self.kind = "scores"

    def tensors(self, output: Any) -> list[torch.Tensor]:
        """The parts of an output that are compared."""
        if self._key is not None:
            return [output[self._key]]
        return [own for own in output_tensors(output) if own.is_floating_point() and own.numel()]

    def _mask(self, batch: Any) -> torch.Tensor | None:
        if isinstance(batch, Mapping):
            key = "decoder_attention_mask" if self._has_decoder else "attention_mask"
            if isinstance(batch.get(key), torch.Tensor):
                return batch[key] != 0
            if self._has_decoder and isinstance(batch.get("labels"), torch.Tensor):
                return batch["labels"] != _NO_LABEL
        ids = next(tensors_in(batch), None)
        if self._pad is None or self._has_decoder or ids is None or ids.is_floating_point():
            return None
        return ids != self._pad

    def paddings(self, batch: Any) -> list[torch.Tensor]:
        """The masks of this batch that leave some token out."""
        masks = [
            self._mask(batch),
            batch.get("attention_mask") if isinstance(batch, Mapping) else None,
        ]
        return [mask for mask in masks if isinstance(mask, torch.Tensor) and not mask.all()]

    def rows(self, output: Any, batch: Any) -> list[torch.Tensor]:
        """Each tensor of the output as a matrix, without the rows of padding tokens."""
        mask, matrices = self._mask(batch), []
        for tensor in self.tensors(output):
            tensor = working(tensor.mT if self.is_channels_first else tensor)
            if mask is not None and tensor.dim() == 3 and tensor.shape[:2] == mask.shape:
                tensor = tensor if bool(mask.all()) else tensor[mask.to(tensor.device)]
            tensor = tensor.movedim(1, -1) if tensor.dim() > 3 else tensor
            matrix = tensor.reshape(-1, tensor.shape[-1] if tensor.dim() > 1 else 1)
            matrices.append(matrix.clamp_min(tiny(matrix)).log() if self._log else matrix)
        return matrices

    def mse_weight(self, rows: float) -> float:
        """How much the logits' squared error should count beside a divergence over so few rows.

        That divergence comes from the one or two inputs on which the model wavers, and says
        nothing of the classes that did not come up.
        """
        is_few = self.kind != "features" and rows < 4 * _FEW_ROWS
        return (_FEW_ROWS / max(rows, 1)) ** 2 if is_few else 0.0

    def mean_loss(self, distance: Distance) -> float:
        """The loss of a row, with as much squared error as their number calls for."""
        loss = distance.loss + self.mse_weight(distance.rows) * distance.mse
        return loss / max(distance.rows, 1)

    def training_loss(
        self, dense: list[torch.Tensor], other: list[torch.Tensor], mse_weight: float
    ) -> Any:
        """The summed loss of two results of `rows`, with a gradient; 0 if nothing lines up."""
        total: Any = 0
        for a, b in zip(dense, other, strict=False):
            if a.shape == b.shape:
                total = total + training_loss(a, b, self.kind)
                if mse_weight:
                    total = total + mse_weight * training_loss(*self._comparable(a, b), "features")
        return total

    def sample_gradient(
        self, matrix: torch.Tensor, generator: torch.Generator, mse_weight: float = 0.0
    ) -> torch.Tensor:
        """A random gradient for `matrix`, whose covariance is the curvature of the loss.

        For logits that is the covariance which labels sampled from the model would give. Taking
        every class in each draw matters for a confident model, which samples a second one rarely.
        """

        def signs(count: int) -> torch.Tensor:
            shape = (count, matrix.shape[1])
            return torch.randint(2, shape, generator=generator, device="cpu").to(matrix) * 2 - 1

        matrix = matrix.detach()
        if self.kind == "features":
            return signs(len(matrix)) / matrix.shape[1] ** 0.5
        result = torch.empty_like(matrix)
        step = max(BLOCK // matrix.shape[1], 1)
        # Drawing a sign for every logit of a large vocabulary would cost more than the model.
        pool = signs(min(step, len(matrix)))
        for block, target in zip(matrix.split(step), result.split(step), strict=True):
            p = block.softmax(1)
            shift = int(torch.randint(matrix.shape[1], (), generator=generator, device="cpu"))
            noise = p.sqrt().mul_(pool[: len(p)].roll(shift, 1))
            torch.addcmul(noise, p, noise.sum(1, keepdim=True), value=-1, out=target)
        if share := mse_weight + SCORES_MSE_WEIGHT * (self.kind == "scores"):
            noise = signs(len(matrix)) * (share / matrix.shape[1]) ** 0.5
            result += noise if self.kind == "scores" else noise - noise.mean(1, keepdim=True)
        return result

    def distance(self, dense: list[torch.Tensor], other: list[torch.Tensor]) -> Distance:
        """Between two results of `rows`."""
        total = Distance()
        for whole, changed in zip(dense, other, strict=False):
            if whole.shape != changed.shape:
                continue  # A detector, say, that found other objects: nothing lines up.
            step = block_rows(whole)
            for a, b in zip(whole.split(step), changed.split(step), strict=True):
                total += self._block_distance(a, b)
        return total

    def _comparable(self, a: torch.Tensor, b: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The dense rows and the others, as their squared error takes them."""
        if len(a) and bool(a.amin().isneginf()):
            a, b = a.masked_fill(a.isneginf(), 0), b.masked_fill(a.isneginf(), 0)
        if self.kind == "logits":
            # A shift of all logits changes nothing, and can dwarf them.
            a, b = a - a.mean(1, keepdim=True), b - b.mean(1, keepdim=True)
        return a, b

    def _block_distance(self, a: torch.Tensor, b: torch.Tensor) -> Distance:
        loss = float(output_loss(a, b, self.kind))
        a, b = self._comparable(a, b)
        error, energy = (float(torch.linalg.vector_norm(own)) ** 2 for own in (a - b, a))
        return Distance(loss, len(a), error, energy, error / a.shape[1])
