"""What the recipes' data modules share."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from torch.utils.data import DataLoader, DistributedSampler

from tnlayers import CompressionError
from tnlayers.recipes.callbacks import seed

__all__ = ["SPLITS", "Data", "split_of"]

SPLITS = ("train", "val", "test")


def split_of(content: bytes) -> str:
    """70% train, 10% validation and 20% test. Equal samples fall in one split, in every run."""
    tenth = int.from_bytes(hashlib.sha256(content).digest()[:8], "big") % 10
    return "train" if tenth < 7 else "val" if tenth == 7 else "test"


class Data(pl.LightningDataModule):
    """`spec` tells the model what it needs to know of the data."""

    spec: dict[str, Any]

    def __init__(self, batch_size: int, workers: int) -> None:
        super().__init__()
        self.batch_size, self.workers = batch_size, workers
        self.splits: dict[str, Any] = {}

    def require_samples(self, source: str) -> None:
        sizes = {name: len(self.splits[name]) for name in SPLITS}
        if not all(sizes.values()):
            raise CompressionError(f"{source} is too small to fill three splits: it gives {sizes}")

    def export(self, folder: Path) -> None:
        """Write what is needed to prepare new inputs for the trained network."""

    def train_dataloader(self) -> DataLoader:
        trainer, data = self.trainer, self.splits["train"]
        assert trainer is not None
        # Its order follows from the seed and the epoch alone, on one device too.
        sampler: Any = DistributedSampler(
            data, trainer.world_size, trainer.global_rank, seed=seed()
        )
        sampler.set_epoch(trainer.current_epoch)
        # Batch norm cannot train on a last batch of one.
        alone = len(sampler) % self.batch_size == 1 and len(sampler) > 1
        return DataLoader(
            data, self.batch_size, sampler=sampler, num_workers=self.workers, drop_last=alone
        )

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.splits["val"], self.batch_size, num_workers=self.workers)

    def test_dataloader(self) -> DataLoader:
        return DataLoader(self.splits["test"], self.batch_size, num_workers=self.workers)
