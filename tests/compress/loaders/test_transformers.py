"""Each library's own loader gives the model that was saved, or raises."""

import json
import re
import subprocess
import sys
import types
from pathlib import Path

import diffusers
import pytest
import timm
import torch
import transformers
from safetensors.torch import load_file, save_file
from sentence_transformers import SentenceTransformer

import tnlayers as tl
from tests.helpers import FIXTURES, error, factorized, gpt, params
from tests.models import (
    LANGUAGE,
    bert,
    logits,
    sentence_model,
    sentences,
    shrunk,
    tokenizer,
)

V1 = FIXTURES / "v1"
WRITERS = {
    "save": tl.save,
    "sharded": lambda model, folder: tl.save(model, folder, max_shard_size="20kB"),
    "save_pretrained": lambda model, folder: model.save_pretrained(folder),
}


@pytest.fixture(scope="module")
def small():
    torch.manual_seed(0)
    return shrunk(gpt())


@pytest.mark.parametrize("form", ["skeleton", "lowrank"])
@pytest.mark.parametrize("name", LANGUAGE)
@pytest.mark.slow
def test_from_pretrained_and_load_open_what_any_writer_wrote(name, form, tmp_path):
    model = shrunk(LANGUAGE[name](), form)
    for writer, write in WRITERS.items():
        write(model, tmp_path / writer)
        own, info = type(model).from_pretrained(tmp_path / writer, output_loading_info=True)
        assert not any(info.values())
        for loaded in (own, tl.load(tmp_path / writer)):
            assert torch.equal(logits(loaded), logits(model)) and params(loaded) == params(model)
            assert "tnlayers" not in loaded.config.to_json_string()
    assert len(list((tmp_path / "sharded").glob("*.safetensors"))) > 1


def test_the_options_of_from_pretrained_apply(small, tmp_path):
    tl.save(small, tmp_path)
    load = transformers.AutoModelForCausalLM.from_pretrained
    half = load(tmp_path, dtype=torch.bfloat16, device_map="cpu", attn_implementation="eager")
    assert {p.dtype for p in half.parameters()} == {torch.bfloat16}
    assert error(logits(half).float(), logits(small)) < 0.03
    assert torch.equal(
        logits(transformers.AutoModel.from_pretrained(tmp_path)), logits(small.transformer)
    )
    assert tl.report(load(tmp_path)).to_dict() == tl.report(small).to_dict()


def test_a_new_head_goes_on_a_compressed_encoder(tmp_path):
    model = shrunk(bert(transformers.BertModel))
    tl.save(model, tmp_path)
    classifier = transformers.AutoModelForSequenceClassification.from_pretrained(
        tmp_path, num_labels=5
    )
    assert torch.equal(logits(classifier.bert), logits(model)) and logits(classifier).shape == (
        2,
        5,
    )
    with pytest.raises(tl.CompressionError, match="tie_word_embeddings=False"):
        transformers.AutoModelForMaskedLM.from_pretrained(tmp_path)


def test_a_decompressed_model_is_saved_as_an_ordinary_one(small, tmp_path):
    small.save_pretrained(tmp_path / "small")
    dense = tl.decompress(type(small).from_pretrained(tmp_path / "small"))
    dense.save_pretrained(tmp_path / "dense")
    again = type(small).from_pretrained(tmp_path / "dense")
    assert not factorized(again) and params(again) == params(gpt())
    assert error(logits(again), logits(small)) < 1e-5


def test_save_pretrained_may_write_over_a_saved_folder(small, tmp_path):
    tl.save(shrunk(gpt(), "lowrank"), tmp_path)
    small.save_pretrained(tmp_path)
    assert torch.equal(logits(tl.load(tmp_path)), logits(small))
    assert torch.equal(logits(tl.load(tmp_path, model=gpt())), logits(small))


def test_a_missing_factor_raises(small, tmp_path):
    small.save_pretrained(tmp_path)
    state = load_file(tmp_path / "model.safetensors")
    del state[next(name for name in state if name.endswith("first.weight"))]
    save_file(state, tmp_path / "model.safetensors", {"format": "pt"})
    with pytest.raises(tl.CompressionError, match="no weights for"):
        type(small).from_pretrained(tmp_path)


