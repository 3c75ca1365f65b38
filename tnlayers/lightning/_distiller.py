"""`Distiller`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress import CompressionError
from tnlayers.compress._training import (
    Caller,
    Forward,
    Teacher,
    duplicate,
    gives_channels_first,
    map_tensors,
    sample_count,
)
from tnlayers.lightning._checkpoints import Compressible
from tnlayers.lightning._labels import UsualLoss, labels_in, scores_in
from tnlayers.nn import parameter_groups

_WARM_UP = 0.05


class Distiller(Compressible):
    """Train a compressed `student` to give the outputs of its `teacher`, with or without labels.

    The loss is the one by which `compress_model` weighs layers: the KL divergence for logits, and
    else the squared error, over all but padding tokens. The teacher runs frozen, in evaluation
    mode, and is in no checkpoint. The student trains in the mode that it is in. The optimizer is
    AdamW, with a short warm-up and a cosine decay.

    It logs `train_loss`, `val_loss` and `test_loss`; in the last two stages also `agreement` with
    the teacher's top class, and with labels `label_loss` and `accuracy`, after the same prefixes.

    Args:
        student: the network to train. `CompressionCallback` may go on to compress it.
        teacher: by default a copy of the student as it is now. One that you give is not changed,
            but for being moved to the student's device.
        label_weight: the share of the loss that comes from labels. At 0 none are needed, and at 1
            the teacher is not. Labels are a pair's second entry, or a dict's "labels".
        label_loss: `label_loss(output, labels)`, which gets the "logits" of an output that has
            them. By default cross-entropy, for classes or for distributions over them. It is binary
            for one score with labels 0 and 1. Other real labels get the squared error.
        feature_weight: the weight of the inner features, whose relative squared error is logged as
            `feature_loss`. They are the inputs of the layers that both networks have by one name.
        temperature: by which both sides' logits are divided.
        scale_rates: whether `lr` and `weight_decay` are a dense model's, from which
            `parameter_groups` derives those of the factors that the student starts with.
        forward: `forward(model, batch)`, for a model that is called in an unusual way.
    """

    _traced: Teacher | None = None  # the teacher, once it has seen a batch
    scale_rates = False

    def __init__(
        self,
        student: nn.Module,
        teacher: nn.Module | None = None,
        *,
        label_weight: float = 0.0,
        label_loss: Callable[[Any, torch.Tensor], torch.Tensor] | None = None,
        feature_weight: float = 0.0,
        temperature: float = 1.0,
        lr: float = 2e-4,
        weight_decay: float = 0.0,
        scale_rates: bool = False,
        forward: Forward | None = None,
    ) -> None:
        super().__init__()
        if not 0 <= label_weight <= 1:
            raise CompressionError(f"label_weight must be from 0 to 1, got {label_weight!r}")
        if not 0 < temperature < math.inf:
            raise CompressionError(f"temperature must be above 0, got {temperature!r}")
        if not 0 <= feature_weight < math.inf:
            raise CompressionError(f"feature_weight must be 0 or more, got {feature_weight!r}")
        if label_loss is not None and not callable(label_loss):
            raise CompressionError(
                f"label_loss must be a function of (output, labels), got {label_loss!r}"
            )
        self.student, self._label_loss = student, label_loss
        if label_weight < 1 and (
            teacher is None or not set(teacher.parameters()).isdisjoint(student.parameters())
        ):
            teacher = duplicate(student if teacher is None else teacher)
        # Outside the module tree, it stays out of state dicts, optimizers, DDP and `train()`.
        vars(self)["teacher"] = teacher
        self.label_weight, self.temperature = label_weight, temperature
        self.lr, self.weight_decay, self.scale_rates = lr, weight_decay, scale_rates
        self.feature_weight, self._forward = feature_weight, forward

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.student(*args, **kwargs)

    def training_step(self, batch: Any, batch_idx: int) -> torch.Tensor:
        return self._step(batch, "train")

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> torch.Tensor:
        return self._step(batch, "val")

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> torch.Tensor:
        return self._step(batch, "test")

    def configure_optimizers(self) -> Any:
        trained: list[Any] = [own for own in self.student.parameters() if own.requires_grad]
        if self.scale_rates:
            trained = parameter_groups(self.student, self.lr, weight_decay=self.weight_decay)
        optimizer = torch.optim.AdamW(trained, self.lr, weight_decay=self.weight_decay)
        rate = functools.partial(_rate, steps=self.trainer.estimated_stepping_batches)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def _distilled(
        self, inputs: Any, run: Callable[[], Any]
    ) -> tuple[Any, dict[str, torch.Tensor]]:
        """The student's output, which `run` gives, and its losses against the teacher."""
        teacher, like = vars(self)["teacher"], next(self.student.parameters())
        if next(teacher.parameters()).device != like.device:
            with torch.inference_mode(False):
                teacher.to(like.device)
            self._traced = None
        dtype = next(teacher.parameters()).dtype
        cast = map_tensors(lambda t: t.to(dtype) if t.dtype == like.dtype else t, inputs)
        if self._traced is None:
            self._traced = Teacher(teacher, self._forward, cast, bool(self.feature_weight))
        taught = self._traced(cast)
        with self._traced.recording(self.student) as features:
            output = run()
        losses = self._traced.losses(taught, output, features, inputs, self.temperature)
        if self.feature_weight:
            if "feature_loss" not in losses:
                raise CompressionError(
                    "feature_weight is above 0, and no layer of the student has the name and the "
                    "input shape of one of the teacher's"
                )
            losses["loss"] = losses["loss"] + self.feature_weight * losses["feature_loss"]
        return output, losses

    def _against(self, inputs: Any, output: Any, labels: torch.Tensor) -> dict[str, torch.Tensor]:
        scores, usual = scores_in(output), vars(self).setdefault("_usual_loss", UsualLoss())
        ask = functools.partial(gives_channels_first, self.student, self._forward, inputs)
        if (own := getattr(self, "_label_loss", None)) is None:
            return usual(scores, labels, ask)
        # The user's loss may know labels, such as -1 for "none", that the usual one would refuse.
        classes = usual.classes(scores, labels, ask)
        logs = usual(scores, labels, ask) if 0 <= labels.min() <= labels.max() < classes else {}
        return logs | {"label_loss": own(scores, labels)}

    def _step(self, batch: Any, stage: str) -> torch.Tensor:
        call, labels = Caller(self.student, self._forward), labels_in(batch)
        inputs = call.without_labels(batch)
        if labels is None and self.label_weight:
            raise CompressionError(
                "label_weight is above 0, and this batch has no labels; give (inputs, labels) "
                "pairs, or dicts with 'labels'"
            )
        uses_labels = labels is not None and (self.label_weight > 0 or stage != "train")
        # A Hugging Face model knows best how its labels line up with its logits.
        is_own = uses_labels and isinstance(batch, Mapping) and hasattr(self.student, "config")
        is_own = is_own and getattr(self, "_label_loss", None) is None
        run = functools.partial(call.run, batch if is_own else inputs)
        output, logs = self._distilled(inputs, run) if self.label_weight < 1 else (run(), {})
        loss: Any = (1 - self.label_weight) * logs.pop("loss", 0.0)
        if stage == "train":
            logs.pop("agreement", None)
        if labels is not None and uses_labels:
            logs |= (
                {"label_loss": output["loss"]} if is_own else self._against(inputs, output, labels)
            )
            if self.label_weight:
                if "label_loss" not in logs:
                    raise CompressionError(
                        f"labels of shape {tuple(labels.shape)} fit neither the classes nor the "
                        "shape of the student's output; override training_step, or drop them"
                    )
                loss = loss + self.label_weight * logs["label_loss"]
        named = {f"{stage}_{name}": value for name, value in ({"loss": loss} | logs).items()}
        self.log_dict(
            named, prog_bar=True, sync_dist=stage != "train", batch_size=sample_count(inputs)
        )
        return loss


def _rate(step: int, steps: float) -> float:
    if not 0 < steps < math.inf:
        return 1.0
    return (
        min((step + 1) / (_WARM_UP * steps), 1) * (1 + math.cos(math.pi * min(step / steps, 1))) / 2
    )
