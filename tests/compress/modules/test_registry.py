"""Formats from outside the package."""

import pytest
import torch
from torch import nn

import tnlayers as tl
from examples import custom_format
from examples.custom_format import BlockLinear
from tests.helpers import compress, error, macs
from tnlayers.compress._modules import _registry

pytestmark = pytest.mark.usefixtures("own_formats")


class Product:
    """The least that a format defines: here, two factors for a weight of any kind."""

    def dense_shape(self):
        if isinstance(self, tl.FactorizedEmbedding):
            return self.num_embeddings, self.embedding_dim
        if isinstance(self, tl.FactorizedConv):
            return self.out_channels, self.in_channels // self.groups, *self.kernel_size
        return self.out_features, self.in_features

    def max_rank(self):
        return self.dense_shape()[0]

    def factor_shapes(self):
        first, *rest = self.dense_shape()
        return {"a": (first, self.rank), "b": (self.rank, torch.Size(rest).numel())}

    def rebuild(self, factors):
        return (factors[0] @ factors[1]).view(self.dense_shape())


class ProductLinear(Product, tl.FactorizedLinear):
    pass


class ProductConv(Product, tl.FactorizedConv):
    dense_type = nn.Conv1d


class ProductTable(Product, tl.FactorizedEmbedding):
    pass


def test_the_example_is_chosen_where_it_fits_and_comes_back_from_its_folder():
    model, loaded = custom_format.main()
    x = torch.randn(100, 64)
    assert [type(layer) for layer in loaded] == [BlockLinear, nn.ReLU, BlockLinear]
    assert {row.format for row in tl.report(loaded).layers} == {"blocks"}
    assert error(loaded(x), model(x)) < 1e-3
    assert tl.report(loaded).macs.after == macs(loaded, x[:1])
    torch.testing.assert_close(tl.decompress(loaded)(x), loaded(x))


@pytest.mark.parametrize(
    ("cls", "arguments", "options", "example"),
    [
        (ProductLinear, (24, 20), {}, lambda: torch.randn(200, 24)),
        (
            ProductConv,
            (8, 20, 3),
            {"stride": 2, "padding": 1, "padding_mode": "reflect"},
            lambda: torch.randn(50, 8, 9),
        ),
        (ProductTable, (30, 20), {"padding_idx": 1}, lambda: torch.randint(30, (50, 9))),
    ],
)
def test_three_methods_make_a_format(cls, arguments, options, example, tmp_path):
    tl.register_format("product", cls)
    model, x = nn.Sequential(cls(*arguments, **options, rank=2).to_dense()), example()
    small = compress(model, x, keep_params=0.4, formats="product")
    assert type(small[0]) is cls and error(small(x), model(x)) < 0.01
    assert small[0].macs(x.shape) == macs(small, x)
    tl.save(small, tmp_path)
    assert torch.equal(tl.load(tmp_path)(x), small(x))
    assert type(tl.factorize(model, "product", rank=3)[0]) is cls


def test_a_folder_of_an_unregistered_format_says_to_register_it(tmp_path):
    tl.register_format("blocks", BlockLinear)
    tl.save(nn.Sequential(BlockLinear(8, 8, rank=1)), tmp_path)
    _registry.FORMATS.pop()
    with pytest.raises(tl.CompressionError, match=r"'BlockLinear'.*register_format"):
        tl.load(tmp_path)


@pytest.mark.parametrize(
    ("name", "cls", "message"),
    [
        ("own", nn.Linear, "subclass of FactorizedLinear"),
        ("own", tl.FactorizedLinear, "must define max_rank"),
        ("own", tl.FactorizedConv, "must set dense_type"),
        ("own", tl.TTLinear, "registered already, as 'tt'"),
        ("low-rank", ProductLinear, "has a meaning"),
        ("dense", ProductLinear, "has a meaning"),
        ("a,b", ProductLinear, "one word"),
        ("blocks", ProductLinear, "BlockLinear is registered already"),
    ],
)
def test_a_bad_registration_is_refused(name, cls, message):
    for _ in range(2):  # Registering the same thing again is no mistake.
        tl.register_format("blocks", BlockLinear)
    before = list(_registry.FORMATS)
    with pytest.raises(tl.CompressionError, match=message):
        tl.register_format(name, cls)
    assert before == _registry.FORMATS
