"""Quantizers find the factors by themselves."""

import copy
import io

import pytest
import torch
import transformers
from optimum import quanto
from torch import nn
from torchao.quantization import Int8WeightOnlyConfig, quantize_

import tnlayers as tl
from tests.helpers import compress, error
from tests.models import llama, logits, shrunk, t5

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")


def by_torchao(model):
    quantize_(model, Int8WeightOnlyConfig())
    return model


def by_quanto(model):
    quanto.quantize(model, weights=quanto.qint8)
    quanto.freeze(model)
    return model


def dynamically(model):
    return torch.ao.quantization.quantize_dynamic(model, {nn.Linear}, torch.qint8)


def stored(module):
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    return file.tell()


@pytest.mark.parametrize("cls", [tl.LowRankLinear, tl.SkeletonLinear])
@pytest.mark.parametrize("quantize", [by_torchao, by_quanto, dynamically])
def test_the_factors_take_a_quarter_of_their_bytes(cls, quantize):
    model, x = nn.Sequential(cls.from_dense(nn.Linear(512, 768), rank=256)), torch.randn(3, 5, 512)
    small = quantize(copy.deepcopy(model))
    assert stored(small) < 0.27 * stored(model) and 0 < error(small(x), model(x)) < 0.06
    assert error(small[0].weight, model[0].weight) < 0.05


def test_a_skeleton_takes_huge_inputs_as_pivots_and_so_quantizes_better():
    sizes = torch.ones(128)
    sizes[::16] = 30
    dense, x = nn.Linear(128, 128, bias=False), torch.randn(2048, 128) * sizes
    dense.weight.data /= sizes.sqrt()
    small = compress(nn.Sequential(dense), x, keep_params=0.75, formats="skeleton")
    rank = small[0].rank
    assert set(range(0, 128, 16)) <= set(small[0].order[:rank].tolist())
    unweighted = nn.Sequential(tl.SkeletonLinear.from_dense(tl.decompress(small)[0], rank=rank))
    assert error(unweighted(x), small(x)) < 1e-4
    ours, theirs = (error(by_torchao(copy.deepcopy(m))(x), m(x)) for m in (small, unweighted))
    assert ours < 0.6 * theirs


@pytest.mark.parametrize("build", [lambda: llama(tie_word_embeddings=True), t5])
@pytest.mark.slow
def test_a_model_quantized_by_torchao_is_saved_and_opened(build, tmp_path):
    model = shrunk(build())
    quantized = by_torchao(copy.deepcopy(model))
    assert 0 < error(logits(quantized), logits(model)) < 0.03
    tl.save(quantized, tmp_path)
    assert torch.equal(logits(tl.load(tmp_path)), logits(quantized))
    with pytest.raises(tl.CompressionError, match=r"tnlayers\.load"):
        type(model).from_pretrained(tmp_path)


def test_from_pretrained_quantizes_the_factors_as_it_loads(tmp_path):
    model = shrunk(llama())
    tl.save(model, tmp_path)
    config = transformers.TorchAoConfig(Int8WeightOnlyConfig())
    loaded = type(model).from_pretrained(tmp_path, quantization_config=config, device_map="cpu")
    firsts = [p for name, p in loaded.model.named_parameters() if name.endswith("first.weight")]
    assert {type(p).__name__ for p in firsts} in ({"Int8Tensor"}, {"AffineQuantizedTensor"})
    assert error(logits(loaded), logits(model)) < 0.03


@pytest.mark.parametrize("quantize", [by_quanto, dynamically])
def test_save_names_the_order_for_other_quantizers(quantize, tmp_path):
    with pytest.raises(tl.CompressionError, match="save the model first and quantize it after"):
        tl.save(quantize(shrunk(llama())), tmp_path)
