"""What both recurrent layers must do, checked against torch's."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence

import tnlayers as tl
from tests.helpers import error, macs, params

DEEP = {"num_layers": 2, "bidirectional": True, "batch_first": True}
CASES = [
    *((cls, own) for cls in (tl.LowRankLSTM, tl.LowRankGRU) for own in ({}, DEEP, {"bias": False})),
    (tl.LowRankLSTM, DEEP | {"proj_size": 5}),
]
every = pytest.mark.parametrize(("cls", "options"), CASES)
pytestmark = pytest.mark.filterwarnings("ignore:LSTM with projections")


def twin(layer, options):
    dense = layer.dense_type(10, 12, **options, dtype=next(layer.parameters()).dtype)
    dense.load_state_dict({name: getattr(layer, name) for name in dense.state_dict()})
    return dense


@every
def test_forward_equals_the_dense_layer(cls, options):
    layer, x = cls(10, 12, **options, rank=3), torch.randn(4, 4, 10)
    dense = twin(layer, options)
    packed = pack_padded_sequence(x, [2, 4, 1, 3], layer.batch_first, enforce_sorted=False)
    for given in (x, x[0], packed):
        state = dense(given)[1]
        for arguments in ((given,), (given, state)):
            torch.testing.assert_close(layer(*arguments), dense(*arguments))
    assert repr(layer.to_dense()) == repr(dense) and isinstance(layer, layer.dense_type)
    assert layer.macs(x.shape) == macs(layer, x)
    with pytest.raises(RuntimeError, match="hidden state must have"):
        layer(x[:3, :3], dense(x)[1])


@every
def test_gradients_equal_those_through_the_dense_layer(cls, options):
    layer, x = cls(10, 12, **options, rank=3).double(), torch.randn(3, 4, 10).double()
    dense = twin(layer, options)
    dense(x)[0].sin().sum().backward()
    weights = [getattr(layer, name) for name, _ in dense.named_parameters()]
    expected = torch.autograd.grad(
        weights, list(layer.parameters()), [p.grad for p in dense.parameters()]
    )
    got = torch.autograd.grad(layer(x)[0].sin().sum(), list(layer.parameters()))
    torch.testing.assert_close(got, expected)


@every
def test_from_dense_and_truncate_meet_their_bounds(cls, options):
    dense, x = cls.dense_type(10, 12, **options).eval(), torch.randn(3, 4, 10)
    layer = cls.from_dense(dense, rank=99)
    torch.testing.assert_close(layer(x), dense(x))
    assert not layer.training and set(layer.parameters()).isdisjoint(dense.parameters())
    assert params(cls.from_dense(dense, keep_params=0.7)) <= 0.7 * params(dense)
    assert 0 < error(layer.truncate(eps=0.5).weight_hh_l0, dense.weight_hh_l0) <= 0.5
    torch.testing.assert_close(layer.factorized()["weight_ih_l0"].torch(), layer.weight_ih_l0)
    assert layer.truncate(2).rank == 2
    with pytest.raises(TypeError, match="usual forward"):
        cls.from_dense(nn.RNN(10, 12), rank=2)


@every
def test_copies_exports_and_the_meta_device(cls, options):
    layer, x = cls(10, 12, **options, rank=3), torch.randn(3, 4, 10)
    fresh = cls(10, 12, **options, rank=3, device="meta").to_empty(device="cpu")
    fresh.load_state_dict(layer.state_dict())
    exported = torch.export.export(layer, (x,)).module()
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), fresh, exported):
        torch.testing.assert_close(other(x), layer(x))


@pytest.mark.parametrize("cls", [tl.LowRankLSTM, tl.LowRankGRU])
def test_fresh_layers_have_the_dense_variance(cls):
    ours, dense = cls(64, 96, rank=16), cls.dense_type(64, 96)
    for name, parameter in dense.named_parameters():
        assert float(getattr(ours, name).detach().var()) == pytest.approx(
            float(parameter.detach().var()), rel=0.2
        )


def test_all_weights_are_the_dense_layers():
    layer = tl.LowRankLSTM(6, 8, 2, bidirectional=True, proj_size=4, rank=2)
    torch.testing.assert_close(layer.all_weights, layer.to_dense().all_weights)
