import copy
import json
import re
import shutil
import subprocess

import gguf
import peft
import pytest
import torch
from torch import nn

from tests.compress.quantized.test_probing import by_quanto, by_torchao
from tests.quantized_models import (
    correct,
    divergence,
    language_model,
    near_a_subspace,
    network,
    rotary_order,
    rounded_copy,
    size_on_disk,
    tensor_name,
    texts,
    write_gguf,
)
from tnlayers import CompressionError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")


@pytest.fixture(scope="module")
def corrected(tmp_path_factory):
    """A file whose table and head have terms too, its weights in torch, and its correction."""
    torch.manual_seed(0)
    dense, path = language_model(), tmp_path_factory.mktemp("gguf") / "model.gguf"
    rounded = write_gguf(dense, path)
    correction = correct(path, dense, texts(), extra_bytes=0.7)
    ranks = {layer.name: layer.rank for layer in correction.report.layers}
    assert ranks["lm_head"] and ranks["model.embed_tokens"] and len(set(ranks.values())) > 2
    return path, dense, rounded, correction


def through_peft(correction, model, folder):
    correction.save(folder)
    return peft.PeftModel.from_pretrained(copy.deepcopy(model), folder)


def test_a_gguf_adapter_merges_into_what_apply_computes(corrected, tmp_path):
    _, _, rounded, correction = corrected
    correction.save(tmp_path / "adapter.gguf")
    reader, merged = gguf.GGUFReader(tmp_path / "adapter.gguf"), copy.deepcopy(rounded)
    keys = "general.architecture", "general.type", "adapter.type", "adapter.lora.alpha"
    assert [reader.get_field(key).contents() for key in keys] == ["llama", "adapter", "lora", 0]
    tensors = {own.name: torch.tensor(own.data).float() for own in reader.tensors}
    for name, weight in merged.named_parameters():
        if (stem := f"{tensor_name(name)}.lora_") + "a" in tensors:
            a, b = tensors.pop(stem + "a"), tensors.pop(stem + "b")
            weight[rotary_order(merged, name)] += a @ b.T if "embed" in name else b @ a
    ids, applied = texts(1)[0], correction.apply(copy.deepcopy(rounded))
    assert not tensors
    torch.testing.assert_close(merged(ids).logits, applied(ids).logits, atol=1e-3, rtol=1e-3)


def by_llama_cpp(path, dense, correction, tmp_path):
    """The divergence, without and with the adapter."""
    if not shutil.which("llama-perplexity"):
        pytest.skip("llama.cpp is not on the path")
    write_gguf(dense, tmp_path / "dense.gguf", "F32")
    correction.save(tmp_path / "adapter.gguf")
    (tmp_path / "text").write_bytes(bytes(torch.randint(33, 127, (2000,)).tolist()))

    def run(model, *options):
        common = "-f", "text", "-c", "32", "-t", "1", "--kl-divergence-base", "logits"
        # A build with BLAS rounds no activations in a batch of 32 tokens or more.
        command = ["llama-perplexity", "-m", model, "-ub", "16", *common, *options]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return [float(own) for own in re.findall(r"Mean\s+KLD:\s+(\S+)", done.stdout + done.stderr)]

    def score(*options):
        # The program may exit before its log is written out.
        return next(own for _ in range(20) for own in run(path, "--kl-divergence", *options))

    run("dense.gguf")
    return score(), score("--lora", "adapter.gguf")


def test_llama_cpp_finds_what_the_report_says(corrected, tmp_path):
    path, dense, _, correction = corrected
    before, after = by_llama_cpp(path, dense, correction, tmp_path)
    reported = correction.report.held_out.divergence
    assert before == pytest.approx(reported.before, rel=0.3)
    assert after / before == pytest.approx(reported.kept, abs=0.05) and after < 0.2 * before


