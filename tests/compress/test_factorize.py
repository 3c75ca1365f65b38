"""`factorize`: fresh layers by rank or by budget."""

import pytest
import torch
from torch import nn

import tnlayers as tl
from examples.custom_format import BlockLinear
from tests.helpers import ConvNet, factorized, gpt, macs, mlp, params, snapshot

pytestmark = pytest.mark.filterwarnings("ignore:.*times the MACs")


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.bags = nn.Embedding(500, 32), nn.EmbeddingBag(400, 32)
        self.line, self.point = nn.Conv1d(32, 48, 3), nn.Conv1d(48, 48, 1)
        self.cube, self.head = nn.Conv3d(48, 32, 2, padding=1), nn.Linear(32, 200)

    def forward(self, ids):
        x = self.point(self.line(self.words(ids).mT))
        return self.head(self.cube(x[..., None, None]).mean((2, 3, 4)) + self.bags(ids))


def classes(model):
    return [type(layer).__name__ for layer in factorized(model).values()]


def test_each_kind_of_layer_gets_its_default_format_and_the_original_is_untouched(tmp_path):
    model, ids = Mixed(), torch.randint(400, (2, 6))
    before, small = snapshot(model), tl.factorize(model, rank=4)
    assert classes(small) == [
        *("TTEmbedding", "TTEmbeddingBag", "CPConv1d", "LowRankConv1d", "CPConv3d", "TTLinear")
    ]
    assert snapshot(model) == before and {m.rank for m in factorized(small).values()} == {4}
    tl.save(small, tmp_path)
    assert torch.equal(tl.load(tmp_path, model=Mixed())(ids), small(ids))
    torch.testing.assert_close(tl.decompress(small)(ids), small(ids))


def test_a_layer_takes_the_first_of_the_formats_that_exists_for_it():
    small = tl.factorize(Mixed(), ["tr", "tucker"], rank=3, exclude="point")
    assert classes(small) == ["TuckerEmbedding", "TuckerConv1d", "TuckerConv3d", "TRLinear"]
    forced = tl.factorize(Mixed(), overrides={"head": ("cp", 5)})
    assert classes(forced) == ["CPLinear"] and forced.head.rank == 5


@pytest.mark.parametrize("format", [None, "tt", "cp", "tucker", "tr", "lowrank"])
@pytest.mark.parametrize("keep", [0.2, 0.6])
def test_a_budget_is_met_closely(format, keep):
    for model in (mlp((256, 256, 128, 10)), ConvNet(48)):
        assert (
            keep - 0.05
            <= params(tl.factorize(model, format, keep_params=keep)) / params(model)
            <= keep
        )


def test_the_models_own_initialisation_carries_over():
    model = mlp((256, 256, 256, 256)).double()
    nn.init.normal_(model[0].weight, std=0.5), nn.init.constant_(model[0].bias, 3)
    nn.init.zeros_(model[4].weight), model[2].requires_grad_(False)
    small = tl.factorize(model, rank=8)
    assert float(small[0].weight.detach().std()) == pytest.approx(0.5, rel=0.2)
    assert torch.equal(small[0].bias, model[0].bias) and not small[4].weight.any()
    assert small[0].weight.dtype == torch.float64 and not small[2].weight.requires_grad
    small(torch.ones(256, dtype=torch.float64)).sum().backward()
    assert any(core.grad.any() for core in small[4].cores)


def test_ties_and_shared_modules_hold_on_the_meta_device_too():
    with torch.device("meta"):
        model = gpt()
        model.tie_weights()  # transformers 5.0 leaves that out on the meta device.
        small, shared = tl.factorize(model, rank=2), nn.Linear(2**16, 2**16)
    assert small.lm_head.weight is small.transformer.wte.weight and len(factorized(small)) == 9
    twice = tl.factorize(nn.Sequential(shared, shared), rank=4, inplace=True)
    assert twice[0] is twice[1] and twice[0].cores[0].is_meta and params(twice) < 2**17


@pytest.mark.parametrize("format", ["tt", "monarch", "cp", "lowrank"])
@pytest.mark.parametrize("has_example", [False, True])
def test_a_budget_of_macs_holds_on_the_counted_macs(format, has_example):
    for model, x in [
        (mlp((512, 512, 256, 10)), torch.randn(64, 512)),
        (ConvNet(48), torch.randn(4, 3, 16, 16)),
    ]:
        formats, example = [format, "cp"], x if has_example else None
        small = tl.factorize(model, formats, keep_macs=0.5, example_inputs=example)
        assert 0.25 < macs(small, x) / macs(model, x) <= 0.5
    small = tl.factorize(mlp((512, 512, 10)), format, keep_macs=0.6, keep_params=0.1)
    assert params(small) <= 0.1 * params(mlp((512, 512, 10)))


def test_a_warning_names_a_layer_that_does_more_arithmetic_than_the_dense_one(recwarn):
    model, x = mlp((784, 512)), torch.randn(1, 784)
    tl.factorize(model, "monarch", keep_params=0.5)
    assert not recwarn
    with pytest.warns(UserWarning, match="'0' takes") as caught:
        small = tl.factorize(model, "tt", rank=16, example_inputs=x)
    assert f"{macs(small, x) / macs(model, x):.2f} times the MACs" in str(caught[0].message)


