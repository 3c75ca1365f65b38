"""What every layer must do, checked against the `torch.nn` layer that it replaces."""

import copy
import itertools
import math
import pickle

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.helpers import error, macs, pairwise, params
from tests.nn.cases import ALL, PLAIN
from tnlayers.nn import _embedding_base, _linear, _monarch, _plans
from tnlayers.nn._machinery import _pixels

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same' with even kernel")
every = pytest.mark.parametrize("case", ALL, ids=str)
plain = pytest.mark.parametrize("case", PLAIN, ids=str)


def twin(case, layer):
    """A dense layer made from the case's own arguments, with the weights of `layer`."""
    dense = case.dense(dtype=layer.weight.dtype)
    dense.load_state_dict({name: getattr(layer, name) for name in dense.state_dict()})
    return dense


@every
def test_forward_equals_the_dense_layer(case):
    layer, x = case.layer(), case.input()
    dense = twin(case, layer)
    one = x[:1] if case.dense_cls is nn.EmbeddingBag else x[0]
    for shaped in (x, one, x[:0], x.transpose(0, -1).contiguous().transpose(0, -1)):
        torch.testing.assert_close(layer(shaped), dense(shaped))
    assert layer(input=x).is_contiguous()
    assert repr(layer.to_dense()) == repr(dense)
    torch.testing.assert_close(layer.to_dense()(x), dense(x))


@every
def test_gradients_equal_those_through_the_dense_layer(case):
    layer, x = case.layer(dtype=torch.float64), case.input(dtype=torch.float64)
    dense, pull = twin(case, layer), torch.randn_like(layer(x))
    dense(x).backward(pull)
    factors = [p for name, p in layer.named_parameters() if name != "bias"]
    expected = torch.autograd.grad(layer.weight, factors, dense.weight.grad)
    torch.testing.assert_close(torch.autograd.grad(layer(x), factors, pull), expected)


@plain
def test_gradcheck(case):
    layer, x = case.layer(rank=2, dtype=torch.float64), case.input(dtype=torch.float64)
    names, values = zip(*layer.named_parameters(), strict=True)

    def call(x, *values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), x)

    inputs = (x.requires_grad_(not case.takes_ids), *values)
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


@every
def test_a_batch_taken_in_chunks_gives_the_same_values_and_gradients(case, monkeypatch):
    layer, x = case.layer(dtype=torch.float64), case.input(11, torch.float64)
    inputs = [*layer.parameters(), *([] if case.takes_ids else [x.requires_grad_()])]

    def derivatives():
        y = layer(x)
        first = torch.autograd.grad(y.sin().sum(), inputs, create_graph=True)
        second = torch.autograd.grad(sum(g.square().sum() for g in first), inputs)
        return y, first, second, torch.autograd.grad(layer(x).sin().sum(), inputs)

    whole = derivatives()
    monkeypatch.setattr(_monarch, "_FEW_ROWS", 2)
    for module in (_embedding_base, _linear, _monarch, _pixels):
        monkeypatch.setattr(module, "rows_at_once", lambda *args: 2)
    monkeypatch.setattr(_plans, "cheapest", lambda plans, *more: plans[0])
    monkeypatch.setattr(_pixels, "_LARGE", 0)
    for pixels in (0, 10**6):
        monkeypatch.setattr(_pixels, "_MANY_PIXELS", pixels)
        torch.testing.assert_close(derivatives(), whole)
    layer, x = layer.float(), x if case.takes_ids else x.float()
    with torch.autocast("cpu", torch.bfloat16):
        y = layer(x)
    assert error(torch.autograd.grad(y.sin().sum(), inputs[0])[0], whole[1][0]) < 0.2


@every
def test_from_dense_at_full_rank_is_exact(case):
    dense, x = case.dense(dtype=torch.float64), case.input(dtype=torch.float64)
    if case.takes_ids:
        nn.init.normal_(dense.weight)  # A trained padding row need not be zero.
    layer = case.cls.from_dense(dense, rank=10_000)
    torch.testing.assert_close(layer.weight, dense.weight)
    torch.testing.assert_close(layer(x), dense(x))


@plain
def test_from_dense_recovers_a_weight_of_its_own_format(case):
    original = case.layer(rank=2, dtype=torch.float64)
    layer = case.cls.from_dense(original.to_dense(), eps=1e-3)
    assert error(layer.weight, original.weight) <= 1e-3
    assert params(layer) <= params(original)


