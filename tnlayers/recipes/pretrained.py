"""Pretrained networks, which `CompressionCallback` compresses while they train."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from tnlayers import CompressionError
from tnlayers._extras import require
from tnlayers._inputs.models import open_model
from tnlayers.compress._distill import random_views
from tnlayers.lightning import Distiller

__all__ = ["Language", "Vision"]


class Vision(Distiller):
    """Fine-tunes a new head and all the rest on labelled images, or distils on unlabelled ones.

    Args:
        pretrained: a timm id or a torchvision name.
        zoom: the least share of an image's side that a random crop keeps, in training.
        lr: by default 5e-4 with labels. Distillation keeps the batch norms fixed, and takes 3e-5.
        feature_weight: of the inner features, in distillation.
    """

    def __init__(
        self,
        spec: dict[str, Any],
        pretrained: str = "timm/resnet18.a1_in1k",
        zoom: float = 0.6,
        lr: float | None = None,
        weight_decay: float = 0.0,
        feature_weight: float = 10.0,
    ) -> None:
        loaded = open_model(pretrained)
        network = loaded.model
        statistics = getattr(network, "pretrained_cfg", None) or getattr(
            loaded.image_transform, "__dict__", {}
        )
        if "mean" not in statistics:
            raise CompressionError(f"{pretrained} is not a timm or torchvision image classifier")
        if spec["classes"]:
            _new_head(network, spec["classes"])
        # A student keeps its teacher's batch-norm statistics, since it is to give the same outputs.
        network.train(bool(spec["classes"]))
        weight = float(bool(spec["classes"]))
        lr = (5e-4 if spec["classes"] else 3e-5) if lr is None else lr
        super().__init__(
            network,
            label_weight=weight,
            feature_weight=feature_weight,
            lr=lr,
            weight_decay=weight_decay,
        )
        self.save_hyperparameters()
        self._mean, self._std = statistics["mean"], statistics["std"]
        self._zoom, self._mirrors = zoom, spec["channels"] == 3  # Grey images may be writing.

    @property
    def network(self) -> nn.Module:
        return self.student

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        images = batch if isinstance(batch, torch.Tensor) else batch[0]
        mean, std = (images.new_tensor(own)[:, None, None] for own in (self._mean, self._std))
        images = (images - mean) / std  # A grey image gains its three channels here.
        return images if isinstance(batch, torch.Tensor) else (images, batch[1])

    def training_step(self, batch: Any, batch_idx: int) -> torch.Tensor:
        is_alone = isinstance(batch, torch.Tensor)
        images = random_views(batch if is_alone else batch[0], None, self._zoom, self._mirrors)
        return super().training_step(images if is_alone else (images, batch[1]), batch_idx)


def _new_head(network: Any, classes: int) -> None:
    if hasattr(network, "reset_classifier"):
        network.reset_classifier(classes)
        return
    heads = [(n, m) for n, m in network.named_modules() if isinstance(m, nn.Linear)]
    if not heads or getattr(network, "aux_logits", False):
        raise CompressionError(
            f"a {type(network).__name__} has no single linear head; take its timm version"
        )
    network.set_submodule(heads[-1][0], nn.Linear(heads[-1][1].in_features, classes))


class Language(Distiller):
    """Distils a Hugging Face causal language model. Its table of tokens stays frozen."""

    def __init__(self, spec: dict[str, Any], label_weight: float = 0.0, lr: float = 2e-4) -> None:
        network = require("transformers").AutoModelForCausalLM.from_pretrained(spec["pretrained"])
        network.get_input_embeddings().requires_grad_(False)
        super().__init__(network, label_weight=label_weight, lr=lr)
        self.save_hyperparameters()

    @property
    def network(self) -> nn.Module:
        return self.student
