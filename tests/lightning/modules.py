"""A user's own module, which knows nothing of tnlayers, and ways to train it."""

import copy

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import params
from tnlayers.lightning import CompressionCallback


def network(width=48):
    return nn.Sequential(
        *(nn.Linear(24, width), nn.LayerNorm(width), nn.ReLU()),
        *(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 4)),
    )


class Plain(pl.LightningModule):
    def __init__(self, width=48):
        super().__init__()
        self.save_hyperparameters()
        self.net = network(width)

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        self.log("accuracy", (self.net(batch[0]).argmax(1) == batch[1]).float().mean())

    def configure_optimizers(self):
        # By name, so that the factors would fall in the other group if they were sorted afresh.
        named = list(self.named_parameters())
        groups = [[p for n, p in named if n.endswith("weight") == side] for side in (True, False)]
        optimizer = torch.optim.AdamW(
            [{"params": groups[0]}, {"params": groups[1], "lr": 3e-3}], 1e-2
        )
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.8)]


class Sized(Plain):
    """Its score is 1 from the second validation at a size, if that is above 0.4 of the original."""

    def __init__(self):
        super().__init__()
        self.whole, self.sizes, self.weights = params(self), [], []

    def on_validation_epoch_end(self):
        self.sizes = [*self.sizes, params(self)]
        self.weights.append(copy.deepcopy(self.state_dict()))
        score = float(self.sizes.count(params(self)) > 1 and params(self) > 0.4 * self.whole)
        # Under DDP, the ranks differ about this mean.
        self.log("score", score + 2 * self.global_rank - (self.trainer.world_size - 1))
        self.log("size", float(params(self)))

    def on_save_checkpoint(self, checkpoint):
        checkpoint["sizes"] = self.sizes

    def on_load_checkpoint(self, checkpoint):
        self.sizes = checkpoint["sizes"]


def monitored():
    return CompressionCallback([0.7, 0.5, 0.3, 0.2], monitor="score", min_metric=1)


def loader(**options):
    x = torch.randn(256, 24, generator=torch.Generator().manual_seed(1))
    return DataLoader(TensorDataset(x, x[:, :4].argmax(1)), 32, **options)


def staged(**options):
    return CompressionCallback([0.7, 0.45], **({"at_epochs": [1, 3], "exclude": "5"} | options))


def trainer(folder, *callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    defaults = {"max_epochs": 5, "accelerator": "cpu", "num_sanity_val_steps": 0}
    defaults["enable_checkpointing"] = any(
        isinstance(c, pl.callbacks.Checkpoint) for c in callbacks
    )
    return pl.Trainer(
        default_root_dir=folder, callbacks=list(callbacks), **(quiet | defaults | options)
    )


def every_epoch(folder, **options):
    return pl.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1, **options)