@pytest.mark.parametrize(
    ("case", "eps"),
    pairwise(list(itertools.product(PLAIN, [0.2, 0.7])), lambda own: (*own[0].choices, own[1])),
    ids=str,
)
def test_from_dense_meets_eps_with_or_without_a_rank(case, eps):
    dense = case.dense()
    layer = case.cls.from_dense(dense, eps=eps)
    assert error(layer.weight, dense.weight) <= eps
    assert params(case.cls.from_dense(dense, rank=1000, eps=eps)) == params(layer)
    with pytest.warns(UserWarning, match="above eps"):
        assert params(case.cls.from_dense(dense, rank=1, eps=eps)) == params(case.layer(rank=1))


@plain
def test_from_dense_meets_keep_params(case):
    dense = case.dense()
    assert 0.3 < params(case.cls.from_dense(dense, keep_params=0.5)) / params(dense) <= 0.5
    with pytest.raises(ValueError, match="at rank 1"):
        case.cls.from_dense(dense, keep_params=0.001)


@plain
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_from_dense_keeps_dtype_mode_and_requires_grad(case, dtype):
    dense = case.dense(dtype=dtype).eval()
    dense.weight.requires_grad_(False)
    state = torch.get_rng_state()
    layer = case.cls.from_dense(dense, rank=3)
    assert torch.equal(state, torch.get_rng_state())
    for module in (layer, layer.to_dense()):
        assert not any(m.training for m in module.modules())
        assert all(
            p.dtype == dtype and p.requires_grad == (n == "bias")
            for n, p in module.named_parameters()
        )
    assert layer(case.input(dtype=dtype)).dtype == dtype


@plain
def test_a_zero_weight_is_fitted(case):
    dense = case.dense()
    nn.init.zeros_(dense.weight)
    assert float(case.cls.from_dense(dense, rank=2).weight.detach().abs().max()) < 1e-12


