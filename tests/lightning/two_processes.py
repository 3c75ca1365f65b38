"""Staged compression under DDP; `test_callback.py` runs it, and compares what each rank leaves."""

import sys
from pathlib import Path

import pytorch_lightning as pl
import torch

from tests.helpers import end_rank
from tests.lightning.modules import Plain, every_epoch, loader, staged, trainer

if __name__ == "__main__":
    folder, resume = Path(sys.argv[1]), (*sys.argv[2:], None)[0]
    pl.seed_everything(0)
    module = Plain()
    run = trainer(
        folder, staged(), every_epoch(folder), devices=2, strategy="ddp", accumulate_grad_batches=2
    )
    run.fit(module, loader(), ckpt_path=resume)
    torch.save(module.state_dict(), folder / f"rank{run.global_rank}.pt")
    end_rank()
