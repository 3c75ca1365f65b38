"""The callback, `Distiller` and `Compressible` under both of Lightning's packages."""

import importlib
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tnlayers.lightning import Compressible, CompressionCallback, Distiller

pytestmark = pytest.mark.parametrize("name", ["pytorch_lightning", "lightning.pytorch"])


def network():
    return nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 32))


def size(module):
    return sum(parameter.numel() for parameter in module.parameters())


def fit(package, module, folder):
    trainer = package.Trainer(
        max_epochs=2,
        callbacks=[CompressionCallback(0.5, at_epochs=1, progress=False)],
        default_root_dir=folder,
        accelerator="cpu",
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module, DataLoader(TensorDataset(*torch.randn(2, 256, 32)), 64))
    return trainer


def regressor(package):
    class Regressor(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = network()

        def training_step(self, batch, index):
            return F.mse_loss(self.net(batch[0]), batch[1])

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    return Regressor


def test_the_callback(name, tmp_path):
    package = importlib.import_module(name)
    module = regressor(package)()
    fit(package, module, tmp_path)
    assert size(module) <= size(network()) / 2


def test_the_distiller(name, tmp_path, recwarn):
    module = Distiller(network())
    trainer = fit(importlib.import_module(name), module, tmp_path)
    assert trainer.callback_metrics["train_loss"] > 0
    assert size(module) <= size(network()) / 2
    assert not any("test_step" in str(warning.message) for warning in recwarn)
    assert size(pickle.loads(pickle.dumps(module))) == size(module)


def test_compressible_before_another_base(name, tmp_path):
    package = importlib.import_module(name)

    class Own(Compressible, regressor(package)):
        pass

    module = Own()
    trainer = fit(package, module, tmp_path)
    loaded, x = (
        Own.load_from_checkpoint(trainer.checkpoint_callback.best_model_path),
        torch.randn(4, 32),
    )
    torch.testing.assert_close(loaded.net(x), module.net(x))
