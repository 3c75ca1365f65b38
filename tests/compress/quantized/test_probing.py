import copy
import shutil

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from optimum import quanto
from torch import nn
from torchao import quantization as ao

from tests.helpers import gpt, tokens
from tests.quantized_models import (
    correct,
    divergence,
    language_model,
    near_a_subspace,
    network,
    round_rows,
    rounded_copy,
    texts,
)
from tnlayers import CompressionError
from tnlayers.compress._quantized._probing import effective_weight, packed_bytes


def by_torchao(model, bits=torch.int4):
    ao.quantize_(model, ao.IntxWeightOnlyConfig(bits, ao.PerGroup(32)))


def by_quanto(model):
    can_build = shutil.which("c++") and shutil.which("ninja")  # Its int4 kernel is compiled on use.
    quanto.quantize(model, weights=quanto.qint4 if can_build else quanto.qint8)
    quanto.freeze(model)


def in_bfloat16(model):
    by_torchao(model.bfloat16())


@given(
    axes=st.integers(1, 3),
    size=st.integers(1, 3),
    stride=st.integers(1, 3),
    padding=st.integers(0, 2) | st.just("same"),
    dilation=st.integers(1, 2),
    groups=st.sampled_from([1, 2]),
    mode=st.sampled_from(["zeros", "reflect", "circular", "replicate"]),
    bias=st.booleans(),
)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_probing_a_convolution_gives_its_weight(
    axes, size, stride, padding, dilation, groups, mode, bias
):
    kernel, stride = (size, 2, 1)[:axes], 1 if padding == "same" else stride
    kind = getattr(nn, f"Conv{axes}d")
    layer = kind(4, 6, kernel, stride, padding, dilation, groups, bias, mode).requires_grad_(False)
    torch.testing.assert_close(effective_weight(layer, layer), layer.weight)


@pytest.mark.parametrize("layer", [nn.Linear(5, 3), nn.Linear(5, 3, False), nn.Embedding(7, 3)])
def test_probing_a_matrix_gives_it(layer):
    torch.testing.assert_close(effective_weight(layer, layer), layer.weight)


@pytest.mark.slow
@pytest.mark.parametrize("quantize", [by_torchao, by_quanto, in_bfloat16])
def test_a_model_of_any_quantizer_is_corrected(quantize):
    dense, ids = language_model(), texts(1)[0]
    quantize(quantized := copy.deepcopy(dense))
    correction = correct(quantized, dense, texts(3), extra_bytes=0.15)
    assert not [own for own in correction.report.warnings if "original" in own]
    before = divergence(dense, quantized, ids)
    assert divergence(dense, correction.apply(quantized), ids) < 0.4 * before


def test_the_bytes_are_those_of_the_packed_weights():
    model = nn.Sequential(nn.Linear(256, 256, bias=False))
    assert packed_bytes(nn.Sequential(model, model)) == 4 * 256**2
    by_quanto(packed := copy.deepcopy(model))
    assert 256**2 / 2 < packed_bytes(packed) < 256**2 * 0.6
    ao.quantize_(model, ao.Int8WeightOnlyConfig())
    assert 256**2 < packed_bytes(model) < 256**2 * 1.1


def test_transposed_layers_and_a_tied_table():
    dense = gpt().requires_grad_(False)
    rounded = rounded_copy(dense, (type(dense.transformer.h[0].mlp.c_fc), nn.Embedding))
    correction, ids = correct(rounded, dense, tokens(4)), tokens(1)[0]
    reasons = {layer.name: layer.reason for layer in correction.report.layers}
    assert reasons["lm_head"] == reasons["transformer.wte"] == "its weight is tied"
    assert not [own for own in correction.report.warnings if "original" in own]
    before = divergence(dense, rounded, ids)
    assert divergence(dense, correction.apply(rounded), ids) < before


class Packed(nn.Module):
    """A quantizer's own layer: it has no `weight`, and is no `nn.Linear`."""

    def __init__(self, layer, activation=lambda x: x):
        super().__init__()
        step = layer.weight.abs().max() / 7
        self.register_buffer("codes", (layer.weight / step).round().to(torch.int8))
        self.step, self.offset, self.activation = float(step), layer.bias.clone(), activation

    def forward(self, x):
        return self.activation(x) @ self.codes.T.float() * self.step + self.offset


def test_a_quantizer_that_we_have_never_seen():
    dense, x = network(), near_a_subspace()
    quantized = nn.Sequential(*(Packed(m) if type(m) is nn.Linear else m for m in dense))
    correction, before = correct(quantized, dense, [x]), (dense(x) - quantized(x)).norm()
    assert correction.report.bytes.before == 3 * 96**2
    assert (dense(x) - correction.apply(quantized)(x)).norm() < 0.5 * before


def test_rounded_biases_are_no_sign_of_another_model():
    dense = network()
    rounded = rounded_copy(dense)
    rounded[0].bias.copy_(round_rows(rounded[0].bias[None])[0])
    assert correct(rounded, dense, [near_a_subspace()]).report.held_out.divergence.kept < 0.7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.__delitem__(4), "has no module '4'"),
        (lambda m: m.__setitem__(4, nn.Linear(96, 8)), "has 8 outputs"),
        (lambda m: m.__setitem__(4, nn.Linear(8, 96)), "does not take the dense layer's input"),
        (lambda m: m.__setitem__(4, nn.Linear(96, 96)), "has other weights"),
        (lambda m: m.__setitem__(4, Packed(m[4], torch.relu)), "is not linear"),
        (lambda m: m.__setitem__(1, nn.LayerNorm(5)), "fails on a batch"),
        (lambda m: m[4].weight[0, :1].fill_(torch.nan), "NaN"),
    ],
)
def test_a_model_that_is_not_the_dense_one_quantized_is_refused(change, message):
    dense = network()
    change(rounded := rounded_copy(dense))
    with pytest.raises(CompressionError, match=message):
        correct(rounded, dense, [near_a_subspace()])
