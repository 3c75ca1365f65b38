import json
import os
import shutil
import subprocess
import sys

import pytest
import timm
import torch
import torchvision
import transformers
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import tnlayers as tl
from examples.custom_format import BlockLinear
from tests.helpers import (
    FIXTURES,
    ConvNet,
    factorized,
    gpt,
    images,
    macs,
    mlp,
    params,
    snapshot,
    tokens,
)
from tests.nn.cases import ALL


@pytest.fixture(scope="module")
def small_gpt():
    torch.manual_seed(0)
    model = gpt()
    model.generation_config.repetition_penalty = 1.7
    return tl.compress_model(model, tokens(), keep_params=0.6, progress=False)


@pytest.fixture
def folder(small_gpt, tmp_path):
    tl.save(small_gpt, tmp_path / "model")
    return tmp_path / "model"


def contents(path):
    return {str(p.relative_to(path)): p.is_file() and p.read_bytes() for p in path.rglob("*")}


def edit(folder, change, name="tnlayers.json"):
    data = json.loads((folder / name).read_text())
    change(data)
    (folder / name).write_text(json.dumps(data))


def swap(model, name, cls):
    model.set_submodule(name, cls.from_dense(model.get_submodule(name), rank=4))
    return model.eval()


@pytest.mark.slow
def test_models_load_in_a_new_process_from_the_folder_alone(small_gpt, folder, tmp_path):
    resnet = timm.create_model("test_resnet", num_classes=7).eval()
    x, ids = torch.randn(8, 3, 32, 32), tokens(1)[0][:, :6]
    resnet = tl.compress_model(resnet, [x], keep_macs=0.6, progress=False)
    tl.save(resnet, tmp_path / "resnet")
    with torch.no_grad():
        expected = [resnet(x), small_gpt(ids).logits, small_gpt.generate(ids, max_new_tokens=8)]
    torch.save([x, ids, expected], tmp_path / "io.pt")
    script = """
import torch, tnlayers
x, ids, expected = torch.load("io.pt")
resnet, gpt = tnlayers.load("resnet"), tnlayers.load("model")
with torch.no_grad():
    got = [resnet(x), gpt(ids).logits, gpt.generate(ids, max_new_tokens=8)]
assert all(map(torch.equal, got, expected))
assert gpt.lm_head.weight is gpt.transformer.wte.weight
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert set(contents(folder)) == {
        "README.md",
        "config.json",
        "generation_config.json",
        "model.safetensors",
        "tnlayers.json",
    }
    assert tl.report(tl.load(folder)).to_dict() == tl.report(small_gpt).to_dict()


def llama():
    config = transformers.LlamaConfig(
        vocab_size=97,
        hidden_size=32,
        intermediate_size=64,
        num_hidden_layers=1,
        num_attention_heads=4,
        num_key_value_heads=2,
    )
    return transformers.LlamaForCausalLM(config).to(torch.bfloat16), tokens(1)[0]


def bert():
    config = transformers.BertConfig(
        vocab_size=97,
        hidden_size=32,
        intermediate_size=64,
        num_hidden_layers=1,
        num_attention_heads=4,
        attn_implementation="eager",
    )
    return transformers.BertForSequenceClassification(config), tokens(1)[0]


def vit():
    return timm.create_model("test_vit", img_size=32, in_chans=1, num_classes=0), torch.randn(
        8, 1, 32, 32
    )


def squeezenet():
    model = torchvision.models.squeezenet1_1(num_classes=5).to(memory_format=torch.channels_last)
    model.features[2].ceil_mode = False
    return model, torch.randn(4, 3, 48, 48)


@pytest.mark.parametrize("build", [llama, bert, vit, squeezenet])
@pytest.mark.slow
def test_library_models_come_back_identical(build, tmp_path):
    model, x = build()
    small = tl.compress_model(model.eval(), [x], formats="lowrank", progress=False)
    tl.save(small, tmp_path)
    state = torch.get_rng_state()
    loaded = tl.load(tmp_path)
    assert torch.equal(state, torch.get_rng_state())
    assert repr(loaded) == repr(small) and not loaded.training
    assert torch.equal(*(getattr(y, "logits", y) for y in (loaded(x), small(x))))


@pytest.mark.slow
def test_a_constructor_that_computes_with_tensors_is_built_too(tmp_path):
    model, x = (
        swap(torchvision.models.regnet_y_400mf(), "fc", tl.TTLinear),
        torch.randn(1, 3, 32, 32),
    )
    tl.save(model, tmp_path)
    assert torch.equal(tl.load(tmp_path)(x), model(x))


@pytest.mark.slow
def test_loading_never_allocates_a_dense_weight(tmp_path):
    model = swap(gpt(n_inner=999), "transformer.wpe", tl.LowRankEmbedding)
    tl.save(tl.compress_model(model, tokens(), keep_params=0.2, progress=False), tmp_path)
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if (
                isinstance(result, torch.Tensor)
                and not result.is_meta
                and result.is_floating_point()
            ):
                sizes.append(result.numel())
            return result

    with Watch():
        tl.load(tmp_path)
    assert 0 < max(sizes) < 999 * 32


def test_an_altered_library_model_warns_and_loads_into_a_like_one(tmp_path):
    def build():
        model = timm.create_model("test_resnet")
        model.fc = nn.Sequential(nn.Linear(model.num_features, 20), nn.Linear(20, 2))
        return model

    model, x = swap(build(), "fc.0", tl.LowRankLinear), torch.randn(1, 3, 32, 32)
    with pytest.warns(UserWarning, match="model=fresh"):
        tl.save(model, tmp_path)
    assert torch.equal(tl.load(tmp_path, model=build())(x), model(x))


@pytest.mark.parametrize("where", ["cpu", "meta"])
def test_a_class_of_ones_own_loads_into_a_fresh_instance(where, tmp_path):
    model, x = ConvNet(), images(1)[0]
    model(x)
    model.head.requires_grad_(False)
    small = tl.compress_model(model.eval(), images(), keep_params=0.3, progress=False)
    tl.save(small, tmp_path)
    with pytest.raises(tl.CompressionError, match=r"holds a ConvNet.*model="):
        tl.load(tmp_path)
    with torch.device(where):
        fresh = ConvNet()
    assert tl.load(tmp_path, model=fresh) is fresh
    assert torch.equal(fresh(x), small(x))
    assert [p.requires_grad for p in fresh.parameters()] == [
        p.requires_grad for p in small.parameters()
    ]


@pytest.mark.usefixtures("own_formats")
@pytest.mark.parametrize("case", ALL, ids=str)
def test_every_layer_round_trips_and_stays_shared(case, tmp_path):
    tl.register_format("blocks", BlockLinear)
    layer, x = case.layer(), case.input()
    tl.save(nn.Sequential(layer, layer), tmp_path)
    loaded = tl.load(tmp_path, model=nn.Sequential(case.dense(), case.dense()))
    assert loaded[0] is loaded[1] and torch.equal(loaded[0](x), layer.eval()(x))
    tl.save(layer, tmp_path)
    assert torch.equal(tl.load(tmp_path)(x), layer(x))


def test_decompress_restores_the_original_architecture(small_gpt):
    dense, ids = tl.decompress(small_gpt), tokens(1)[0]
    assert repr(dense) == repr(gpt()) and params(dense) == params(gpt()) and factorized(small_gpt)
    fresh = gpt()
    fresh.load_state_dict(dense.state_dict())
    torch.testing.assert_close(fresh(ids).logits, small_gpt(ids).logits)


def test_decompress_works_after_loading(folder):
    assert repr(tl.decompress(tl.load(folder))) == repr(gpt())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (mlp, "no module 'transformer"),
        (lambda: gpt(n_inner=64), "has 64 outputs, and the saved one had 128"),
        (lambda: transformers.GPT2DoubleHeadsModel(gpt().config), "is not in the folder"),
    ],
)
def test_the_wrong_base_model_is_named_and_left_alone(folder, build, message):
    model = build()
    before = snapshot(model)
    with pytest.raises(tl.CompressionError, match=f"wrong base model.*{message}"):
        tl.load(folder, model=model)
    assert snapshot(model) == before


def flip_a_bit(folder):
    data = bytearray((folder / "model.safetensors").read_bytes())
    data[-9] ^= 1
    (folder / "model.safetensors").write_bytes(data)


def first_layer(manifest):
    return next(iter(manifest["layers"].values()))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "does not exist"),
        (lambda f: (f / "tnlayers.json").unlink(), "not a saved tnlayers model"),
        (lambda f: (f / "tnlayers.json").write_text("[]"), "something else"),
        (
            lambda f: os.truncate(f / "tnlayers.json", 50),
            "damaged: tnlayers.json is not valid JSON",
        ),
        (lambda f: (f / "model.safetensors").unlink(), "model.safetensors is missing"),
        (lambda f: os.truncate(f / "model.safetensors", 999), "cut short"),
        (flip_a_bit, "altered"),
        (lambda f: (f / "config.json").unlink(), "config.json is missing"),
        (lambda f: edit(f, lambda c: c.update(n_head=5), "config.json"), "builds no model"),
        (
            lambda f: edit(f, lambda m: m.update(format_version=99)),
            "version 99, which is newer.*upgrade",
        ),
        (lambda f: edit(f, lambda m: m.pop("layers")), "no valid 'layers'"),
        (lambda f: edit(f, lambda m: first_layer(m).pop("arguments")), "damaged"),
        (
            lambda f: edit(f, lambda m: first_layer(m).update({"class": "os.system"})),
            "not a tnlayers layer",
        ),
        (
            lambda f: edit(f, lambda m: m["base"].update(name="pipeline")),
            "not one that tnlayers can build",
        ),
        (
            lambda f: edit(f, lambda m: m["base"].update(library="os")),
            "not one that tnlayers can build",
        ),
        (
            lambda f: edit(f, lambda m: m["base"].update(attention="some/kernel")),
            "not one that tnlayers can build",
        ),
    ],
)
def test_a_damaged_or_foreign_folder_says_which(folder, damage, message):
    damage(folder)
    with pytest.raises(tl.CompressionError, match=message):
        tl.load(folder)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_saved_again_by_an_editor_still_loads(folder, small_gpt, encoding):
    for path in folder.glob("*.json"):
        path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert repr(tl.load(folder)) == repr(small_gpt)


def test_a_sequential_of_torchs_own_layers_loads_from_the_folder_alone(tmp_path):
    stem = nn.Sequential(nn.Conv2d(3, 8, 3, padding="same"), nn.BatchNorm2d(8, eps=0.1))
    model = nn.Sequential(
        *(stem, nn.LeakyReLU(0.3), nn.MaxPool2d(2, ceil_mode=True), nn.GroupNorm(2, 8)),
        *(nn.AdaptiveAvgPool2d((2, None)), nn.Flatten(), nn.LayerNorm(48, bias=False), nn.PReLU()),
        *(nn.Dropout(0.2), nn.GELU("tanh"), nn.Identity(), nn.Linear(48, 30)),
    )
    small, x = tl.factorize(model, rank=2).eval(), torch.randn(2, 3, 5, 5)
    tl.save(small, tmp_path)
    assert torch.equal(tl.load(tmp_path)(x), small(x)) and repr(tl.load(tmp_path)) == repr(small)


def test_format_version_1_still_opens():
    from safetensors.torch import load_file

    from tests.fixtures import Zoo

    truth = load_file(FIXTURES / "v1" / "expected.safetensors")
    zoo, language = tl.load(FIXTURES / "v1" / "zoo", model=Zoo()), tl.load(FIXTURES / "v1" / "gpt")
    assert len({type(layer) for layer in factorized(zoo).values()}) == 23
    torch.testing.assert_close(zoo(truth["ids"]), truth["zoo"])
    torch.testing.assert_close(language(truth["ids"]).logits, truth["gpt"])
    assert "keep_params=0.7" in str(tl.report(language))


def test_ties_and_attention_of_format_version_1_still_open():
    from safetensors.torch import load_file

    from tests.fixtures import Speller

    truth = load_file(FIXTURES / "v1" / "speller.safetensors")
    model = tl.load(FIXTURES / "v1" / "speller", model=Speller())
    assert model.table.in_factor is model.head.out_factor and tl.report(model).distillation
    torch.testing.assert_close(model(truth["ids"]), truth["logits"])
    assert macs(model, truth["ids"][:1]) == tl.report(model).macs.after
