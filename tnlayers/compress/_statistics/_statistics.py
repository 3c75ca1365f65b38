"""From the moments that were collected to the norm under which a layer is estimated and fitted."""

from __future__ import annotations

import copy
import functools
import math
import operator
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from tnlayers.compress._analysis import Layer, expert_group, is_transposed
from tnlayers.compress._calling import HOST
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._executor import Cache, cacheable
from tnlayers.compress._policy import Policy
from tnlayers.compress._statistics._moments import (
    centred,
    gradient_weight,
    input_weight,
    joint_metric,
)
from tnlayers.compress._trees import is_finite
from tnlayers.core._fit import Metric, ModeWeight
from tnlayers.core._kernels import add_diagonal, tiny

_EXPERT_FLOOR = 0.25  # of the average expert's gradients, added to each one's


@cacheable
class InputMoment(NamedTuple):
    second: torch.Tensor  # the mean of `x xᵀ` over input rows; for an embedding, each id's count
    rows: int  # how many it was taken over
    population: int  # the rows that those stand for


class InputSums(NamedTuple):
    first: torch.Tensor  # of the input rows; for an embedding, how often each id came
    second: torch.Tensor | int
    population: int  # the rows that the sums stand for
    sampled: int


def _with_first_part(
    sums: InputSums | None, moment: InputMoment, mean: torch.Tensor | None
) -> InputSums:
    count = moment.population
    first = InputSums(moment.second, 0, count, 0)
    if mean is not None:
        first = InputSums(count * mean, count * moment.second, count, moment.rows)
    return first if sums is None else InputSums(*map(operator.add, first, sums))


class LayerStatistics(NamedTuple):
    """`metric.normsq(W − Ŵ)` estimates the loss at the output when `Ŵ` replaces the weight `W`."""

    metric: Metric
    mean: torch.Tensor | None = None  # of the input rows, where a bias can absorb it


class _Scales(NamedTuple):
    """Mean squares of entries."""

    inputs: float
    gradients: float


def rows_wanted(layer: Layer, policy: Policy) -> int:
    features = 0 if layer.rows.is_wide else layer.rows.features
    return max(2 * policy.rows_per_feature * features, policy.moment_rows)


def require_finite_input(moment: torch.Tensor, layer: Layer) -> None:
    if not is_finite(moment):
        raise CompressionError(
            f"the calibration drives the input of {layer.name!r} to NaN or infinity; check the "
            "inputs' scale, or run the model in a wider dtype"
        )


