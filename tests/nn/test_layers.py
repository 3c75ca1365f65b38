"""What is particular to one kind of layer."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import tnlayers as tl
from tests.helpers import macs, params
from tests.nn.cases import CONV, EMBEDDING


@pytest.mark.parametrize("cls", CONV)
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("batch", [1, 5, 21])  # small, large, and taken in chunks
@pytest.mark.parametrize("grad", [False, True])
def test_a_convolution_keeps_the_memory_format_at_any_size(cls, layout, batch, grad):
    layer = cls(64, 96, 3, padding=1, rank=64)
    x = torch.randn(batch, 64, 48, 40).contiguous(memory_format=layout)
    with torch.set_grad_enabled(grad):
        y = layer(x)
    assert y.is_contiguous(memory_format=layout)
    torch.testing.assert_close(y, layer.to_dense()(x), atol=1e-4, rtol=1e-4)


def test_cp_convolution_takes_the_closed_form_macs():
    assert macs(tl.CPConv2d(16, 32, 3, padding=1, rank=8), torch.ones(1, 16, 10, 10)) == 100 * 8 * (
        16 + 9 + 32
    )


@pytest.mark.parametrize("rows", [1, 9, 300])
@pytest.mark.parametrize(
    "options", [{"rank": 4}, {"rank": (2, 9, 3), "in_shape": (4, 8, 4, 8)}, {"rank": 40}]
)
def test_every_tt_contraction_equals_the_dense_product(rows, options):
    layer, x = tl.TTLinear(1009, 1500, **options), torch.randn(rows, 1009)
    torch.testing.assert_close(layer(x), x @ layer.weight.T + layer.bias, atol=1e-4, rtol=1e-4)
    assert layer._macs(x.shape) == macs(layer, x)


def test_tt_linear_works_where_its_weight_would_not_fit_in_memory():
    layer = tl.TTLinear(2**20, 2**20, bias=False, rank=2)
    assert float(layer(torch.randn(1, 2**20)).detach().var()) == pytest.approx(1 / 3, rel=0.5)


@given(st.integers(1, 200_000), st.integers(1, 5000))
def test_any_size_gets_a_shape_with_little_padding(inputs, outputs):
    layer = tl.TTLinear(inputs, outputs, device="meta", rank=2)
    for size, shape in ((inputs, layer.in_shape), (outputs, layer.out_shape)):
        assert size <= math.prod(shape) <= 1.15 * size + 2
        assert max(shape) <= 3 * size ** (1 / len(shape)) + 8


def test_a_shape_that_is_too_small_names_one_that_works():
    with pytest.raises(ValueError, match=r"holds 512 entries.*\(8, 8, 12\) would work"):
        tl.TTLinear(768, 768, rank=2, in_shape=(8, 8, 8))


def test_tucker_embedding_looks_up_a_huge_table_and_refuses_its_padding():
    layer = tl.TuckerEmbedding(10**8 + 7, 64, rank=4)
    assert params(layer) < 10_000
    rows = layer(torch.tensor([0, 10**8 + 6]))
    assert rows.shape == (2, 64) and not torch.equal(rows[0], rows[1])
    with pytest.raises(IndexError):
        layer(torch.tensor([10**8 + 7]))


@pytest.mark.parametrize("cls", EMBEDDING)
def test_the_padding_row_is_zero_and_takes_no_gradient(cls):
    layer = cls(20, 6, padding_idx=3, rank=2)
    row = layer(torch.tensor([3]))
    row.sum().backward()
    assert not row.any() and not any(p.grad.any() for p in layer.parameters())


@pytest.mark.parametrize("cls", EMBEDDING)
def test_gradients_are_divided_by_frequency_when_asked(cls):
    layer = cls(20, 6, scale_grad_by_freq=True, rank=2)
    thrice, once = (
        torch.autograd.grad(layer(torch.tensor(ids)).sum(), list(layer.parameters()))
        for ids in ([4, 4, 7, 4], [4, 7])
    )
    torch.testing.assert_close(thrice, once)


@pytest.mark.parametrize("cls", EMBEDDING)
def test_sparse_gradients_are_refused_by_name(cls):
    with pytest.raises(ValueError, match="sparse=True"):
        cls.from_dense(nn.Embedding(20, 6, sparse=True), rank=2)


def test_attention_can_read_the_weight_of_a_factorized_projection():
    attention, x = nn.MultiheadAttention(16, 2), torch.randn(5, 2, 16)
    expected = attention(x, x, x)[0]
    attention.out_proj = tl.LowRankLinear.from_dense(attention.out_proj, rank=16)
    torch.testing.assert_close(attention(x, x, x)[0], expected)


def test_cp_factors_of_a_fit_do_not_overflow_in_half_precision():
    dense = nn.Conv2d(16, 16, 3)
    layer, x = tl.CPConv2d.from_dense(dense, rank=40), 1000 * torch.randn(1, 16, 6, 6)
    expected = layer(x)
    torch.testing.assert_close(layer.half()(x.half()).float(), expected, atol=10, rtol=0.01)