def test_from_pretrained_opens_format_version_1():
    truth = load_file(V1 / "expected.safetensors")
    model = transformers.AutoModelForCausalLM.from_pretrained(V1 / "gpt")
    torch.testing.assert_close(model(truth["ids"]).logits, truth["gpt"])


def test_pipeline_finds_the_tokenizer_that_the_model_came_with(tmp_path):
    gpt().save_pretrained(tmp_path / "dense")
    tokenizer().save_pretrained(tmp_path / "dense")
    model = shrunk(transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "dense"))
    tl.save(model, tmp_path / "first")
    tl.save(tl.load(tmp_path / "first"), tmp_path / "second")
    options = {"max_new_tokens": 4, "do_sample": False}
    (written,) = transformers.pipeline("text-generation", str(tmp_path / "second"))(
        "w1 w2", **options
    )
    ids = model.generate(torch.tensor([[3, 4]]), **options)[0]
    assert re.findall(r"w\d+", written["generated_text"]) == tokenizer().convert_ids_to_tokens(ids)


def unet():
    sizes = {"block_out_channels": (16, 16), "layers_per_block": 1, "norm_num_groups": 4}
    blocks = {"down_block_types": ("DownBlock2D",) * 2, "up_block_types": ("UpBlock2D",) * 2}
    return tl.factorize(
        diffusers.UNet2DModel(8, **sizes, **blocks), ["cp", "skeleton"], rank=3
    ).eval()


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("on_meta", [True, False])
def test_diffusers(writer, on_meta, tmp_path):
    model, x = unet(), torch.randn(2, 3, 8, 8)
    WRITERS[writer](model, tmp_path)
    own = diffusers.UNet2DModel.from_pretrained(tmp_path, low_cpu_mem_usage=on_meta)
    for loaded in (own, tl.load(tmp_path)):
        torch.testing.assert_close(loaded(x, 3).sample, model(x, 3).sample)
        assert "_tnlayers" not in loaded.config and "_tnlayers" not in model.config


def resnet():
    options = {"output_stride": 16} if hasattr(timm.models, "get_model_args") else {}
    return tl.factorize(timm.create_model("test_resnet", **options), rank=3).eval()


def test_a_timm_model_whose_arguments_were_not_recorded(tmp_path, monkeypatch):
    monkeypatch.delattr(timm.models, "get_model_args", raising=False)
    dense, x = timm.create_model("test_resnet", output_stride=16), torch.randn(2, 3, 64, 64)
    model = tl.factorize(dense, rank=3).eval()
    with pytest.raises(tl.CompressionError, match="no record of the arguments"):
        timm.models._hub.save_for_hf(model, tmp_path)
    assert torch.equal(tl.load(tmp_path, model=dense).eval()(x), model(x))


@pytest.mark.parametrize("write", [tl.save, lambda *args: timm.models._hub.save_for_hf(*args)])
def test_timm(write, tmp_path):
    model, x = resnet(), torch.randn(2, 3, 64, 64)
    write(model, tmp_path)
    for loaded in (timm.create_model(f"local-dir:{tmp_path}", pretrained=True), tl.load(tmp_path)):
        assert torch.equal(loaded.eval()(x), model(x))


@pytest.mark.parametrize("classes", [0, 3])
def test_timm_gives_a_new_classifier_on_the_compressed_features(classes, tmp_path):
    model, x = resnet(), torch.randn(2, 3, 64, 64)
    tl.save(model, tmp_path)
    own = timm.create_model(f"local-dir:{tmp_path}", pretrained=True, num_classes=classes).eval()
    assert torch.equal(own.forward_features(x), model.forward_features(x))
    assert own(x).shape == (2, classes or model.num_features) and own.num_classes == classes


def test_timm_gives_the_dtype_that_was_asked_for(tmp_path):
    model, x = resnet(), torch.randn(2, 3, 64, 64)
    tl.save(model, tmp_path)
    own = timm.create_model(f"local-dir:{tmp_path}", pretrained=True, dtype=torch.float64).eval()
    assert error(own(x.double()).float(), model(x)) < 1e-5


