"""`stock=True`: a narrower model that its own library opens."""

import subprocess
import sys

import pytest
import timm
import torch
import transformers

import tnlayers as tl
from tests.helpers import compress, factorized, gpt, mlp, params, snapshot, tokens, vectors
from tnlayers.compress._steps import _calibrate

SIZES = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
TEXT = SIZES | {"intermediate_size": 96, "vocab_size": 97, "pad_token_id": 0, "eos_token_id": 0}


def pictures():
    return [torch.randn(32, 3, 16, 16)]


def t5():
    sizes = {"d_model": 32, "d_kv": 8, "d_ff": 96, "num_layers": 1, "num_heads": 4}
    config = transformers.T5Config(vocab_size=97, decoder_start_token_id=0, **sizes)
    return transformers.T5ForConditionalGeneration(config)


MODELS = {
    "gpt2": (gpt, tokens),
    # The width is also its number of positions, which has to stay.
    "bert": (
        lambda: transformers.BertModel(transformers.BertConfig(**TEXT, max_position_embeddings=96)),
        tokens,
    ),
    "llama": (
        lambda: transformers.LlamaForCausalLM(
            transformers.LlamaConfig(**TEXT, tie_word_embeddings=True)
        ),
        tokens,
    ),
    "phi3": (lambda: transformers.Phi3ForCausalLM(transformers.Phi3Config(**TEXT)), tokens),
    "t5": (t5, lambda: [{"input_ids": x, "decoder_input_ids": x} for x in tokens()]),
    "vit": (
        lambda: transformers.ViTForImageClassification(
            transformers.ViTConfig(**SIZES, intermediate_size=96, image_size=16, patch_size=4)
        ),
        pictures,
    ),
}


def output(model, batch):
    return (model(**batch) if isinstance(batch, dict) else model(batch))[0]


@pytest.mark.parametrize("name", MODELS)
def test_the_library_opens_the_result_as_one_of_its_own(name, tmp_path):
    build, data = MODELS[name]
    model, batches = build().eval(), data()
    before, config = snapshot(model), model.config.to_dict()
    small = compress(model, batches, keep_params=0.8, stock=True)
    assert 0.78 <= params(small) / params(model) <= 0.8 and not factorized(small)
    assert snapshot(model) == before and model.config.to_dict() == config
    assert sum(value != config[key] for key, value in small.config.to_dict().items()) == 1
    small.save_pretrained(tmp_path / "theirs")
    tl.save(small, tmp_path / "ours")
    opened = [type(model).from_pretrained(tmp_path / folder) for folder in ("theirs", "ours")]
    for other in (*opened, tl.load(tmp_path / "ours"), tl.decompress(small)):
        torch.testing.assert_close(output(other, batches[0]), output(small, batches[0]))


@pytest.mark.slow
def test_a_timm_model_opens_in_timm(tmp_path):
    model = timm.create_model("test_vit", img_size=160).eval()
    x = torch.randn(8, 3, 160, 160)
    small = compress(model, x, keep_macs=0.8, stock=True)
    tl.save(small, tmp_path)
    assert 0.75 <= tl.report(small).macs.kept <= 0.8
    for other in (timm.create_model(f"local-dir:{tmp_path}", pretrained=True), tl.load(tmp_path)):
        torch.testing.assert_close(other.eval()(x), small(x))


@pytest.mark.slow
def test_it_opens_where_tnlayers_cannot_be_imported(tmp_path):
    model, ids = MODELS["llama"][0]().eval(), tokens()
    assert compress(model, ids, keep_params=0.8, stock=True, inplace=True) is model
    tl.save(model, tmp_path / "model")
    torch.save((ids[0], model(ids[0]).logits), tmp_path / "truth.pt")
    program = """
import sys; sys.modules["tnlayers"] = None
import torch, transformers
ids, logits = torch.load("truth.pt")
model = transformers.AutoModelForCausalLM.from_pretrained("model")
torch.testing.assert_close(model(ids).logits, logits)
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("build", "data", "options", "message"),
    [
        (mlp, vectors, {}, "needs a transformers or timm model"),
        (gpt, tokens, {"exclude": "*.h.0"}, "none of them may be excluded"),
        (gpt, tokens, {"formats": "lowrank"}, "leave out formats"),
        (gpt, tokens, {"keep_params": 0.2}, r"lowest reachable value is 0\.29"),
        (lambda: tl.factorize(gpt(), rank=2), tokens, {}, "has layers of tnlayers"),
    ],
)
def test_what_a_config_cannot_say_fails_before_the_long_work(
    build, data, options, message, monkeypatch
):
    monkeypatch.setattr(_calibrate, "collect_statistics", None)
    with pytest.raises(tl.CompressionError, match=message):
        compress(build(), data(), stock=True, **options)


def test_a_floor_on_the_agreement_chooses_the_width():
    small = compress(gpt(), tokens(12), min_agreement=0.9, stock=True, formats="narrow")
    assert tl.report(small).agreement >= 0.9
    assert small.config.n_inner == small.transformer.h[1].mlp.c_fc.nf < 128


def test_a_timm_model_is_narrowed_in_place(tmp_path):
    model, x = (
        timm.create_model("test_vit", img_size=32, depth=2).eval(),
        torch.randn(16, 3, 32, 32),
    )
    expected = compress(model, x, keep_params=0.9, stock=True)
    assert compress(model, x, keep_params=0.9, stock=True, inplace=True) is model
    tl.save(model, tmp_path)
    again = timm.create_model(f"local-dir:{tmp_path}", pretrained=True).eval()
    assert (
        torch.equal(again(x), expected(x))
        and "_tnlayers" not in (tmp_path / "config.json").read_text()
    )
