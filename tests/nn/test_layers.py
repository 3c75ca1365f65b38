"""What is particular to one kind of layer."""

import inspect
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import tnlayers as tl
from tests.helpers import error, macs, params
from tests.nn.cases import CONV, EMBEDDING, LINEAR, PLAIN
from tnlayers.nn import _plans


@pytest.mark.parametrize("cls", CONV[2])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("batch", [1, 5, 21])  # small, large, and taken in chunks
@pytest.mark.parametrize("grad", [False, True])
def test_a_convolution_keeps_the_memory_format_at_any_size(cls, layout, batch, grad):
    layer = cls(64, 96, 3, padding=1, rank=8 if cls is tl.TRConv2d else 64)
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
    assert layer.macs(x.shape) == pytest.approx(macs(layer, x), rel=0.01)


@pytest.mark.parametrize("cls", [tl.TTLinear, tl.CPLinear])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("rows", [1, 20, 400])
@pytest.mark.parametrize("grad", [False, True])
def test_every_plan_equals_the_dense_product(cls, bias, rows, grad):
    layer, x = cls(1009, 1499, bias, rank=5), torch.randn(rows, 1009)
    expected = layer.to_dense()(x)
    for plan in _plans.all_for_train(layer._shapes) if cls is tl.TTLinear else layer._plans:
        layer._plans = (plan,)
        with torch.set_grad_enabled(grad):
            y = layer(x)
        torch.testing.assert_close(y, expected, atol=1e-4, rtol=1e-4)
        assert y.is_contiguous()


@pytest.mark.parametrize("cls", [tl.TTEmbedding, tl.CPEmbedding, tl.TuckerEmbedding])
@pytest.mark.parametrize("in_shape", [(30, 34), (10, 11, 10), (6, 5, 7, 5)])
def test_a_lookup_of_many_ids_equals_the_table(cls, in_shape):
    layer, ids = cls(1009, 131, 5, rank=3, in_shape=in_shape), torch.randint(1009, (40, 50))
    with torch.no_grad():
        torch.testing.assert_close(layer(ids), layer.weight[ids])
        for wrong in (1009, -1):
            with pytest.raises(IndexError):
                layer(ids.index_fill(0, torch.tensor(3), wrong))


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


def saved_bytes(layer, x):
    """What autograd keeps for the backward pass."""
    kept = {}

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        result = layer(x)
    assert result.requires_grad
    return sum(kept.values())


@pytest.mark.parametrize("cls", [tl.TTEmbedding, tl.CPEmbedding, tl.TuckerEmbedding])
def test_a_huge_table_trains_and_truncates_in_little_memory_and_refuses_its_padding(cls):
    layer, ids = cls(10**8 + 7, 64, rank=8), torch.randint(10**8, (20_000,))
    assert params(layer) < 60_000 and saved_bytes(layer, ids) < 10**7
    rows = layer(torch.tensor([0, 10**8 + 6]))
    assert rows.shape == (2, 64) and not torch.equal(rows[0], rows[1])
    with pytest.raises(IndexError):
        layer(torch.tensor([10**8 + 7]))
    before, size = layer(ids).detach(), params(layer)
    assert error(layer.truncate(eps=0.8)(ids), before) < 0.82 and params(layer) < size


@pytest.mark.parametrize("cls", [*LINEAR, *CONV[2]])
def test_a_large_batch_keeps_no_more_for_training_than_the_dense_layer(cls):
    args, shape = ((1024, 1024), (1200, 1024)) if cls in LINEAR else ((64, 64, 3), (48, 64, 40, 40))
    rank = 8 if cls in (*LINEAR, tl.TRConv2d) else 64
    layer, x = cls(*args, rank=rank), torch.randn(shape, requires_grad=True)
    assert saved_bytes(layer, x) <= 1.1 * saved_bytes(layer.to_dense(), x)


@pytest.mark.parametrize("cls", [*LINEAR, *CONV[2]])
def test_a_deep_stack_of_fresh_layers_keeps_its_scale(cls):
    args, shape = ((256, 256), (8, 256)) if cls in LINEAR else ((32, 32, 3, 1, 1), (2, 32, 12, 12))
    x = torch.randn(shape)
    for _ in range(16):
        x = 3**0.5 * cls(*args, bias=False, rank=12)(x)  # The dense layer's gain is 1 / √3.
    assert 0.03 < float(x.detach().std()) < 30