def test_the_report_counts_the_rounding_of_activations(tmp_path):
    dense, path = language_model(), tmp_path / "model.gguf"
    dense.model.norm.weight[::32] = 300.0  # The head ignores these, but their blocks suffer.
    dense.lm_head.weight[:, ::32] = 0.0
    rounded = write_gguf(dense, path, "Q8_0")
    correction = correct(path, dense, texts())
    reported = correction.report.held_out.divergence
    assert reported.after > 5 * divergence(dense, rounded, texts(1)[0])
    found = by_llama_cpp(path, dense, correction, tmp_path)
    assert found == pytest.approx((reported.before, reported.after), rel=0.3)


def test_peft_computes_what_apply_does_and_vllm_scales_nothing(corrected, tmp_path):
    (_, _, rounded, correction), ids = corrected, texts(1)[0]
    loaded = through_peft(correction, rounded, tmp_path)
    expected = correction.apply(copy.deepcopy(rounded))(ids).logits
    torch.testing.assert_close(loaded(ids).logits, expected, atol=1e-4, rtol=1e-4)
    config = json.loads((tmp_path / "adapter_config.json").read_text())
    assert config["r"] == config["lora_alpha"] == max(own.rank for own in correction.report.layers)
    assert config["rank_pattern"] == config["alpha_pattern"] and config["bias"] == "none"


@pytest.mark.slow
@pytest.mark.parametrize("quantize", [by_torchao, by_quanto])
def test_peft_takes_it_on_a_quantized_model_and_trains_it(quantize, tmp_path):
    dense, ids = language_model(), texts(1)[0]
    models = [copy.deepcopy(dense) for _ in range(2)]
    for model in models:
        quantize(model)
    correction = correct(models[0], dense, texts(2), extra_bytes=0.1)
    correction.save(tmp_path)
    assert size_on_disk(tmp_path) <= 0.1 * correction.report.bytes.before
    loaded = peft.PeftModel.from_pretrained(models[1], tmp_path, is_trainable=True)
    output = loaded(ids, labels=ids)
    expected = correction.apply(models[0])(ids).logits
    torch.testing.assert_close(output.logits, expected, atol=1e-4, rtol=1e-4)
    output.loss.backward()
    assert all(own.grad.any() for name, own in loaded.named_parameters() if "lora_" in name)


def test_convolutions_and_names_that_end_alike(tmp_path):
    inner = nn.Sequential(nn.Conv2d(24, 48, 3, 2, 2, 2, padding_mode="reflect"), nn.Tanh())
    last = nn.Sequential(nn.Conv2d(48, 48, 1))
    dense = nn.Sequential(nn.Conv2d(3, 24, 3), inner, last).requires_grad_(False)
    rounded, x = rounded_copy(dense), torch.rand(64, 3, 12, 12)
    correction = correct(rounded, dense, [x], exclude="2", extra_bytes=0.2)
    loaded = through_peft(correction, rounded, tmp_path)
    assert size_on_disk(tmp_path) <= 0.2 * correction.report.bytes.before
    assert sum("lora_A" in name for name, _ in loaded.named_parameters()) == 2
    torch.testing.assert_close(loaded(x), correction.apply(rounded)(x))


def test_only_an_earlier_adapter_is_written_over(corrected, tmp_path):
    path, dense, _, correction = corrected
    before = path.read_bytes()
    dense.save_pretrained(tmp_path / "dense")
    (tmp_path / "folder.gguf").mkdir()
    for target, message in [
        (path, "is no adapter"),
        (tmp_path / "dense", "holds a model"),
        (tmp_path / "folder.gguf", "is a folder"),
        (path / "inside", "is a file"),
    ]:
        with pytest.raises(CompressionError, match=message):
            correction.save(target)
    assert path.read_bytes() == before
    for _ in range(2):
        correction.save(tmp_path / "new" / "adapter.GGUF")
    assert [own.name for own in (tmp_path / "new").iterdir()] == ["adapter.GGUF"]
    with pytest.raises(CompressionError, match="is an adapter"):
        correct(tmp_path / "new" / "adapter.GGUF", dense)


def test_a_torch_model_gets_no_gguf_adapter(tmp_path):
    dense = network()
    with pytest.raises(CompressionError, match="made for the GGUF file"):
        correct(rounded_copy(dense), dense, [near_a_subspace()]).save(tmp_path / "adapter.gguf")
    assert not list(tmp_path.iterdir())