class Statistics:
    """The statistics of all layers. They are large, so each waits in the cache until it is used.

    Of a layer that has none, the norm is that of its weight's relative error.
    """

    def __init__(
        self,
        layers: Sequence[Layer],
        cache: Cache,
        device: torch.device,
        unseen_damping: float = 0.0,
        predictions: float = 0.0,
        gradient_damping: float = Policy.gradient_damping,
    ) -> None:
        self._layers, self._cache, self.device = layers, cache, device
        self._predictions = predictions  # from which the gradients came
        self._gradient_damping = gradient_damping
        self.unseen_damping, self.part = unseen_damping, ""

    def _fetch(self, key: str) -> Any:
        return self._cache.get(key, self.device)

    def put_inputs(
        self, layer: Layer, sums: InputSums | None, weights: Mapping[int, torch.Tensor]
    ) -> None:
        """Those of the first part of the calibration; or, after `extended`, of the rest."""
        name, moment, mean = layer.input_group, None, None
        if self.part and (first := self._fetch(f"inputs-{name}")) is not None:
            sums = _with_first_part(sums, first, self._fetch(f"mean-{name}"))
            weights = self._cache.get(f"weights-{name}", HOST) | dict(weights)
            self._cache.release(f"inputs-{name}")
        if sums is not None and isinstance(sums.second, torch.Tensor):
            moment = InputMoment(sums.second.div_(sums.population), sums.sampled, sums.population)
            mean = sums.first / sums.population
            require_finite_input(moment.second, layer)
        elif sums is not None:
            moment = InputMoment(sums.first, sums.population, sums.population)
        for kind, value in (("inputs", moment), ("mean", mean), ("weights", weights)):
            self._cache.put(f"{kind}-{name}{self.part}", value)

    def extended(self) -> Statistics:
        """The same gradients, with inputs that further batches are about to add to."""
        result = copy.copy(self)
        result.part = "-extended"
        return result

    def damped_by(self, unseen_damping: float) -> Statistics:
        """The same, with another damping for the inputs that the calibration lacks."""
        if unseen_damping == self.unseen_damping:
            return self
        result = copy.copy(self)
        result.unseen_damping = unseen_damping
        return result

    def put_gradients(self, layer: Layer, moment: torch.Tensor | None) -> None:
        self._cache.put(f"gradients-{layer.number}", moment)

    def row_weights(self, layer: Layer) -> dict[int, torch.Tensor]:
        """By batch, how much each of the layer's input rows counts. Padding has a weight of 0."""
        return self._cache.get(f"weights-{layer.input_group}{self.part}", HOST) or {}

    def is_undersampled(self, layer: Layer) -> bool:
        """Whether it saw so few rows that its norm is mostly damping, and errs unlike others'."""
        rows = sum(int(own.count_nonzero()) for own in self.row_weights(layer).values())
        return rows < layer.rows.features

    def mean(self, layer: Layer) -> torch.Tensor | None:
        return self._fetch(f"mean-{layer.input_group}{self.part}") if layer.absorbs_mean else None

    def input_sizes(self, layer: Layer) -> torch.Tensor | None:
        """The root mean square of each input feature, (groups, features)."""
        moment: InputMoment | None = self._fetch(f"inputs-{layer.input_group}{self.part}")
        if moment is None or layer.rows.is_lookup:
            return None
        second = moment.second
        return (second.diagonal(0, 1, 2) if second.dim() == 3 else second).sqrt()

    def _mean_square(self, key: str) -> float | None:
        found = self._fetch(key)
        moment = found.second if isinstance(found, InputMoment) else found
        if moment is None:
            return None
        return float((moment.diagonal(0, 1, 2) if moment.dim() == 3 else moment).mean())

    @functools.cached_property
    def _expert_priors(self) -> dict[Layer, _Scales]:
        """For each expert, the scales of the average one beside it. Their units are unrelated."""
        groups: dict[Any, list[Layer]] = {}
        for layer in self._layers:
            if layer.use.is_routed and not layer.rows.is_lookup:
                groups.setdefault(expert_group(layer), []).append(layer)
        priors: dict[Layer, _Scales] = {}
        for group in groups.values():
            inputs = [
                self._mean_square(f"inputs-{layer.input_group}{self.part}") for layer in group
            ]
            gradients = [self._mean_square(f"gradients-{layer.number}") or 0.0 for layer in group]
            if len(group) > 1 and any(inputs) and any(gradients):
                scales = _Scales(
                    statistics.fmean(filter(None, inputs)), statistics.fmean(gradients)
                )
                priors |= dict.fromkeys(group, scales)
        return priors

    def _input_weight(self, layer: Layer, like: torch.Tensor) -> ModeWeight:
        moment: InputMoment | None = self._fetch(f"inputs-{layer.input_group}{self.part}")
        if moment is None:
            prior = self._expert_priors.get(layer)
            shape = layer.rows.groups, layer.rows.features
            return ModeWeight(None if prior is None else like.new_full(shape, prior.inputs))
        if layer.rows.is_lookup:
            # Calibration sees a small part of a vocabulary, so half the weight is spread evenly.
            uses = moment.second.to(like)[None]
            return ModeWeight((uses / uses.sum() + 1 / uses.numel()) / 2)
        mean = self.mean(layer)
        second = moment.second if mean is None else centred(moment.second, mean)
        return input_weight(second, moment.rows, self.unseen_damping)

    def _observed(self, layer: Layer) -> Metric | None:
        gradients = self._fetch(f"gradients-{layer.number}")
        if (prior := self._expert_priors.get(layer)) is not None:
            # An expert that the calibration rarely reached may matter on other inputs.
            floor = layer.matrix(self.device).new_tensor(_EXPERT_FLOOR * prior.gradients)
            if gradients is None:
                gradients = floor.expand(layer.rows.groups, layer.rows.width)
            else:
                gradients = (
                    add_diagonal(gradients, floor.view(1, 1, 1))
                    if gradients.dim() == 3
                    else gradients + floor
                )
        if gradients is None:
            return None
        # A convolution's gradients differ from pixel to pixel, as its activations mask them.
        predictions = math.inf if hasattr(layer.dense, "kernel_size") else self._predictions
        rows = gradient_weight(gradients, predictions, self._gradient_damping)
        return Metric(rows, self._input_weight(layer, gradients))

    @functools.cached_property
    def _typical_loss(self) -> float:
        """What losing a typical layer's whole output costs."""
        losses = []
        for layer in self._layers[:: len(self._layers) // 16 + 1]:
            if (metric := self._observed(layer)) is not None:
                losses.append(float(metric.normsq(layer.matrix(self.device))))
        return statistics.median(losses or [1.0]) or 1.0

    def __getitem__(self, layer: Layer) -> LayerStatistics:
        observed = {member: self._observed(member) for member in (layer, *layer.tied)}
        metrics = {member: metric for member, metric in observed.items() if metric is not None}
        if list(metrics) == [layer]:
            return LayerStatistics(metrics[layer], self.mean(layer))
        weight = layer.matrix(self.device)
        if metrics:
            aligned = [
                Metric(metric.columns, metric.rows) if is_transposed(member, layer) else metric
                for member, metric in metrics.items()
            ]
            return LayerStatistics(joint_metric(aligned, weight))
        # A layer that no gradient reaches counts as a typical one, judged by its relative error.
        columns = self._input_weight(layer, weight)
        energy = Metric(ModeWeight(), columns).normsq(weight).clamp_min(tiny(weight) ** 0.5)
        rows = ModeWeight((self._typical_loss / energy).expand(weight.shape[:2]))
        return LayerStatistics(Metric(rows, columns), self.mean(layer))
