"""`stock=True`: a narrower model that its own library opens."""

import subprocess
import sys

import pytest
import timm
import torch
import transformers

import tnlayers as tl
from tests.compress.methods.transformers_models import causal, lively, written
from tests.helpers import compress, error, factorized, gpt, mlp, params, snapshot, tokens, vectors
from tests.models import llama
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
        (gpt, tokens, {"exclude": "*.h.*.mlp.c_fc"}, "no hidden units, heads or blocks"),
        (gpt, tokens, {"exclude": "*.h.0", "formats": "narrow"}, "none of them may be excluded"),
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


def reopened(small, folder):
    small.save_pretrained(folder)
    assert "tnlayers" not in (folder / "config.json").read_text()
    return type(small).from_pretrained(folder)


def test_a_width_stays_a_multiple_of_256_for_gguf_unless_another_is_asked_for():
    model = llama(hidden_size=64, intermediate_size=1024)
    options = {"keep_params": 0.7, "stock": True, "formats": "narrow", "effort": "quick"}
    assert compress(model, tokens(), **options).config.intermediate_size == 512
    assert compress(model, tokens(), multiple_of=32, **options).config.intermediate_size == 672


@pytest.mark.parametrize("name", ["gpt2", "bert", "llama"])
def test_the_block_that_does_least_goes_and_the_others_are_numbered_anew(name, tmp_path):
    build = {
        "gpt2": lambda: causal("gpt2", num_hidden_layers=4),
        "bert": lambda: transformers.BertModel(
            transformers.BertConfig(**TEXT | {"num_hidden_layers": 4}, max_position_embeddings=32)
        ),
        "llama": lambda: causal("qwen3", num_hidden_layers=4, num_key_value_heads=2, head_dim=8),
    }
    model, ids = lively(build[name]()), tokens()
    for key, own in model.named_parameters():
        is_norm = "norm" in key.lower() or "ln_" in key
        if key.endswith("LayerNorm.bias") or (".1." in key and not is_norm):
            own.data.zero_()
    small = compress(model, ids, keep_params=0.92, stock=True, formats="branches")
    assert small.config.num_hidden_layers == 3 and model.config.num_hidden_layers == 4
    for other in (small, reopened(small, tmp_path)):
        assert error(output(other, ids[0]), output(model, ids[0])) < 1e-4
    if name != "bert":
        torch.testing.assert_close(written(small, ids[0]), written(model, ids[0]))


def test_heads_go_where_the_config_can_say_so(tmp_path):
    model, ids = lively(llama(num_key_value_heads=2)), tokens()
    for block in model.model.layers:
        block.self_attn.o_proj.weight.data[:, :16] = 0
    small = compress(model, ids, keep_params=0.89, stock=True)
    assert (small.config.num_attention_heads, small.config.num_key_value_heads) == (2, 1)
    assert error(output(reopened(small, tmp_path), ids[0]), output(model, ids[0])) < 1e-4


def test_blocks_and_widths_go_together_and_are_distilled(tmp_path):
    model, ids = lively(causal("llama", num_hidden_layers=4)), tokens(12)
    small = compress(model, ids, keep_params=0.35, stock=True, effort="thorough", inplace=True)
    assert small.config.num_hidden_layers < 4 and tl.report(small).distillation["best_step"]
    torch.testing.assert_close(output(reopened(small, tmp_path), ids[0]), output(small, ids[0]))