@pytest.mark.parametrize("case", PLAIN, ids=str)
def test_no_result_outlives_a_change_to_the_parameters(case):
    layer, x = case.layer().eval(), case.input(300)
    with torch.no_grad():
        before = layer(x)
        for parameter in layer.parameters():
            parameter.data.mul_(1.5)  # Through `data`, which no version counter sees.
        torch.testing.assert_close(layer(x), layer.to_dense()(x), atol=1e-3, rtol=1e-4)
    assert not torch.allclose(layer(x), before)
    assert not any(isinstance(value, torch.Tensor) for value in vars(layer).values())


@pytest.mark.parametrize("cls", CONV[3])
def test_a_3d_convolution_keeps_channels_last(cls):
    layer, x = cls(8, 12, 3, rank=4), torch.randn(2, 8, 6, 6, 6)
    y = layer(x.contiguous(memory_format=torch.channels_last_3d))
    assert y.is_contiguous(memory_format=torch.channels_last_3d)
    torch.testing.assert_close(y, layer.to_dense()(x))


@pytest.mark.parametrize("mode", ["sum", "mean", "max"])
@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("padding_idx", [None, 4])
@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
@pytest.mark.parametrize("cls", [tl.TTEmbeddingBag, tl.LowRankEmbeddingBag])
def test_ragged_bags_equal_the_dense_layers(cls, mode, closed, padding_idx, dtype):
    layer = cls(50, 6, mode=mode, include_last_offset=closed, padding_idx=padding_idx, rank=3)
    dense, ids = layer.to_dense(), torch.tensor([4, 9, 9, 49, 4, 0, 7], dtype=dtype)
    offsets = torch.tensor([0, 1, 1, 5, 7][: 4 + closed], dtype=dtype)
    weights = torch.rand(7) if mode == "sum" else None
    got, expected = layer(ids, offsets, weights), dense(ids, offsets, weights)
    torch.testing.assert_close(got, expected)
    expected.square().sum().backward()
    torch.testing.assert_close(
        torch.autograd.grad(got.square().sum(), list(layer.parameters())),
        torch.autograd.grad(layer.weight, list(layer.parameters()), dense.weight.grad),
    )
    nested = torch.nested.nested_tensor([ids[:2], ids[2:]], layout=torch.jagged)
    torch.testing.assert_close(layer(nested), dense(nested))


def test_bags_refuse_what_the_dense_layer_refuses():
    layer, ids = tl.TTEmbeddingBag(50, 6, rank=3), torch.tensor([[1, 2]])
    for arguments, cause in [((ids[0],), "without offsets"), ((ids, ids[0]), "with offsets")]:
        with pytest.raises(ValueError, match=cause):
            layer(*arguments)
    with pytest.raises(NotImplementedError, match="mode='sum'"):
        layer(ids, per_sample_weights=torch.ones(1, 2))
    with pytest.raises(ValueError, match="mode must be"):
        tl.TTEmbeddingBag(50, 6, mode="median", rank=3)


@pytest.mark.parametrize("case", PLAIN, ids=str)
def test_the_arguments_are_the_dense_layers_in_their_order(case):
    def positional(cls):
        given = inspect.signature(cls).parameters.values()
        return [(p.name, p.default) for p in given if p.kind is p.POSITIONAL_OR_KEYWORD]

    assert positional(case.cls) == positional(case.dense_cls)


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


@pytest.mark.parametrize("cls", [tl.LowRankEmbedding, tl.LowRankEmbeddingBag])
def test_sparse_gradients_equal_the_dense_ones_and_suit_sparse_adam(cls):
    layer, plain, ids = cls(20, 6, sparse=True, rank=2), cls(20, 6, rank=2), torch.tensor([[4, 7]])
    plain.load_state_dict(layer.state_dict())
    for own in (layer, plain):
        own(ids).square().sum().backward()
    for sparse, dense in zip(layer.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(sparse.grad.to_dense(), dense.grad)
    torch.optim.SparseAdam(list(layer.parameters())).step()
    moved = (layer.in_factor != plain.in_factor).any(1).nonzero().flatten()
    assert moved.tolist() == [4, 7] and layer.to_dense().sparse


@pytest.mark.parametrize("cls", [own for own in EMBEDDING if own is not tl.LowRankEmbedding])
def test_sparse_gradients_are_refused_by_name(cls):
    with pytest.raises(ValueError, match="sparse=True"):
        cls.from_dense(nn.Embedding(20, 6, sparse=True), rank=2)
    with pytest.raises(ValueError, match="_weight"):
        cls(20, 6, _weight=torch.ones(20, 6), rank=2)
    assert not cls(20, 6, _freeze=True, rank=2).weight.requires_grad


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
