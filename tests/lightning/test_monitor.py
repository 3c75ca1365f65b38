"""`CompressionCallback` with `monitor=` and `min_metric=`."""

import subprocess
import sys

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint

import tnlayers as tl
from tests.helpers import params
from tests.lightning.modules import Plain, Sized, every_epoch, loader, monitored, trainer
from tests.lightning.test_callback import ROOT
from tnlayers.lightning import CompressionCallback, load_from_checkpoint

DENSE = params(Plain())


def fit(folder, module, *callbacks, resume=None, **options):
    run = trainer(folder, *callbacks, **({"max_epochs": 30} | options))
    run.fit(module, loader(), loader(), ckpt_path=resume)
    return run


@pytest.mark.parametrize("judged_by", ["score", "accuracy", None])
def test_it_ends_with_the_smallest_stage_that_held_in_the_module_and_the_checkpoint(
    judged_by, tmp_path
):
    module, saver = Sized(), ModelCheckpoint(tmp_path, monitor=judged_by, mode="max")
    run = fit(tmp_path, module, monitored(), saver)
    # The dense network and two stages take two epochs each, and the third fails three times.
    assert run.current_epoch == 9 and module.sizes[-1] <= 0.3 * DENSE
    assert 0.45 * DENSE <= params(module) == module.sizes[5] <= 0.5 * DENSE
    torch.testing.assert_close(module.state_dict(), module.weights[5], rtol=0, atol=0)
    assert tl.report(module.net).params.after == params(module)
    best = load_from_checkpoint(Plain(), saver.best_model_path)
    torch.testing.assert_close(best.state_dict(), module.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("interval", [1.0, 0.5])
def test_early_stopping_starts_afresh_at_each_stage(is_first, interval, tmp_path):
    module, callbacks = Sized(), [EarlyStopping("size", mode="max", patience=1), monitored()]
    fit(tmp_path, module, *callbacks[:: 1 if is_first else -1], val_check_interval=interval)
    assert 0.45 * DENSE <= params(module) <= 0.5 * DENSE and len(module.sizes) == 8


def test_a_run_that_runs_out_of_epochs_goes_back_to_what_held(tmp_path):
    fit(tmp_path, module := Sized(), monitored(), max_epochs=3)
    assert module.sizes[-1] < DENSE == params(module)
    torch.testing.assert_close(module.state_dict(), module.weights[1], rtol=0, atol=0)


@pytest.mark.parametrize(("epoch", "most"), [(1, 30), (5, 30), (7, 30), (8, 30), (7, 8)])
def test_a_resumed_run_ends_alike(epoch, most, tmp_path):
    module, again = Sized(), Sized()
    fit(tmp_path, module, monitored(), every_epoch(tmp_path))
    path, saver = tmp_path / f"epoch={epoch}.ckpt", every_epoch(tmp_path)
    run = fit(tmp_path, again, monitored(), saver, resume=path, max_epochs=most)
    assert run.current_epoch == min(9, most)
    for own in (again, load_from_checkpoint(Plain(), saver.best_model_path)):
        torch.testing.assert_close(own.state_dict(), module.state_dict(), rtol=0, atol=0)


def test_with_no_budgets_a_real_accuracy_decides_how_far_it_goes(tmp_path):
    callback = CompressionCallback(monitor="accuracy", min_metric=0.9, effort="quick")
    run = fit(tmp_path, module := Plain(), callback, max_epochs=60)
    assert run.current_epoch < 60 and params(module) < 0.35 * DENSE
    assert run.validate(module, loader(), verbose=False)[0]["accuracy"] >= 0.9


def test_a_budget_out_of_reach_is_the_end(tmp_path):
    callback = CompressionCallback([0.7, 0.001], monitor="score", min_metric=1)
    run = fit(tmp_path, module := Sized(), callback)
    assert run.current_epoch <= 5 and 0.65 * DENSE <= params(module) <= 0.7 * DENSE


def test_a_metric_of_training_serves_too(tmp_path):
    class Logging(Plain):
        def training_step(self, batch, batch_idx):
            self.log("large", float(params(self) > 0.4 * DENSE), on_step=False, on_epoch=True)
            return super().training_step(batch, batch_idx)

    callback = CompressionCallback([0.7, 0.5, 0.3, 0.2], monitor="large", min_metric=1, patience=2)
    assert fit(tmp_path, module := Logging(), callback).current_epoch == 5
    assert 0.45 * DENSE <= params(module) <= 0.5 * DENSE


def test_a_sparse_table_goes_on_training_under_sparse_adam(tmp_path):
    class Table(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.bags = torch.nn.Sequential(torch.nn.EmbeddingBag(100, 16, sparse=True))

        def training_step(self, batch, batch_idx):
            return self.bags(batch).square().mean()

        def configure_optimizers(self):
            return torch.optim.SparseAdam(list(self.parameters()), 0.05)

    module, ids = Table(), torch.randint(100, (256, 3))
    run = trainer(tmp_path, CompressionCallback(0.5, at_epochs=1))
    run.fit(module, torch.utils.data.DataLoader(ids, 32))
    assert (
        type(module.bags[0]) is tl.LowRankEmbeddingBag and module.bags(ids).square().mean() < 0.01
    )


def test_mistakes_are_named(tmp_path):
    with pytest.raises(tl.CompressionError, match=r"'acuracy' is not logged.*'accuracy'"):
        fit(tmp_path, Plain(), CompressionCallback(monitor="acuracy", min_metric=0.9))
    with pytest.warns(UserWarning, match="never reached min_metric=2"):
        fit(tmp_path, Plain(), CompressionCallback(monitor="accuracy", min_metric=2), max_epochs=1)
    with pytest.warns(UserWarning, match="sounds like a loss"):
        CompressionCallback(monitor="val_loss", min_metric=0.3)
    for options in ({"monitor": "accuracy"}, {"min_metric": 0.9}):
        with pytest.raises(tl.BudgetError, match="give both"):
            CompressionCallback(**options)
    with pytest.raises(tl.CompressionError, match="patience"):
        CompressionCallback(monitor="accuracy", min_metric=0.9, patience=0)


@pytest.mark.slow
def test_two_processes_that_log_other_values_end_alike(tmp_path):
    command = [sys.executable, "-m", "tests.lightning.two_monitored", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    (path,) = tmp_path.glob("smallest*.ckpt")
    best = load_from_checkpoint(Plain(), path)
    assert 0.45 * DENSE <= params(best) <= 0.5 * DENSE
    for rank in (0, 1):
        own = torch.load(tmp_path / f"rank{rank}.pt")
        torch.testing.assert_close(own, best.state_dict(), rtol=0, atol=0)