def test_shapes_give_the_modes_of_each_size():
    shapes = {784: (4, 7, 4, 7), 512: (4, 8, 4, 4)}
    for size in ({"rank": 4}, {"keep_params": 0.05}):
        layer = tl.factorize(mlp((784, 512, 10)), shapes=shapes, **size)[0]
        assert (layer.in_shape, layer.out_shape) == tuple(shapes.values())
    with pytest.raises(tl.CompressionError, match=r"shapes, for '0'.*holds 4 entries"):
        tl.factorize(mlp((784, 512)), rank=2, shapes={784: (2, 2)})


def test_init_std_survives_the_meta_device():
    with torch.device("meta"):
        small = tl.factorize(mlp((256, 256)), "monarch", rank=2, init_std=0.5)
    small.to_empty(device="cpu")[0].reset_parameters()
    assert float(small[0].weight.detach().std()) == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("format", [None, "tt", "skeleton"])
def test_a_tied_table_and_head_shrink_together_when_the_budget_needs_it(format, tmp_path):
    model, ids, keep = gpt(vocab_size=1000), torch.tensor([[1, 2, 3]]), 0.4
    with pytest.raises(tl.BudgetError, match="tied"):
        tl.factorize(model, format, keep_params=keep, tied=False)
    small = tl.factorize(model, format, keep_params=keep).eval()
    assert params(small) <= keep * params(model) and "lm_head" in factorized(small)
    small(ids, labels=ids).loss.backward()
    torch.optim.SGD(small.parameters(), 0.1).step()
    torch.testing.assert_close(small.lm_head.weight, small.transformer.wte.weight)
    tl.save(small, tmp_path)
    torch.testing.assert_close(tl.load(tmp_path)(ids).logits, small(ids).logits)


def test_a_sparse_table_is_replaced_or_named_in_a_warning():
    model = nn.Sequential(nn.EmbeddingBag(400, 32, sparse=True), nn.Linear(32, 64))
    assert classes(tl.factorize(model, rank=2))[0] == "LowRankEmbeddingBag"
    with pytest.warns(UserWarning, match="'0' stays dense: with sparse=True"):
        assert classes(tl.factorize(model, "tt", rank=2)) == ["TTLinear"]


@pytest.mark.parametrize("class_name", ["MonarchLinear", "Mine"])
def test_a_users_own_format_named_monarch_wins(class_name, own_formats, tmp_path):
    mine = type(class_name, (BlockLinear,), {})
    tl.register_format("monarch", mine)
    small = tl.factorize(mlp(), "monarch", rank=2)
    tl.save(small, tmp_path)
    assert type(small[0]) is type(tl.load(tmp_path, model=mlp())[0]) is mine


def test_a_factorized_network_trains_from_scratch():
    x = torch.randn(256, 64)
    labels, small = x[:, :4].argmax(1), tl.factorize(mlp((64, 256, 4)), keep_params=0.2)
    optimizer = torch.optim.Adam(small.parameters(), 0.01)
    for _ in range(100):
        optimizer.zero_grad()
        nn.functional.cross_entropy(small(x), labels).backward()
        optimizer.step()
    assert float((small(x).argmax(1) == labels).float().mean()) > 0.95


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "either rank= or keep_params="),
        ({"rank": 2, "keep_params": 0.5}, "either rank= or keep_params="),
        ({"rank": 0.5}, "whole number"),
        ({"rank": 1000}, "would not get smaller"),
        ({"keep_params": 0.001}, "lowest reachable"),
        ({"keep_params": 50}, "at most 1"),
        ({"rank": 2, "format": "svd2"}, "unknown format"),
        ({"keep_macs": 0.001}, "lowest reachable"),
        ({"rank": 2, "init_std": -1}, "init_std must be"),
        ({"rank": 2, "shapes": {7777: (7, 1111)}}, "no layer with modes does"),
        ({"rank": 2, "include": "7"}, "matches no module"),
    ],
)
def test_mistakes_are_named_and_change_nothing(options, cause):
    model = mlp()
    before = snapshot(model)
    with pytest.raises(tl.CompressionError, match=cause):
        tl.factorize(model, inplace=True, **options)
    assert snapshot(model) == before


@pytest.mark.parametrize("format", ["tr", "tt", "cp", "tucker"])
def test_compress_model_takes_every_format_by_name(format):
    model, batches = ConvNet().eval(), [torch.randn(16, 3, 8, 8) for _ in range(2)]
    small = tl.compress_model(model, batches, keep_params=0.6, formats=format, progress=False)
    assert {layer.format for layer in tl.report(small).layers} <= {format, "dense"}
    assert 0.55 <= params(small) / params(model) <= 0.6 and tl.report(small).output_error < 0.2


@pytest.mark.parametrize(("cls", "extent"), [(nn.Conv1d, (30,)), (nn.Conv3d, (7, 6, 5))])
def test_compress_model_sees_the_patches_of_any_convolution(cls, extent):
    # The inputs span two of twelve channels, so a fit on the right patches loses next to nothing.
    model = nn.Sequential(cls(12, 40, 2, stride=2, dilation=2, padding=1))
    x = (torch.randn(200, *extent, 2) @ torch.randn(2, 12)).movedim(-1, 1)
    small = tl.compress_model(model, [x], keep_params=0.6, progress=False)
    assert tl.report(small).output_error < 0.02