@plain
def test_from_dense_refuses_bad_input(case):
    dense = case.dense()
    with pytest.raises(ValueError, match="rank=, eps= or keep_params="):
        case.cls.from_dense(dense)
    with pytest.raises(TypeError, match="whole number"):
        case.cls.from_dense(dense, rank=0.5)
    subclass = type("Scaled", (case.dense_cls,), {"forward": lambda self, x: x})
    for wrong in (nn.ReLU(), subclass(*case.args)):
        with pytest.raises(TypeError, match="usual forward"):
            case.cls.from_dense(wrong, rank=2)
    dense.weight.data[0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        case.cls.from_dense(dense, rank=2)


@pytest.mark.parametrize("case", [case for case in ALL if case.has_core_form], ids=str)
def test_factorized_holds_the_weight_and_shares_the_parameters(case):
    layer = case.layer()
    core = layer.factorized()
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.mul_(2)
    if case.cls.__name__.startswith(("Skeleton", "Monarch")):  # These put a factor together anew.
        core = layer.factorized()
    dense, weight = core.torch(), layer.weight
    name = case.cls.__name__
    if name.startswith("TTConv"):
        dense = dense.movedim(-1, int(layer.groups > 1))
    elif name == "TuckerEmbedding":
        modes, pairs = len(layer.in_shape), zip(layer.in_shape, layer.out_shape, strict=True)
        dense = dense.reshape([n for pair in pairs for n in pair])
        dense = dense.permute(*range(0, 2 * modes, 2), *range(1, 2 * modes, 2))
    elif name == "MonarchLinear":
        dense = dense.unflatten(0, (layer.out_shape[0], -1)).transpose(1, 2)
    elif name in ("TTLinear", "CPLinear"):
        dense = dense.T
    if hasattr(layer, "in_shape"):
        dense = dense.reshape(math.prod(layer.in_shape if case.takes_ids else layer.out_shape), -1)
        dense = dense[: weight.shape[0], : weight.shape[1]]
    rows = [k for k in range(len(weight)) if k != getattr(layer, "padding_idx", None)]
    torch.testing.assert_close(dense.reshape(weight.shape)[rows], weight[rows])
    assert dense.requires_grad


@plain
def test_fresh_layers_have_the_dense_variance(case):
    args = (64, 96, *case.args[2:])
    variances = [float(case.cls(*args, rank=6).weight.detach().var()) for _ in range(20)]
    assert sum(variances) / 20 == pytest.approx(
        float(case.dense_cls(*args).weight.detach().var()), rel=0.15
    )


@every
def test_the_stated_macs_are_those_counted(case):
    layer, x = case.layer(), case.input()
    assert layer.macs(x.shape) == macs(layer, x)


@plain
def test_copies_pickles_and_casts_keep_the_layer(case):
    layer, x = case.layer(), case.input()
    fresh = case.layer()
    fresh.load_state_dict(layer.state_dict())
    layout = torch.channels_last if case.cls.__name__.endswith("2d") else torch.channels_last_3d
    converted = copy.deepcopy(layer).to(memory_format=layout)
    for other in (pickle.loads(pickle.dumps(layer)), fresh, converted, nn.DataParallel(layer)):
        torch.testing.assert_close(other(x).cpu(), layer(x))
    assert layer.double().weight.dtype == torch.float64


@every
def test_autocast_gives_the_dense_dtype(case):
    layer, x = case.layer(), case.input()
    dense = twin(case, layer)
    with torch.autocast("cpu", torch.bfloat16):
        got, expected = layer(x), dense(x)
    assert got.dtype == expected.dtype
    assert error(got.float(), expected.float()) < 0.03


@every
def test_everything_stays_on_the_device(case, device):
    dense, x = case.dense(device=device), case.input().to(device)
    with torch.device("meta"):
        layer = case.cls.from_dense(dense, rank=2)
        results = [layer(x), layer.to_dense()(x), case.layer(device=device)(x)]
        if case.has_core_form:
            results.append(layer.factorized().torch())
    assert {result.device for result in results} == {device}


@every
def test_truncate_is_as_good_as_a_fit_of_the_dense_weight(case):
    layer = case.layer(rank=4, dtype=torch.float64).eval()
    before, x = layer.weight.detach(), case.input(dtype=torch.float64)
    fit = case.cls.from_dense(layer.to_dense(), rank=2)
    assert layer.truncate(rank=2) is layer and not any(m.training for m in layer.modules())
    assert error(layer.weight, before) <= 1.15 * error(fit.weight, before) + 0.02
    fresh = case.cls(*case.args, **case.options, rank=layer.rank, dtype=torch.float64)
    fresh.load_state_dict(layer.state_dict())
    assert params(layer) == params(fit) and all(p.requires_grad for p in layer.parameters())
    torch.testing.assert_close(layer(x), twin(case, fresh)(x))


@plain
def test_truncate_meets_eps_and_never_raises_a_rank(case):
    layer = case.layer(rank=5)
    before, size = layer.weight.detach(), params(layer)
    assert torch.equal(layer.truncate(rank=50).weight, before) and params(layer) == size
    layer.truncate(eps=0.7)
    assert error(layer.weight, before) <= 0.7 and params(layer) < size
    with pytest.warns(UserWarning, match="above eps"):
        assert params(case.layer(rank=5).truncate(rank=1, eps=0.01)) == params(case.layer(rank=1))
    for wrong in ({}, {"rank": 0}, {"eps": -1}):
        with pytest.raises(ValueError, match=r"rank|eps"):
            layer.truncate(**wrong)


@plain
def test_a_fresh_layer_learns_a_map_of_its_own_format(case):
    teacher, student, x = case.layer(rank=1), case.layer(rank=4), case.input(16)
    goal, optimizer = teacher(x).detach(), torch.optim.Adam(student.parameters(), 0.03)
    for _ in range(120):
        optimizer.zero_grad()
        (student(x) - goal).square().mean().backward()
        optimizer.step()
    assert error(student(x), goal) < 0.25


@plain
def test_a_wrong_input_is_an_error(case):
    x = case.input()
    wrong = [x + case.args[0], x - case.args[0]] if case.takes_ids else [x[:, :2, :2]]
    for bad in wrong:
        with pytest.raises((RuntimeError, IndexError)):
            case.layer()(bad)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("cls", [tl.LowRankLinear, tl.SkeletonLinear, tl.TTLinear, tl.CPLinear])
def test_a_linear_layer_passes_the_check_of_jit_trace(cls):
    layer, x = cls(24, 36, rank=4), torch.randn(5, 24)
    torch.testing.assert_close(torch.jit.trace(layer, x)(2 * x), layer(2 * x))
