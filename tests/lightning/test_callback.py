"""`CompressionCallback` on a module that knows nothing of it."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import tnlayers as tl
from tests.fixtures import Speller
from tests.helpers import factorized, macs, params, snapshot
from tests.lightning.modules import Plain, every_epoch, loader, staged, trainer
from tnlayers.lightning import Compressible, CompressionCallback, load_from_checkpoint

ROOT = Path(__file__).parent.parent.parent


class Witness(pl.Callback):
    """Notes the state of training at the first batch of each epoch, and at its end."""

    def __init__(self):
        self.starts, self.ends = [], []

    def note(self, run, module):
        (optimizer,), names = run.optimizers, {p: n for n, p in module.named_parameters()}
        return {
            "params": params(module),
            "groups": [[names[p] for p in group["params"]] for group in optimizer.param_groups],
            "rates": [group["lr"] for group in optimizer.param_groups],
            "state": {names[p]: copy.deepcopy(own) for p, own in optimizer.state.items()},
            "weights": copy.deepcopy(module.state_dict()),
        }

    def on_train_batch_start(self, run, module, batch, batch_idx):
        self.starts += [self.note(run, module)] if batch_idx == 0 else []

    def on_train_epoch_end(self, run, module):
        self.ends.append(self.note(run, module))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    torch.manual_seed(0)
    folder, module, witness = tmp_path_factory.mktemp("run"), Plain(), Witness()
    run = trainer(folder, staged(), witness, every_epoch(folder))
    run.fit(module, loader(), loader())
    return folder, module, witness, run


def test_each_stage_meets_its_budget_of_the_original_and_is_logged(finished):
    _, module, witness, run = finished
    kept = [own["params"] / params(Plain()) for own in witness.starts]
    assert kept[0] == 1 and 0.65 <= kept[1] == kept[2] <= 0.7 and 0.4 <= kept[3] == kept[4] <= 0.45
    logged = run.callback_metrics
    assert logged["compression/params"] == params(module) and logged["accuracy"] > 0.9
    assert logged["compression/macs"] == macs(module.net, torch.ones(1, 24))
    assert tl.report(module.net).params.kept == pytest.approx(kept[4])


@pytest.mark.parametrize("epoch", [1, 3])
def test_the_optimizer_and_its_scheduler_go_on_with_the_new_parameters(finished, epoch):
    witness = finished[2]
    before, start, end = witness.ends[epoch - 1], witness.starts[epoch], witness.ends[epoch]
    weights, biases = start["groups"]
    trained = {n: value for n, value in start["weights"].items() if value.is_floating_point()}
    assert sorted(weights + biases) == sorted(trained)
    assert all(name.endswith("bias") for name in biases) and any("first" in n for n in weights)
    assert start["rates"] == pytest.approx([1e-2 * 0.8**epoch, 3e-3 * 0.8**epoch])
    assert {"net.1.weight", "net.5.weight", "net.5.bias"} <= start["state"].keys()
    for name, state in start["state"].items():
        torch.testing.assert_close(state, before["state"][name], rtol=0, atol=0)
    assert not any(torch.equal(end["weights"][n], value) for n, value in trained.items())


@pytest.mark.parametrize("epoch", range(4))
def test_a_run_resumes_from_any_epoch_to_the_same_result(finished, epoch, tmp_path):
    folder, module, *_ = finished
    again = Plain()
    trainer(tmp_path, staged()).fit(
        again, loader(), loader(), ckpt_path=folder / f"epoch={epoch}.ckpt"
    )
    torch.testing.assert_close(again.state_dict(), module.state_dict(), rtol=0, atol=0)


class Aware(Plain, Compressible):
    pass


@pytest.mark.parametrize("epoch", [0, 1, 4])
def test_a_checkpoint_of_any_stage_loads(finished, epoch):
    folder, last, witness, _ = finished
    path = folder / f"epoch={epoch}.ckpt"
    loaded = [load_from_checkpoint(own, path) for own in (Plain(), copy.deepcopy(last))]
    for module in (
        *loaded,
        Aware.load_from_checkpoint(path),
        pickle.loads(pickle.dumps(loaded[0])),
    ):
        torch.testing.assert_close(module.state_dict(), witness.ends[epoch]["weights"])


def test_a_checkpoint_of_weights_alone_carries_the_plan(finished, tmp_path):
    run = finished[3]
    run.save_checkpoint(tmp_path / "weights.ckpt", weights_only=True)
    scores = trainer(tmp_path, staged()).validate(
        Plain(), loader(), tmp_path / "weights.ckpt", False
    )
    assert scores[0]["accuracy"] == pytest.approx(float(run.callback_metrics["accuracy"]))


def test_version_1_of_the_plan_still_opens():
    folder = ROOT / "tests" / "fixtures" / "v1"
    module = load_from_checkpoint(Plain(16), folder / "staged.ckpt")
    expected = torch.load(folder / "staged.ckpt")["expected"]
    torch.testing.assert_close(module.net(torch.ones(24)), expected)
    assert factorized(module) and tl.report(module.net).budget == {"keep_params": 0.7}


def test_a_checkpoint_from_another_network_is_refused_before_training(finished, tmp_path):
    other = Plain(40)
    before = snapshot(other)
    for epoch in (0, 3):
        with pytest.raises(tl.CompressionError, match=r"another network.*40"):
            load_from_checkpoint(other, finished[0] / f"epoch={epoch}.ckpt")
    assert snapshot(other) == before
    with pytest.raises(tl.CompressionError, match="another network"):
        trainer(tmp_path, staged()).fit(other, loader(), ckpt_path=finished[0] / "epoch=3.ckpt")


@pytest.mark.slow
def test_two_processes_end_with_equal_weights_and_resume_to_them(tmp_path):
    def ranks(folder, *resume):
        command = [sys.executable, "-m", "tests.lightning.two_processes", folder, *resume]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
        return [torch.load(folder / f"rank{rank}.pt") for rank in (0, 1)]

    first, second = ranks(tmp_path / "whole")
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    # The integers are a skeleton's pivots, which are no parameters.
    trained = {name: value for name, value in first.items() if value.is_floating_point()}
    assert sum(value.numel() for value in trained.values()) <= 0.45 * params(Plain())
    after_stage = torch.load(tmp_path / "whole" / "epoch=3.ckpt")["state_dict"]
    assert not any(torch.equal(after_stage[name], value) for name, value in trained.items())
    for resumed in ranks(tmp_path / "resumed", tmp_path / "whole" / "epoch=1.ckpt"):
        torch.testing.assert_close(resumed, first)


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_precision_and_persistent_workers_need_no_change(precision, tmp_path):
    module, seen = Plain(), []
    module.net.register_forward_hook(
        lambda net, x, y: seen.append(len(y)) if y.requires_grad and net.training else None
    )
    run = trainer(tmp_path, CompressionCallback(0.6), precision=precision, max_epochs=2)
    run.fit(module, loader(num_workers=1, persistent_workers=True))
    assert sum(seen) == 2 * 256 and params(module) <= 0.6 * params(Plain())


class WithForward(Plain):
    def __init__(self, optimizer):
        super().__init__()
        self.net[3], self.optimizer = tl.TTLinear(48, 48, rank=2), optimizer

    def forward(self, x):
        return self.net(x)

    def configure_optimizers(self):
        return self.optimizer(self.named_parameters(), lr=0.01)


@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.Adagrad, torch.optim.RMSprop])
def test_a_module_with_a_forward_is_compressed_whole_and_keeps_its_own_layers(optimizer, tmp_path):
    module = WithForward(optimizer)
    own, before = module.net[3], params(module)
    callback = CompressionCallback([0.8, 0.6], calibration=[torch.randn(200, 24)], include="net.0")
    trainer(tmp_path, callback, max_epochs=2).fit(module, loader())
    assert module.net[3] is own and 0.55 <= params(module) / before <= 0.6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"keep_macs": [0.5, 0.7]}, "must fall"),
        ({"keep_macs": [0.5, 0.5]}, "must fall"),
        ({"keep_macs": [0.5, 0]}, "above 0"),
        ({"keep_macs": []}, "one entry for each stage"),
        ({"keep_macs": [0.5, 0.4], "at_epochs": [1]}, "one entry for each stage"),
        ({"keep_macs": [0.5, 0.4], "at_epochs": [2, 2]}, "rising"),
        ({"keep_macs": [0.5, 0.4], "calibration": iter([])}, "every stage"),
        ({"exlude": "0"}, "unknown option 'exlude'"),
    ],
)
def test_a_wrong_argument_is_refused_at_once(options, cause):
    with pytest.raises(tl.CompressionError, match=cause):
        CompressionCallback(**options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"network": "model"}, r"has no 'model'.*\['net'\]"), ({"exclude": "9"}, "matches no module")],
)
def test_a_wrong_name_is_refused_before_training(options, cause, tmp_path):
    run = trainer(tmp_path, staged(**options))
    with pytest.raises(tl.CompressionError, match=cause):
        run.fit(Plain(), loader())
    assert run.global_step == 0


def test_what_cannot_work_is_said(tmp_path):
    with pytest.warns(UserWarning, match="training stops before it"):
        trainer(tmp_path, staged(), max_epochs=1).fit(Plain(), loader())
    module = Plain()
    module.configure_optimizers = lambda: torch.optim.LBFGS(module.parameters())
    with pytest.raises(tl.CompressionError, match="LBFGS"):
        trainer(tmp_path, staged()).fit(module, loader())
    module.other = nn.Linear(2, 2)
    del module.configure_optimizers
    with pytest.raises(tl.CompressionError, match="has no forward"):
        trainer(tmp_path, staged()).fit(module, loader())


class Spelling(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = Speller()

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self.net(batch).mT, batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-2)


def test_ties_and_attention_survive_stages_and_resuming(tmp_path):
    data = torch.utils.data.DataLoader(torch.randint(1, 24, (64, 6)), 16)

    def fit(folder, **options):
        torch.manual_seed(0)
        module = Spelling()
        run = trainer(
            folder, CompressionCallback([0.5, 0.3], at_epochs=[1, 3]), every_epoch(folder)
        )
        run.fit(module, data, **options)
        (group,) = run.optimizers[0].param_groups
        assert sorted(map(id, group["params"])) == sorted(map(id, module.parameters()))
        assert module.net.table.in_factor is module.net.head.out_factor
        return module

    whole = fit(tmp_path / "a")
    assert params(whole) <= 0.3 * params(Speller()) and "attention.v_proj" in factorized(whole.net)
    checkpoints = sorted((tmp_path / "a").rglob("*.ckpt"))
    resumed = fit(tmp_path / "b", ckpt_path=checkpoints[1])
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())
    assert params(load_from_checkpoint(whole, checkpoints[0])) == params(Speller())


@pytest.mark.parametrize("is_whole", [True, False])
def test_a_module_that_was_compressed_before_training_opens_and_resumes(is_whole, tmp_path):
    module, options = Plain(), {"keep_params": 0.5, "progress": False}
    if is_whole:
        module = tl.compress_model(module, loader(), forward=lambda m, b: m.net(b[0]), **options)
    else:
        module.net = tl.compress_model(module.net, loader(), **options)
    trainer(tmp_path, every_epoch(tmp_path), max_epochs=2).fit(module, loader())
    opened, resumed = load_from_checkpoint(Plain(), tmp_path / "epoch=1.ckpt"), Plain()
    trainer(tmp_path, max_epochs=2).fit(resumed, loader(), ckpt_path=tmp_path / "epoch=0.ckpt")
    for own in (opened, resumed):
        torch.testing.assert_close(own.state_dict(), module.state_dict(), rtol=0, atol=0)
        assert tl.report(own if is_whole else own.net).budget == {"keep_params": 0.5}


def test_weight_averaging_and_a_compiled_network_are_refused_at_the_start(tmp_path):
    witness, module = Witness(), Plain()
    with pytest.raises(tl.CompressionError, match="averages a copy"):
        trainer(tmp_path, staged(), witness, pl.callbacks.WeightAveraging()).fit(module, loader())
    module.net = torch.compile(module.net, backend="eager")
    with pytest.raises(tl.CompressionError, match="is compiled"):
        trainer(tmp_path, staged(), witness).fit(module, loader())
    assert not witness.starts


def test_a_module_that_builds_its_network_late_opens_from_a_url(finished):
    class Late(pl.LightningModule):
        def configure_model(self):
            self.net = getattr(self, "net", None) or Plain().net

    folder, module, *_ = finished
    again = load_from_checkpoint(Late(), (folder / "epoch=4.ckpt").as_uri().replace("%3D", "="))
    torch.testing.assert_close(again.state_dict(), module.state_dict())


@pytest.mark.parametrize("budget", ["keep_params", "keep_macs"])
def test_a_network_that_came_factorized_gets_the_true_reason_before_any_step(budget, tmp_path):
    for exclude, cause in [(None, "it came factorized"), ("5", "came factorized stay as they")]:
        module = Plain()
        tl.factorize(module.net, "lowrank", rank=3, exclude=exclude, inplace=True)
        runner = trainer(tmp_path, CompressionCallback(**{budget: 0.3}, at_epochs=2))
        with pytest.raises(tl.CompressionError, match=cause):
            runner.fit(module, loader())
        assert runner.global_step == 0
