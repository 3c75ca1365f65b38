"""Compress in stages while Lightning trains, and open the checkpoint."""

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tnlayers.lightning import CompressionCallback, load_from_checkpoint


def size(model):
    return sum(p.numel() for p in model.parameters())


class Classifier(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 64), nn.Linear(64, 3))

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


x = torch.randn(128, 20)
loader = DataLoader(TensorDataset(x, x[:, :3].argmax(1)), 32)
module, callback = Classifier(), CompressionCallback([0.7, 0.4], at_epochs=[1, 2])
trainer = pl.Trainer(max_epochs=3, callbacks=[callback], accelerator="cpu", logger=False)
trainer.fit(module, loader)
trainer.save_checkpoint("last.ckpt")
again = load_from_checkpoint(Classifier(), "last.ckpt")
assert size(again) <= 0.4 * size(Classifier()) and torch.equal(again.net(x), module.net(x))
