"""The skeleton form: the same low-rank matrix, from fewer numbers."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import tnlayers as tl
from tests.helpers import compress, error, gpt, params, tokens


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 40), st.integers(0, 1000))
def test_it_is_the_truncated_svd_in_its_degrees_of_freedom(inputs, outputs, rank, seed):
    torch.manual_seed(seed)
    dense = nn.Linear(inputs, outputs, bias=False, dtype=torch.float64)
    dense.weight.data *= 10 ** (3 * torch.rand(inputs))
    layer, rank = tl.SkeletonLinear.from_dense(dense, rank), min(rank, inputs, outputs)
    U, S, Vh = torch.linalg.svd(dense.weight, full_matrices=False)
    assert error(layer.weight, U[:, :rank] * S[:rank] @ Vh[:rank]) < 1e-9
    assert params(layer) == rank * (inputs + outputs - rank)
    assert bool((layer.in_factor.abs() <= 1.05).all())


@pytest.mark.parametrize(("inputs", "outputs", "kernel"), [(12, 30, 1), (30, 12, 1), (12, 30, 3)])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_a_convolution_equals_two_factors_and_keeps_the_memory_format(
    inputs, outputs, kernel, layout
):
    dense, x = nn.Conv2d(inputs, outputs, kernel), torch.randn(3, inputs, 7, 6)
    ours, pair = (cls.from_dense(dense, 8) for cls in (tl.SkeletonConv2d, tl.LowRankConv2d))
    y = ours(x.contiguous(memory_format=layout))
    assert error(y, pair(x)) < 1e-5 and y.is_contiguous(memory_format=layout)
    assert params(ours) == params(pair) - 8**2


def int8(weight):
    step = weight.abs().amax(1, keepdim=True) / 127
    return (weight / step).round() * step


@pytest.mark.parametrize("rounded", [torch.Tensor.bfloat16, torch.Tensor.half, int8])
def test_rounding_its_factors_costs_little_more_than_rounding_the_dense_weight(rounded):
    dense = nn.Linear(256, 256, bias=False)
    dense.weight.data = torch.randn(256, 256) * torch.logspace(0, -3, 256) @ torch.randn(256, 256)
    layer = tl.SkeletonLinear.from_dense(dense, 140)
    exact = layer.weight.detach()
    for parameter in layer.parameters():
        parameter.data = rounded(parameter.data).float()
    assert error(layer.weight, exact) < 6 * error(rounded(exact).float(), exact)


def test_its_factors_are_linear_layers_that_it_calls():
    layer, called = tl.SkeletonLinear(12, 9, rank=4), []
    for child in layer.children():
        child.register_forward_hook(lambda module, *_: called.append(type(module)))
    layer(torch.randn(12))
    assert called == [nn.Linear, nn.Linear] and layer.in_factor is layer.first.weight
    with pytest.raises(RuntimeError, match="12 features"):
        layer(torch.randn(13))


def test_a_tied_table_and_head_share_one_skeleton(tmp_path):
    model, batches = gpt(), tokens()
    results = [
        compress(model, batches, keep_params=1, overrides={"lm_head": (name, 20), "*.h": "dense"})
        for name in ("skeleton", "lowrank")
    ]
    (small, pair), ids = results, batches[0]
    assert params(small) == params(pair) - 20**2
    assert error(small(ids).logits, pair(ids).logits) < 1e-4
    tl.save(small, tmp_path)
    for own in (small, tl.load(tmp_path)):
        assert own.transformer.wte.in_factor is own.lm_head.out_factor
        torch.testing.assert_close(own.transformer.wte.weight, own.lm_head.weight)
    dense = tl.decompress(small)
    assert dense.lm_head.weight is dense.transformer.wte.weight
