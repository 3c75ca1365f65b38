"""Every layer under what researchers do to a network while they train it."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import tnlayers as tl
from tests.helpers import error, params
from tests.nn.cases import ALL, PLAIN
from tnlayers.nn import _embedding_base, _linear, _monarch, _plans
from tnlayers.nn._machinery import _pixels

plain = pytest.mark.parametrize("case", PLAIN, ids=str)
pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore:.*(nested tensors|padding='same'|backward hook|batching rule)"
)


def factors(layer):
    return {name: own for name, own in layer.named_parameters() if name != "bias"}


def in_small_chunks(monkeypatch):
    monkeypatch.setattr(_monarch, "_FEW_ROWS", 2)
    for module in (_embedding_base, _linear, _monarch, _pixels):
        monkeypatch.setattr(module, "rows_at_once", lambda *args: 2)
    monkeypatch.setattr(_plans, "cheapest", lambda plans, *more: plans[0])


NORMS = [
    parametrizations.weight_norm,
    parametrizations.spectral_norm,
    nn.utils.weight_norm,
    lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
]


@plain
def test_from_dense_fits_the_effective_weight_and_can_train_it(case):
    x = case.input(dtype=torch.float64)
    for norm in NORMS:
        dense, other = (norm(case.dense(dtype=torch.float64)).eval() for _ in range(2))
        dense.load_state_dict(other.state_dict())
        with torch.no_grad():
            layer = case.cls.from_dense(dense, rank=10_000)
        torch.testing.assert_close(layer(x), other(x))
        assert all(own.requires_grad for own in layer.parameters())


@pytest.mark.parametrize("norm", [parametrizations.weight_norm, nn.utils.weight_norm])
def test_a_recurrent_layer_is_fitted_with_all_its_effective_matrices(norm):
    dense, x = norm(nn.LSTM(5, 6, 2), "weight_hh_l0"), torch.randn(4, 2, 5)
    layer = tl.LowRankLSTM.from_dense(dense, rank=6)
    torch.testing.assert_close(layer(x), dense(x))
    assert all(own.requires_grad for own in layer.parameters())


def test_a_recurrent_layers_dense_names_act_or_raise():
    layer, x = tl.LowRankLSTM(5, 6, rank=3), torch.randn(4, 2, 5)
    with pytest.raises(RuntimeError, match="would be lost"):
        torch.func.functional_call(layer, {"weight_hh_l0": torch.zeros(24, 6)}, x)
    with pytest.raises(RuntimeError, match="would be lost"):
        layer.weight_hh_l0 = nn.Parameter(torch.randn(24, 6))
    layer.bias_hh_l0 = nn.Parameter(torch.ones(24))
    assert layer.to_dense().bias_hh_l0.eq(1).all()


@plain
def test_the_weight_can_be_frozen_and_unfrozen(case):
    layer = case.layer()
    with torch.no_grad():
        layer.weight.requires_grad = False
    assert all(own.requires_grad == (name == "bias") for name, own in layer.named_parameters())
    layer.weight.requires_grad_()
    assert all(own.requires_grad for own in layer.parameters())


@plain
def test_a_pruned_factor_trains_and_shows_in_the_dense_layer(case):
    layer, x = case.layer(), case.input()
    for path, _, name in (name.rpartition(".") for name in factors(layer)):
        prune.l1_unstructured(layer.get_submodule(path), name, 0.3)
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(2):
        layer(x).square().mean().backward()
        optimizer.step()
    dense = layer.to_dense()
    torch.testing.assert_close(dense(x), layer(x))
    assert dense.weight.requires_grad


@plain
def test_a_frozen_factor_alone_stays_frozen_at_another_rank(case):
    for frozen in (0, -1):
        layer = case.layer()
        list(factors(layer).values())[frozen].requires_grad_(False)
        before = {name: own.requires_grad for name, own in layer.named_parameters()}
        for change in (lambda own: own.truncate(2), lambda own: own.grow(4)):
            assert {n: p.requires_grad for n, p in change(layer).named_parameters()} == before


@pytest.mark.parametrize("case", ALL, ids=str)
def test_growing_keeps_the_function_and_gives_the_layer_of_that_rank(case):
    layer, x = case.layer(2, dtype=torch.float64).eval(), case.input(dtype=torch.float64)
    before, fresh = layer(x), case.layer(4, dtype=torch.float64)
    assert layer.grow(4) is layer and not any(own.training for own in layer.modules())
    fresh.load_state_dict(layer.state_dict())
    torch.testing.assert_close(fresh(x), before)
    assert params(layer.grow(1)) == params(fresh) and layer.rank == fresh.rank


@pytest.mark.parametrize("case", [own for own in PLAIN if own.has_core_form], ids=str)
def test_a_grown_layer_learns_what_its_old_rank_could_not(case):
    goal = case.layer(3).weight.detach()
    dense = case.dense()
    dense.weight.data.copy_(goal)
    layer = case.cls.from_dense(dense, rank=1)
    before = error(layer.weight, goal)
    optimizer = torch.optim.Adam(layer.grow(3).parameters(), 0.02)
    for _ in range(100):
        optimizer.zero_grad()
        (layer.weight - goal).square().sum().backward()
        optimizer.step()
    assert error(layer.weight, goal) < 0.8 * before


def test_gradients_of_many_chunks_are_summed_in_single_precision(monkeypatch):
    in_small_chunks(monkeypatch)
    layer, x = tl.CPLinear(16, 16, rank=2).bfloat16(), torch.rand(1500, 16).bfloat16()
    exact = copy.deepcopy(layer).double()
    layer(x).sum().backward(), exact(x.double()).sum().backward()
    for ours, truth in zip(layer.parameters(), exact.parameters(), strict=True):
        assert error(ours.grad.double(), truth.grad) < 0.01


@pytest.mark.parametrize("layout", [torch.jagged, torch.strided])
@pytest.mark.parametrize(
    "case", [own for own in PLAIN if own.dense_cls in (nn.Linear, nn.Embedding)], ids=str
)
def test_a_nested_tensor_gives_what_its_parts_give(case, layout):
    layer, parts = case.layer(), [case.input(3)[:, 0], case.input(5)[:, 0]]
    x = torch.nested.nested_tensor(parts, layout=layout)
    y, weights = layer(x), list(layer.parameters())
    assert layout is torch.strided or y.shape[1] == x.shape[1]
    results = y.unbind(), [layer(part) for part in parts]
    torch.testing.assert_close(*results)
    gradients = (torch.autograd.grad(torch.cat(own).sin().sum(), weights) for own in results)
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("case", [own for own in PLAIN if own.dense_cls is nn.Linear], ids=str)
@torch.no_grad()
def test_a_layer_can_be_put_into_a_later_block_of_torchs_encoder(case):
    ours = nn.TransformerEncoder(nn.TransformerEncoderLayer(24, 2, 36, batch_first=True), 2).eval()
    ours.layers[1].linear1 = case.layer().eval()
    dense, x = copy.deepcopy(ours), torch.randn(2, 5, 24)
    dense.layers[1].linear1 = ours.layers[1].linear1.to_dense()
    mask = {"src_key_padding_mask": torch.arange(5) >= torch.tensor([[3], [5]])}
    torch.testing.assert_close(ours(x, **mask), dense(x, **mask))


@pytest.mark.parametrize("case", [own for own in PLAIN if not own.takes_ids], ids=str)
def test_a_vectorized_jacobian_and_a_map_over_the_bias(case, monkeypatch):
    in_small_chunks(monkeypatch)
    layer, x = case.layer(), case.input(11)
    jacobians = [
        torch.autograd.functional.jacobian(lambda x, m=m: m(x).flatten()[::97], x, vectorize=True)
        for m in (layer, layer.to_dense())
    ]
    torch.testing.assert_close(*jacobians)

    def with_bias(bias):
        return torch.func.functional_call(layer, {"bias": bias}, x)

    with torch.no_grad():
        biases = torch.randn(2, *layer.bias.shape)
        torch.testing.assert_close(torch.vmap(with_bias)(biases)[1], with_bias(biases[1]))


@pytest.mark.parametrize(
    "case", [*PLAIN, *(own for own in ALL if own.options.keys() & {"bias", "padding_idx"})], ids=str
)
def test_opacus_gets_the_true_gradient_of_each_sample(case):
    opacus = pytest.importorskip("opacus")
    layer, x = case.layer(), case.input(3)
    truth = torch.autograd.grad(layer(x[1:2]).sin().sum(), list(layer.parameters()))
    opacus.GradSampleModule(nn.Sequential(layer), loss_reduction="sum")(x).sin().sum().backward()
    found = [own.grad_sample[1] for own in layer.parameters()]
    torch.testing.assert_close(found, list(truth), atol=1e-4, rtol=1e-4)


def test_riemannian_steps_keep_the_gauge_so_that_cores_can_be_averaged():
    layer, goal = tl.TTLinear(256, 256, rank=4), torch.randn(256, 256)
    optimizer, average = tl.RiemannianSGD(layer, 1e-4), torch.optim.swa_utils.AveragedModel(layer)
    weights = []
    for _ in range(20):
        average.update_parameters(layer), weights.append(layer.weight.detach())
        optimizer.zero_grad()
        (layer.weight - goal).square().sum().backward()
        optimizer.step()
    mean = torch.stack(weights).mean(0)
    assert error(average.module.weight, mean) < 0.1 * error(weights[0], mean)
    optimizer = tl.RiemannianSGD(layer.grow(6, noise=0.01), 1e-4)
    (layer.weight - goal).square().sum().backward()
    optimizer.step()
    assert error(layer.weight, goal) < error(weights[-1], goal)


@plain
def test_parameter_groups_move_the_weight_as_far_as_the_dense_rate_would(case):
    layer = case.cls(64, 96, *case.args[2:], rank=6, init_std=0.02, dtype=torch.float64)
    before = layer.weight.detach()
    groups = tl.parameter_groups(layer, 1e-5, weight_decay=0.0)
    assert sum(len(group["params"]) for group in groups) == len(list(layer.parameters()))
    layer.weight.backward(torch.randn_like(before))
    torch.optim.AdamW(groups).step()
    step = float((layer.weight.detach() - before).square().mean().sqrt())
    assert 0.5e-5 < step < 2e-5


def test_parameter_groups_carry_over_the_decay_and_the_rate_of_sgd():
    layer = tl.TTLinear(512, 512, rank=8, init_std=0.02, dtype=torch.float64)
    before = layer.weight.detach()
    (0 * layer.weight).sum().backward()
    torch.optim.AdamW(tl.parameter_groups(layer, 1e-3, weight_decay=0.1)).step()
    torch.testing.assert_close(layer.weight, before * (1 - 1e-4), rtol=1e-6, atol=0)
    # A gradient that the format can follow wholly, such as the weight itself, moves it as if dense.
    layer = tl.LowRankLinear(512, 512, rank=8, init_std=0.02)
    before = layer.weight.detach()
    layer.weight.backward(before)
    torch.optim.SGD(tl.parameter_groups(layer, 1e-2, adaptive=False)).step()
    assert error(layer.weight, before) == pytest.approx(1e-2, rel=0.1)
    with pytest.raises(TypeError, match="not its parameters"):
        tl.parameter_groups(layer.parameters(), 1e-3)


@pytest.mark.parametrize("size", [(768, 96), (24, 36), (131, 67), (17, 131), (1, 5), (100, 100)])
def test_a_monarch_layer_has_full_rank_and_as_many_macs_as_weights(size):
    layer = tl.MonarchLinear(*size, bias=False, rank=1, dtype=torch.float64)
    assert torch.linalg.matrix_rank(layer.weight.detach()) == min(size)
    assert layer.macs((7, size[0])) == 7 * params(layer)


@pytest.mark.parametrize("rows", [1, 30, 700])
@pytest.mark.parametrize(
    "make", [lambda: tl.MonarchLinear(761, 1500, rank=6), lambda: tl.TTLinear(768, 3072, rank=16)]
)
def test_each_way_through_a_large_linear_layer_gives_the_dense_result(make, rows):
    layer = make()
    x = torch.randn(rows, layer.in_features, requires_grad=True)
    expected = layer.to_dense()(x)
    with torch.no_grad():
        torch.testing.assert_close(layer(x), expected, atol=1e-4, rtol=1e-4)
    gradients = (torch.autograd.grad(y.sin().sum(), x) for y in (layer(x), expected))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("spread", [40, 5000], ids=["repeated", "distinct"])
@pytest.mark.parametrize("options", [{}, {"padding_idx": 3, "scale_grad_by_freq": True}], ids=str)
@pytest.mark.parametrize(
    "cls", [tl.TTEmbedding, tl.TuckerEmbedding, tl.CPEmbedding, tl.TTEmbeddingBag]
)
def test_many_ids_give_the_values_and_gradients_of_a_few_at_a_time(
    cls, options, spread, monkeypatch
):
    layer = cls(5000, 30, **options, rank=4, in_shape=(7, 8, 9, 10), out_shape=(2, 2, 2, 4))
    offsets = [torch.arange(0, 3000, 7)] * (cls is tl.TTEmbeddingBag)
    ids = torch.randint(spread, (3000,))

    def results():
        with torch.no_grad():
            inferred = layer(ids, *offsets)
        y = layer(ids, *offsets)
        return inferred, y, torch.autograd.grad(y.sin().mean(), list(layer.parameters()))

    with pytest.raises(IndexError):
        layer(ids + 4990, *offsets)
    found = results()
    monkeypatch.setattr(_embedding_base, "_MANY_IDS", 10**9)
    torch.testing.assert_close(found, results(), atol=1e-4, rtol=1e-3)
