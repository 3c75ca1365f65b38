"""Loading beside a save and beside other threads, and the limits on what a folder may describe."""

import itertools
import threading

import pytest
import timm
import torch
import torchvision
import transformers
from torch import nn

import tnlayers as tl
from tests.compress.saving.test_save import edit, first_layer
from tests.helpers import gpt, same_weights
from tests.models import llama, sentence_model
from tnlayers.compress._saving import _limits, _weights


def factorized_gpt(**options):
    return tl.factorize(gpt(**options), "lowrank", rank=4)


@pytest.mark.parametrize("into_instance", [False, True])
@pytest.mark.parametrize("shard", [0, 1, 2])
def test_a_save_in_the_middle_of_a_load_gives_the_new_model(
    shard, into_instance, tmp_path, monkeypatch
):
    old, new, calls, read = (
        factorized_gpt(),
        factorized_gpt(),
        itertools.count(),
        _weights.safe_open,
    )
    tl.save(old, tmp_path, max_shard_size="8kB")

    def overtaken(*args):
        if next(calls) == shard:
            tl.save(new, tmp_path, max_shard_size="8kB")
        return read(*args)

    monkeypatch.setattr(_weights, "safe_open", overtaken)
    assert same_weights(tl.load(tmp_path, gpt() if into_instance else None), new)


@pytest.mark.slow
def test_no_reader_sees_a_mixture_while_saves_go_on(tmp_path):
    models, is_done = (
        [factorized_gpt(layer_norm_epsilon=eps) for eps in (1e-5, 1e-3)],
        threading.Event(),
    )
    tl.save(models[0], tmp_path, max_shard_size="8kB")

    def save_in_turns():
        for model in itertools.cycle(models):
            tl.save(model, tmp_path, max_shard_size="8kB")
            if is_done.wait(0.02):
                return

    writer = threading.Thread(target=save_in_turns)
    writer.start()
    try:
        for load in (tl.load, transformers.AutoModelForCausalLM.from_pretrained) * 8:
            loaded = load(tmp_path)
            assert same_weights(loaded, models[loaded.config.layer_norm_epsilon == 1e-3])
    finally:
        is_done.set()
        writer.join()


def pretrained(folder):
    factorized_gpt().save_pretrained(folder)


WRITERS = {
    "transformers": lambda folder: tl.save(factorized_gpt(), folder),
    "pretrained": pretrained,
    "computing": lambda folder: tl.save(torchvision.models.regnet_y_400mf(), folder),
    "sentence": lambda folder: tl.save(sentence_model(folder.with_name("dense")), folder),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_load_neither_draws_from_the_global_generator_nor_rewinds_it(kind, tmp_path):
    WRITERS[kind](tmp_path / "model")
    drawn = []

    def draw_elsewhere(*args):
        if len(drawn) < 20:
            thread = threading.Thread(target=lambda: drawn.append(torch.rand(())))
            thread.start()
            thread.join()

    torch.manual_seed(1)
    with nn.modules.module.register_module_module_registration_hook(draw_elsewhere):
        tl.load(tmp_path / "model")
    drawn.append(torch.rand(()))
    torch.manual_seed(1)
    assert len(drawn) > 5 and drawn == [torch.rand(()) for _ in drawn]


def many_modes(manifest):
    first_layer(manifest)["arguments"].update(in_shape=[2] * 4000, out_shape=[2] * 4000)


def renamed_weights(name):
    def change(manifest):
        manifest["weights"] = {name: manifest["weights"]["model.safetensors"]}

    return change


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("tnlayers.json", many_modes, "4,000 modes in in_shape, above the limit of 64"),
        (
            "tnlayers.json",
            lambda m: first_layer(m)["arguments"].update(in_features=10**40),
            r"limit of 2\*\*48",
        ),
        ("config.json", lambda c: c.update(num_hidden_layers=10**7), "above the limit of 10,000"),
        ("config.json", lambda c: c.update(num_hidden_layers=9000), "which is the limit"),
        ("config.json", lambda c: c.update(num_labels=10**10), "above the limit of 1,000,000"),
        *(
            ("tnlayers.json", renamed_weights(name), "outside the folder")
            for name in (
                "../model.safetensors",
                "a/../../b",
                "/model.safetensors",
                "C:\\w",
                "..\\w",
            )
        ),
        ("tnlayers.json", lambda m: m["files"].append("../notes.txt"), "outside the folder"),
    ],
)
def test_a_folder_past_a_limit_is_refused(file, change, message, tmp_path):
    tl.save(tl.factorize(llama(), "tt", rank=2, include="*.q_proj"), tmp_path)
    edit(tmp_path, change, file)
    with pytest.raises(tl.CompressionError, match=message):
        tl.load(tmp_path)


def test_the_limits_hold_for_the_libraries_own_folders_and_loaders(tmp_path):
    tl.factorize(gpt(), "lowrank", rank=4).save_pretrained(tmp_path, max_shard_size="8kB")
    index = "model.safetensors.index.json"
    edit(tmp_path, lambda own: own["weight_map"].update(more="../other.safetensors"), index)
    with pytest.raises(tl.CompressionError, match="outside the folder"):
        tl.load(tmp_path)
    edit(tmp_path, lambda config: config.update(n_layer=10**7), "config.json")
    for load in (tl.load, transformers.AutoModelForCausalLM.from_pretrained):
        with pytest.raises(tl.CompressionError, match="n_layer=10,000,000, above the limit"):
            load(tmp_path)


def test_a_timm_model_of_too_many_blocks_is_refused(tmp_path):
    tl.save(timm.create_model("test_vit"), tmp_path)
    edit(tmp_path, lambda manifest: manifest["base"]["options"].update(depth=10**9))
    with pytest.raises(tl.CompressionError, match="depth=1,000,000,000, above the limit"):
        tl.load(tmp_path)


def test_a_manifest_past_its_size_is_not_read(tmp_path):
    tl.save(nn.Sequential(nn.Linear(2, 2)), tmp_path)
    with (tmp_path / "tnlayers.json").open("r+b") as file:
        file.truncate(_limits.MOST_JSON_BYTES + 1)
    with pytest.raises(tl.CompressionError, match="above the limit of 268,435,456"):
        tl.load(tmp_path)
