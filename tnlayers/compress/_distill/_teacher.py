"""`Teacher`: a frozen network, and how far another one is from it."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._analysis import find_layers, trace_layers
from tnlayers.compress._calling import Caller, Forward
from tnlayers.compress._distill._objective import (
    Features,
    distillation_loss,
    feature_loss,
    feature_shares,
    recorded_inputs,
)
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._modules import evaluating


class TeacherOutput(NamedTuple):
    rows: list[torch.Tensor]
    features: Features


def gives_channels_first(model: nn.Module, forward: Forward | None, example: Any) -> bool:
    """Whether its output is (samples, classes, positions), and not the other way round."""
    with evaluating(model), torch.inference_mode(False):
        layers = find_layers(model, trained=True)
        return trace_layers(Caller(model, forward), layers, example)[1].is_channels_first


class Teacher:
    """`model` runs in evaluation mode. `example` is one batch of inputs, without labels."""

    def __init__(
        self, model: nn.Module, forward: Forward | None, example: Any, matches_features: bool
    ) -> None:
        self._call = Caller(model, forward)
        with evaluating(model), torch.inference_mode(False):
            layers, self.outputs, _ = trace_layers(self._call, find_layers(model), example)
        shares = feature_shares(model, layers) if matches_features else {}
        self._shares = {name: shares[own] for name, own in model.named_modules() if own in shares}

    def recording(self, model: nn.Module) -> contextlib.AbstractContextManager[Features]:
        """Collects the features of those matched modules that `model` has by the same names."""
        modules = dict(model.named_modules(remove_duplicate=False)) if self._shares else {}
        return recorded_inputs({name: modules[name] for name in self._shares if name in modules})

    def __call__(self, inputs: Any) -> TeacherOutput:
        model = self._call.model
        with torch.no_grad(), evaluating(model), self.recording(model) as features:
            return TeacherOutput(self.outputs.rows(self._call.run(inputs), inputs), features)

    def losses(
        self,
        taught: TeacherOutput,
        output: Any,
        features: Features,
        inputs: Any,
        temperature: float,
    ) -> dict[str, torch.Tensor]:
        """A student's "loss"; and where they apply, its "feature_loss" and "agreement"."""
        rows = self.outputs.rows(output, inputs)
        expected, given = ([tuple(own.shape) for own in side] for side in (taught.rows, rows))
        if expected != given:
            raise CompressionError(
                f"the teacher gives outputs of shapes {expected}, and the student {given}"
            )
        pairs = list(zip(taught.rows, rows, strict=True))
        found = {"loss": distillation_loss(pairs, self.outputs.kind, temperature)}
        if self.outputs.kind != "features":
            found["agreement"] = (taught.rows[0].argmax(1) == rows[0].argmax(1)).float().mean()
        paddings = self.outputs.paddings(inputs)
        if (error := feature_loss(taught.features, features, self._shares, paddings)) is not None:
            found["feature_loss"] = error
        return found
