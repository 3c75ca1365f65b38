"""Shrinking by a metric under DDP; `test_monitor.py` runs it."""

import sys
from pathlib import Path

import pytorch_lightning as pl
import torch

from tests.helpers import end_rank
from tests.lightning.modules import Sized, every_epoch, loader, monitored, trainer

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    pl.seed_everything(0)
    module = Sized()
    run = trainer(
        folder, monitored(), every_epoch(folder), devices=2, strategy="ddp", max_epochs=30
    )
    run.fit(module, loader(), loader())
    torch.save(module.state_dict(), folder / f"rank{run.global_rank}.pt")
    end_rank()
