"""The graphs of `generate=True` write the tokens that torch does."""

import runpy
from pathlib import Path

import pytest
import torch
import transformers

import tnlayers as tl
from tests import models
from tests.compress.export.test_onnx import floats_in
from tests.compress.methods.transformers_models import lively
from tests.helpers import compress, gpt, mlp, params, tokens
from tests.models import SIZES, llama, shrunk, t5, tokenizer
from tnlayers import cli

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

EXAMPLE = Path(__file__).parents[3] / "examples" / "generate_onnx.py"


def whisper():
    sizes = {
        f"{part}_{name}": n
        for part in ("encoder", "decoder")
        for name, n in (("layers", 1), ("attention_heads", 2), ("ffn_dim", 32))
    }
    ids = dict.fromkeys(
        ["pad_token_id", "bos_token_id", "eos_token_id", "decoder_start_token_id"], 1
    )
    config = transformers.WhisperConfig(
        vocab_size=97,
        num_mel_bins=8,
        d_model=16,
        max_source_positions=10,
        max_target_positions=40,
        begin_suppress_tokens=None,
        **sizes,
        **ids,
    )
    return transformers.WhisperForConditionalGeneration(config)


def windowed():
    config = transformers.MistralConfig(**SIZES, num_key_value_heads=2, sliding_window=5)
    return transformers.MistralForCausalLM(config)


@pytest.mark.slow
@pytest.mark.parametrize("build", [gpt, windowed, t5, whisper])
def test_the_example_writes_the_tokens_of_a_plain_loop_in_torch(build, tmp_path):
    model = tl.factorize(build(), "lowrank", rank=7).eval()
    for weight in (own for own in model.parameters() if own.dim() > 1):
        weight.data.normal_(std=0.7)  # so that each token depends on all before it
    if build is whisper:
        calibration, inputs = ({"input_features": torch.randn(n, 8, 20)} for n in (2, 1))
    else:
        ids = torch.randint(3, 97, (1, 7))
        calibration, inputs = None, {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    tl.export(model, tmp_path, calibration, generate=True)
    generate = runpy.run_path(EXAMPLE)["generate"]
    found = generate(tmp_path, {name: own.numpy() for name, own in inputs.items()}, 14)

    start = 1 if model.config.is_encoder_decoder else 7
    assert len(set(found[start:])) > 1
    ids = torch.tensor([found[:-1]])
    logits = (model(**inputs, decoder_input_ids=ids) if start == 1 else model(ids)).logits
    assert logits[0, start - 1 :].argmax(1).tolist() == found[start:]


@pytest.mark.slow
def test_the_command_writes_int8_graphs_that_the_example_reads(tmp_path, capsys, monkeypatch):
    small = shrunk(llama(tie_word_embeddings=True))
    tl.save(small, tmp_path / "small", processor=tokenizer())
    words = ["export", str(tmp_path / "small"), "-o", str(tmp_path / "out"), "--generate", "--int8"]
    assert cli.main(words) == 0 and "the dense model with int8 there" in capsys.readouterr().out
    assert floats_in(tmp_path / "out" / "decoder.onnx") < 0.3 * params(small)
    monkeypatch.setattr("sys.argv", ["", str(tmp_path / "out"), str(tmp_path / "small"), "w5 w6"])
    runpy.run_path(EXAMPLE, run_name="__main__")
    assert capsys.readouterr().out.startswith("w5 w6 w")


def mamba():
    config = transformers.MambaConfig(vocab_size=97, hidden_size=16, num_hidden_layers=1)
    return transformers.MambaForCausalLM(config)


@pytest.mark.parametrize(("build", "why"), [(mlp, "writes text"), (mamba, "keys and values alone")])
def test_a_model_that_keeps_no_such_cache_is_refused(build, why, tmp_path):
    with pytest.raises(tl.CompressionError, match=why):
        tl.export(build(), tmp_path / "out", torch.arange(24).view(2, 12), generate=True)
    assert not list(tmp_path.iterdir())


def test_a_saved_models_own_folder_is_not_written_over(tmp_path):
    (model := gpt()).save_pretrained(tmp_path)
    with pytest.raises(tl.CompressionError, match="name a new folder"):
        tl.export(model, tmp_path, generate=True)


@pytest.mark.parametrize("formats", ["heads", "branches"])
def test_a_model_without_some_heads_or_branches_exports_with_its_cache(formats, tmp_path):
    model = lively(models.llama())
    model.model.layers[0].self_attn.o_proj.weight.data.zero_()
    small = compress(model, tokens(), keep_params=0.87, formats=formats)
    assert tl.export(small, tmp_path / "graphs", tokens(1), generate=True).error < 1e-4
