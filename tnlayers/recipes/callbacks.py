"""What every recipe does around its training."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import nn

import tnlayers

__all__ = ["Export", "SeedEachStep", "seed"]


class SeedEachStep(pl.Callback):
    """Checkpoints hold no random state. With this, a resumed run draws the same numbers."""

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        step = (seed(), trainer.global_rank, trainer.current_epoch, batch_idx)
        torch.manual_seed(hash(step) % 2**63)


class Export(pl.Callback):
    """Ends a run by writing the folder `model`, and what the data needs beside it, to its logs."""

    def on_train_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        folder = Path(trainer.log_dir or trainer.default_root_dir)  # All ranks must ask for it.
        if trainer.is_global_zero:
            tnlayers.save(network_of(pl_module), folder / "model")
            if export := getattr(getattr(trainer, "datamodule", None), "export", None):
                export(folder)
            print(f"Saved to {folder / 'model'}")


def network_of(module: nn.Module) -> nn.Module:
    """What a recipe factorizes and saves: a module's `network` or `student`, or else all of it."""
    found = (getattr(module, name, None) for name in ("network", "student"))
    return next((own for own in found if isinstance(own, nn.Module)), module)


def seed() -> int:
    return int(os.environ.get("PL_GLOBAL_SEED", 0))
