"""The folder is the whole model, and saving harms nothing else in it."""

import itertools
import json
import os
import shutil

import huggingface_hub
import pytest
import torch
import torchvision
import transformers
from safetensors.torch import load_file

import tnlayers as tl
from tests.helpers import FIXTURES, gpt, mlp, same_weights
from tests.models import logits, shrunk, tokenizer


@pytest.fixture(scope="module")
def small():
    torch.manual_seed(0)
    return shrunk(gpt())


def contents(path):
    return {p.relative_to(path).as_posix(): p.read_bytes() for p in path.rglob("*") if p.is_file()}


def test_other_peoples_files_stay(small, tmp_path):
    tokenizer().save_pretrained(tmp_path)
    (tmp_path / ".git").mkdir()
    (tmp_path / ".git" / "HEAD").write_text("ref")
    (tmp_path / "README.md").write_text("mine")
    before = contents(tmp_path)
    tl.save(small, tmp_path, max_shard_size="20kB")
    tl.save(mlp(), tmp_path)
    after = contents(tmp_path)
    assert before.items() <= after.items()
    assert after.keys() - before.keys() == {"model.safetensors", "tnlayers.json"}


def test_saving_again_keeps_the_tokenizer_and_an_edited_card(small, tmp_path):
    tl.save(small, tmp_path, processor=tokenizer())
    assert "keep\\_params=0.6" in (tmp_path / "README.md").read_text()
    assert (
        huggingface_hub.ModelCard.load(tmp_path / "README.md").data.library_name == "transformers"
    )
    (tmp_path / "README.md").write_text("edited")
    before = contents(tmp_path)
    for model in (tl.load(tmp_path), small):
        tl.save(model, tmp_path)
        assert contents(tmp_path).keys() == before.keys()
    assert all(contents(tmp_path)[name] == before[name] for name in ("README.md", "tokenizer.json"))


def test_another_model_is_never_overwritten(small, tmp_path):
    gpt().save_pretrained(tmp_path / "dense")
    before = contents(tmp_path)
    for target, message in [
        ("dense", "'config.json', 'model.safetensors'"),
        ("dense/config.json", "is a file"),
        ("dense/config.json/below", "is a file"),
    ]:
        with pytest.raises(tl.CompressionError, match=message):
            tl.save(small, tmp_path / target)
    assert contents(tmp_path) == before


def test_a_failed_save_leaves_the_folder_as_it_was(small, tmp_path, monkeypatch):
    tl.save(small, tmp_path / "old")
    before = sorted(tmp_path.rglob("*")), contents(tmp_path)

    def full(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    for target in ("old", "new/below"):
        with pytest.raises(tl.CompressionError, match="No space"):
            tl.save(mlp(), tmp_path / target)
    assert (sorted(tmp_path.rglob("*")), contents(tmp_path)) == before


@pytest.mark.slow
def test_after_a_kill_at_any_point_the_old_or_the_new_model_opens(small, tmp_path, monkeypatch):
    """A copy of the folder before each change to it is what a kill at that point would leave."""
    new, folder, numbers = shrunk(gpt(), "lowrank"), tmp_path / "model", itertools.count()
    tl.save(small, folder, max_shard_size="30kB")

    def after_a_copy(function):
        def copied(*args, **kwargs):
            shutil.copytree(folder, tmp_path / f"kill-{next(numbers)}")
            return function(*args, **kwargs)

        return copied

    with monkeypatch.context() as patch:
        for name in ("fsync", "rename", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, after_a_copy(getattr(os, name)))
        tl.save(new, folder, max_shard_size="20kB")
    found = set()
    for k, left in enumerate(sorted(tmp_path.glob("kill-*"))):
        loaded = (tl.load, transformers.AutoModelForCausalLM.from_pretrained)[k % 2](left)
        found.add((same_weights(loaded, small), same_weights(loaded, new)))
        tl.save(mlp(), left)
        assert sorted(path.name for path in left.iterdir()) == [
            "model.safetensors",
            "tnlayers.json",
        ]
    assert found == {(True, False), (False, True)}


def test_load_takes_a_hub_id(small, tmp_path, monkeypatch):
    tl.save(small, tmp_path)
    asked = []

    def snapshot(name, revision, **patterns):
        asked.append((name, revision))
        if name != "owner/small":
            raise OSError("404")
        return str(tmp_path)

    monkeypatch.setattr(huggingface_hub, "snapshot_download", snapshot)
    assert same_weights(tl.load("owner/small", revision="v2"), small)
    assert set(asked) == {("owner/small", "v2")}
    with pytest.raises(tl.CompressionError, match=r"does not exist as a folder.*404"):
        tl.load("owner/other")


def detr():
    backbone = transformers.ResNetConfig(
        embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1], out_features=["stage2"]
    )
    sizes = {"d_model": 32, "encoder_layers": 1, "decoder_layers": 1, "num_queries": 3}
    if hasattr(transformers.DetrConfig(), "use_timm_backbone"):  # as in older versions
        sizes |= {"backbone": None, "use_timm_backbone": False, "use_pretrained_backbone": False}
    config = transformers.DetrConfig(
        backbone_config=backbone, encoder_ffn_dim=32, decoder_ffn_dim=32, **sizes
    )
    return transformers.DetrForObjectDetection(config), torch.randn(1, 3, 32, 32)


def wav2vec2():
    stem = {"conv_dim": (8, 8), "conv_stride": (2, 2), "conv_kernel": (3, 3)}
    sizes = {
        "hidden_size": 32,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "intermediate_size": 32,
    }
    config = transformers.Wav2Vec2Config(num_conv_pos_embeddings=4, **stem, **sizes)
    return transformers.Wav2Vec2ForCTC(config), torch.randn(1, 200)


def segmenter():
    build = torchvision.models.segmentation.lraspp_mobilenet_v3_large
    return build(weights_backbone=None, num_classes=3), torch.randn(1, 3, 32, 32)


def detector():
    build = torchvision.models.detection.fasterrcnn_mobilenet_v3_large_320_fpn
    return build(weights_backbone=None, num_classes=3, min_size=64), torch.randn(1, 3, 32, 32)


@pytest.mark.parametrize(
    "build", [detr, wav2vec2, segmenter, pytest.param(detector, marks=pytest.mark.slow)]
)
def test_the_folder_alone_is_enough(build, tmp_path):
    model, x = build()
    model = tl.factorize(model, "lowrank", rank=3).eval()
    tl.save(model, tmp_path)
    with torch.no_grad():
        torch.testing.assert_close(tl.load(tmp_path)(x), model(x), rtol=0, atol=0)


def test_a_folder_cannot_name_a_file_for_a_constructor_to_read(tmp_path):
    tl.save(segmenter()[0], tmp_path)
    manifest = json.loads((tmp_path / "tnlayers.json").read_text())
    manifest["base"]["options"]["weights_backbone"] = "DEFAULT"
    (tmp_path / "tnlayers.json").write_text(json.dumps(manifest))
    with pytest.raises(tl.CompressionError, match="not one that tnlayers can build"):
        tl.load(tmp_path)


@pytest.mark.parametrize("name", ["saved", "pretrained"])
def test_format_version_2_still_opens(name):
    fixtures = FIXTURES / "v2"
    expected = load_file(fixtures / "expected.safetensors")[name]
    for load in (tl.load, transformers.AutoModelForCausalLM.from_pretrained):
        torch.testing.assert_close(logits(load(fixtures / name)), expected)
