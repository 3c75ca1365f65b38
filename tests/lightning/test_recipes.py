"""Each config through the real command line, cut short, with stand-ins for pretrained nets."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import timm
import torch
import torchvision
from PIL import Image

import tnlayers as tl
from tests.helpers import factorized, gpt, macs, params
from tests.lightning.modules import Plain, loader, network
from tnlayers._inputs.models import Pretrained
from tnlayers.recipes import cli, pretrained
from tnlayers.recipes.images import Images
from tnlayers.recipes.scratch import Perceptron
from tnlayers.recipes.text import Words, passages

ROOT = Path(__file__).parent.parent.parent
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*(sys.argv|logging interval|already exists)"),
]


def arguments(command, name, folder, *more):
    return [
        *(command, "--config", str(ROOT / "configs" / f"{name}.yaml")),
        *(f"--trainer.default_root_dir={folder}", "--trainer.enable_progress_bar=false"),
        *(f"--trainer.limit_{split}_batches=4" for split in ("train", "val", "test")),
        *("--trainer.accelerator=cpu", *more),
    ]


def compression(**stages):
    callback = {"class_path": "tnlayers.lightning.CompressionCallback", "init_args": stages}
    return f"--trainer.callbacks+={json.dumps(callback)}"


def saved(folder, version=0):
    return tl.load(folder / "lightning_logs" / f"version_{version}" / "model")


def pictures(folder, classes, count=30):
    generator = np.random.default_rng(0)
    for name in classes:
        (folder / name).mkdir(parents=True, exist_ok=True)
        for k in range(count):
            pixels = generator.integers(256, size=(20, 26, 3), dtype=np.uint8)
            Image.fromarray(pixels).save(folder / name / f"{k}.PNG")
    return folder


@pytest.mark.parametrize(
    ("name", "cls"),
    [("tt_mlp", tl.TTLinear), ("cp_cnn", tl.CPConv2d), ("tucker_embedding", tl.TuckerEmbedding)],
)
def test_a_small_recipe_trains_tests_and_leaves_a_folder_that_loads(name, cls, tmp_path):
    fit = cli.RecipeCLI(arguments("fit", name, tmp_path, "--trainer.max_epochs=1"))
    model, (x, _) = saved(tmp_path), next(iter(fit.datamodule.test_dataloader()))
    assert {type(layer) for layer in factorized(model).values()} == {cls}
    torch.testing.assert_close(model(x), fit.model.eval()(x))
    test = cli.RecipeCLI(arguments("test", name, tmp_path))
    assert 0 <= test.trainer.callback_metrics["test_accuracy"] <= 1
    again = type(fit.model).load_from_checkpoint(fit.trainer.checkpoint_callback.best_model_path)
    for module in (test.model, again):
        torch.testing.assert_close(module.eval()(x), model(x))


@pytest.mark.parametrize("classes", [("",), ("cat", "dog", "eel")], ids=["distils", "fine-tunes"])
def test_the_vision_recipe_compresses_in_stages(classes, tmp_path, monkeypatch):
    monkeypatch.setattr(
        pretrained, "open_model", lambda name: Pretrained(timm.create_model("test_resnet"))
    )
    source = pictures(tmp_path / "photos", classes, 60 // len(classes))
    more = [f"--data.source={source}", "--data.batch_size=16", "--trainer.max_epochs=3"]
    fit = cli.RecipeCLI(arguments("fit", "finetune_vision", tmp_path, *more))
    model, x = saved(tmp_path), torch.randn(2, 3, 32, 32)
    assert 0.45 <= tl.report(model).macs.kept <= 0.5
    assert model(x).shape == (2, 3 if classes[0] else 1000)
    test = cli.RecipeCLI(arguments("test", "finetune_vision", tmp_path, *more))
    for module in (fit.model, test.model):
        torch.testing.assert_close(module.eval()(x), model(x))


@pytest.mark.slow
def test_a_torchvision_network_gets_a_new_head(monkeypatch):
    build = torchvision.models.get_model
    monkeypatch.setattr(torchvision.models, "get_model", lambda name, weights: build(name))
    module = pretrained.Vision({"channels": 1, "classes": 7}, "resnet18").eval()
    assert module(module.on_after_batch_transfer(torch.rand(2, 1, 32, 32), 0)).shape == (2, 7)


def test_the_language_recipe_distils_on_a_users_file(tmp_path):
    import tokenizers
    import transformers

    words = tokenizers.models.WordLevel({f"w{k}": k for k in range(97)}, "w0")
    tokenizer = tokenizers.Tokenizer(words)
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(
        tmp_path / "gpt"
    )
    gpt().save_pretrained(tmp_path / "gpt")
    lines = (" ".join(f"w{k}" for k in row) for row in torch.randint(97, (200, 12)).tolist())
    (tmp_path / "notes.txt").write_text("\r\n".join(lines), encoding="utf-16")
    more = [f"--data.source={tmp_path / 'notes.txt'}", f"--data.pretrained={tmp_path / 'gpt'}"]
    assert cli.main(arguments("fit", "distill_language", tmp_path, *more, "--data.window=16")) == 0
    model = saved(tmp_path)
    assert params(model) <= 0.8 * params(gpt())
    assert model.generate(torch.tensor([[5]]), min_new_tokens=3, max_new_tokens=3).shape == (1, 4)


class Kill(pl.Callback):
    def on_train_batch_end(self, trainer, *args):
        if trainer.global_step == 10:
            os.kill(os.getpid(), signal.SIGKILL)


def test_a_run_killed_after_a_stage_resumes_to_the_same_result(tmp_path):
    more = ["--model.format=null", "--model.widths=[32,32]", "--data.size=8"]
    more += ["--trainer.max_epochs=4", compression(keep_params=[0.6, 0.4], at_epochs=[1, 3])]

    def run(folder, *others):
        command = [
            sys.executable,
            "-m",
            "recipes",
            *arguments("fit", "tt_mlp", folder, *more, *others),
        ]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)

    killed = run(tmp_path / "a", f"--trainer.callbacks+={__name__}.Kill")
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    (checkpoint,) = tmp_path.glob("a/**/*.ckpt")
    before = checkpoint.read_bytes()
    assert cli.main(arguments("fit", "tt_mlp", tmp_path / "a", *more, "--ckpt_path=last")) == 0
    assert cli.main(arguments("fit", "tt_mlp", tmp_path / "b", *more)) == 0
    resumed, whole = saved(tmp_path / "a", 1), saved(tmp_path / "b")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert tl.report(whole).params.kept <= 0.4 and checkpoint.read_bytes() == before


def test_a_recipe_takes_ddp_mixed_precision_and_accumulation_as_flags(tmp_path):
    flags = ["--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.precision=bf16-mixed"]
    flags += ["--trainer.accumulate_grad_batches=2", "--trainer.max_epochs=1"]
    flags = arguments("fit", "cp_cnn", tmp_path, *flags)
    command = [sys.executable, "-m", "tnlayers.recipes", "fit", "--config=cp_cnn", *flags[3:]]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert bool(saved(tmp_path)(torch.rand(2, 1, 28, 28)).isfinite().all())


def test_splits_share_nothing(tmp_path):
    folder = pictures(tmp_path / "photos", ("a", "b"))
    for path in (folder / "a").glob("*.PNG"):
        Image.open(path).save(path.with_suffix(".bmp"))
    (folder / "a" / "notes.txt").write_text("stray")
    with pytest.warns(UserWarning, match=r"skipped 1 files.*notes.txt"):
        own = Images(str(folder))
    for data, count in ((Images(), 5000), (own, 60)):
        sets = [
            {split[k][0].numpy().tobytes() for k in range(len(split))}
            for split in data.splits.values()
        ]
        assert sum(map(len, sets)) == len(set.union(*sets)) == count
    texts = list(passages("python", None).values())
    assert sum(map(len, texts)) == len({passage for own in texts for passage in own}) > 1000


@pytest.mark.parametrize("shape", [(28, 28), (32, 32, 3)], ids=["mnist", "cifar10"])
def test_torchvisions_data_sets_keep_their_own_test_split(shape, monkeypatch):
    class Download:
        def __init__(self, root, train, download):
            data = torch.randint(256, (90 if train else 7, *shape), dtype=torch.uint8)
            self.data = data if len(shape) == 2 else data.numpy()
            self.targets, self.classes = [1] * len(data), list("0123456789")

    name = "MNIST" if len(shape) == 2 else "CIFAR10"
    monkeypatch.setattr(torchvision.datasets, name, Download)
    data = Images(name.lower())
    assert (
        len(data.splits["test"]) == 7 and len(data.splits["train"]) + len(data.splits["val"]) == 90
    )
    assert Perceptron(data.spec)(next(iter(data.test_dataloader()))[0]).shape == (7, 10)


def test_each_word_follows_its_context(tmp_path):
    (tmp_path / "a.txt").write_text("\n\n".join(f"One two, three {k}" for k in range(99)))
    data = Words(str(tmp_path / "a.txt"), context=2)
    pairs = [([data.words[k] for k in x], data.words[y]) for x, y in data.splits["val"]]
    assert pairs[:4] == [
        (["", ""], "one"),
        (["", "one"], "two"),
        (["one", "two"], ","),
        (["two", ","], "three"),
    ]


def test_a_mistake_is_named_before_training_starts(tmp_path, capsys):
    assert cli.main(arguments("fit", "cp_cnn", tmp_path / "cnn", "--trainer.max_epochs=1")) == 0
    (foreign,) = tmp_path.glob("cnn/**/*.ckpt")
    (tmp_path / "short.txt").write_text("Too short.")
    for command, name, more, cause in [
        ("fit", "tt_mlp", "--model.rnak=3", "rnak"),
        ("fit", "tt_mlp", "--data.source=nowhere", "the data folder nowhere does not exist"),
        ("fit", "tt_mlp", f"--data.source={pictures(tmp_path / 'flat', [''])}", "needs labels"),
        ("fit", "tucker_embedding", "--data.source=nowhere", "text file nowhere does not exist"),
        ("fit", "tucker_embedding", f"--data.source={tmp_path / 'short.txt'}", "too small"),
        ("fit", "tt_mlp", f"--ckpt_path={foreign}", "another network"),
        ("fit", "tt_mlp", f"--ckpt_path={tmp_path / 'short.txt'}", "cannot be read"),
        ("test", "tt_mlp", "--verbose=false", "holds no checkpoint"),
        ("fit", "tt_mlp", compression(keep_macs=[0.4, 0.6]), "must fall"),
    ]:
        try:
            status = cli.main(arguments(command, name, tmp_path / "out", more))
        except SystemExit as stop:
            status = stop.code
        assert status and cause in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_the_shrinking_recipe_stops_by_itself_and_leaves_the_stage_that_held(tmp_path):
    stages = compression(monitor="val_accuracy", min_metric=0.0, keep_params=[0.6, 0.4])
    fit = cli.RecipeCLI(arguments("fit", "shrink_cnn", tmp_path, "--trainer.callbacks=[]", stages))
    assert fit.trainer.current_epoch == 3 and 0.35 <= tl.report(saved(tmp_path)).params.kept <= 0.4
    test = cli.RecipeCLI(arguments("test", "shrink_cnn", tmp_path))
    torch.testing.assert_close(test.model.network.state_dict(), saved(tmp_path).state_dict())


def test_the_small_gpt_trains_and_each_character_is_followed_by_its_label(tmp_path):
    fit = cli.RecipeCLI(arguments("fit", "small_gpt", tmp_path, "--trainer.max_epochs=1"))
    x, y = next(iter(fit.datamodule.val_dataloader()))
    assert torch.equal(x[:, 1:], y[:, :-1])
    model = fit.model.network.eval()
    assert {type(layer) for layer in factorized(model).values()} == {tl.MonarchLinear}
    torch.testing.assert_close(model(x)[:, :9], model(x[:, :9]), atol=1e-4, rtol=1e-4)
    fresh = type(fit.model)(fit.datamodule.spec, format=None).network
    loaded = tl.load(tmp_path / "lightning_logs" / "version_0" / "model", model=fresh)
    torch.testing.assert_close(loaded(x), model(x))


class OwnData(pl.LightningDataModule):
    def train_dataloader(self):
        return loader()

    val_dataloader = train_dataloader


class OwnNetwork(torch.nn.Module):
    def __init__(self, width: int = 48):
        super().__init__()
        self.layers = network(width)

    def forward(self, x):
        return self.layers(x)


@pytest.mark.parametrize("is_module", [False, True], ids=["network", "LightningModule"])
def test_a_recipe_takes_the_users_own_model_and_data_and_formats(is_module, tmp_path):
    own = {"network": {"class_path": f"{__name__}.OwnNetwork"}}
    model = {"class_path": "tnlayers.recipes.scratch.Supervised", "init_args": own}
    config = {
        "model": {"class_path": "tests.lightning.modules.Plain"} if is_module else model,
        "data": {"class_path": f"{__name__}.OwnData"},
        "factorize": {"format": "monarch", "rank": 1, "overrides": {"*.5": ["lowrank", 2]}},
        "trainer": {"max_epochs": 1, "default_root_dir": str(tmp_path), "accelerator": "cpu"},
    }
    (tmp_path / "own.yaml").write_text(json.dumps(config))
    fit = cli.RecipeCLI(["fit", "--config", str(tmp_path / "own.yaml")])
    folder = tmp_path / "lightning_logs" / "version_0" / "model"
    loaded = tl.load(folder, model=Plain() if is_module else OwnNetwork())
    assert [type(layer) for layer in factorized(loaded).values()] == [
        *(tl.MonarchLinear, tl.MonarchLinear, tl.LowRankLinear)
    ]
    again = cli.RecipeCLI(["validate", "--config", str(tmp_path / "own.yaml")])
    for module in (loaded, again.model):
        torch.testing.assert_close(list(module.parameters()), list(fit.model.parameters()))


def test_the_documented_config_for_a_user_s_own_model_trains(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "training.md").read_text(encoding="utf-8")
    config = page.partition("```yaml\n")[2].partition("```")[0]
    Path("own.yaml").write_text(config.replace("my_project.", f"{__name__}.Own"))
    assert factorized(cli.RecipeCLI(["fit", "--config", "own.yaml"]).model)


@pytest.mark.parametrize("name", ["tt_mlp", "tucker_embedding"])
def test_a_recipe_takes_no_more_macs_than_its_dense_twin(name, tmp_path):
    flags = arguments("fit", name, tmp_path)[1:]
    flags[1] = name  # A config that ships is found by its name.
    ours, twin = (cli.RecipeCLI([*flags, *own], run=False) for own in ([], ["--model.format=null"]))
    x, _ = next(iter(ours.datamodule.val_dataloader()))
    for batch in (x[:1], x):
        assert macs(ours.model.eval(), batch) <= macs(twin.model.eval(), batch)