def test_what_is_pushed_to_the_hub_is_the_finished_folder(small, tmp_path, monkeypatch):
    pushed = {}

    def commit(repo_id, operations, **options):
        for file in operations:
            pushed[file.path_in_repo] = Path(file.path_or_fileobj).read_bytes()

    hub = transformers.utils.hub
    api = types.SimpleNamespace(
        create_repo=lambda name, **options: types.SimpleNamespace(repo_id=name),
        create_commit=commit,
    )
    for module in (hub, transformers.modeling_utils):
        monkeypatch.setattr(module, "hf_api", lambda: api)
    card = types.SimpleNamespace(save=lambda path: None)
    monkeypatch.setattr(
        transformers.modeling_utils, "create_and_tag_model_card", lambda *args, **kwargs: card
    )
    small.save_pretrained(tmp_path, push_to_hub=True, repo_id="someone/small")
    assert "model.safetensors" in pushed
    assert pushed["config.json"] == (tmp_path / "config.json").read_bytes()


@pytest.mark.parametrize("write", [tl.save, lambda model, folder: model.save(str(folder))])
@pytest.mark.slow
def test_sentence_transformers(write, tmp_path):
    model = tl.factorize(sentence_model(tmp_path / "dense"), "skeleton", rank=6).eval()
    write(model, tmp_path / "small")
    texts, fresh = sentences(5), sentence_model(tmp_path / "fresh")
    own = SentenceTransformer(str(tmp_path / "small"), device="cpu")
    for loaded in (own, tl.load(tmp_path / "small"), tl.load(tmp_path / "small", model=fresh)):
        assert factorized(loaded[2]) and (loaded.encode(texts) == model.encode(texts)).all()


WITHOUT = """
import sys
import pytest, timm, transformers, diffusers, sentence_transformers
load = transformers.AutoModelForCausalLM.from_pretrained
openers = [
    *(lambda f=f: load(f) for f in ("save", "sharded", "save_pretrained")),
    lambda: load("save_pretrained", ignore_mismatched_sizes=True),
    lambda: diffusers.UNet2DModel.from_pretrained("unet"),
    lambda: timm.create_model("local-dir:resnet", pretrained=True),
    lambda: sentence_transformers.SentenceTransformer("sentence"),
]
refused = [
    *openers,
    lambda: load("save", config=transformers.AutoConfig.from_pretrained("dense")),
    lambda: timm.create_model("local-dir:resnet", pretrained=True, num_classes=3),
]
for open_it in refused:
    pytest.raises((OSError, RuntimeError, ValueError), open_it)
assert "tnlayers" not in sys.modules
import tnlayers
for open_it in openers:
    assert any(isinstance(m, tnlayers.FactorizedLayer) for m in open_it().modules())
"""


@pytest.mark.slow
def test_every_loader_raises_until_tnlayers_is_imported(small, tmp_path):
    for name, write in WRITERS.items():
        write(small, tmp_path / name)
    gpt().config.save_pretrained(tmp_path / "dense")
    unet().save_pretrained(tmp_path / "unet")
    tl.save(resnet(), tmp_path / "resnet")
    sentence = tl.factorize(sentence_model(tmp_path / "bert"), "lowrank", rank=6)
    sentence.save(str(tmp_path / "sentence"))
    subprocess.run([sys.executable, "-c", WITHOUT], cwd=tmp_path, check=True)


@pytest.mark.slow
def test_tnlayers_imports_no_extra_and_may_come_first(small, tmp_path):
    tl.save(small, tmp_path)
    script = """
import json, sys, tnlayers
extras = "transformers timm diffusers peft torchao onnx huggingface_hub matplotlib accelerate"
assert not set(extras.split()) & set(sys.modules)
import transformers
model = transformers.AutoModelForCausalLM.from_pretrained(".")
print(json.dumps(model.num_parameters()))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, check=True, stdout=subprocess.PIPE
    )
    assert json.loads(done.stdout) == params(small)
