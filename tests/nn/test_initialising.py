"""Every layer gets the variance that is asked, in each of the usual ways to initialise a model."""

import copy
import functools
import gc
import pickle
import weakref

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.helpers import factorized, gpt
from tests.nn.cases import PLAIN
from tnlayers.nn._machinery._initialisers import is_initialiser

plain = pytest.mark.parametrize("case", PLAIN, ids=str)
DENSE = nn.Linear, nn.modules.conv._ConvNd, nn.Embedding, nn.EmbeddingBag


def wide(case, **more):
    return case.cls(64, 96, *case.args[2:], rank=6, **more)


def deviation(initialise, layer, draws=8):
    """Over several draws, since the product of a few small factors varies."""

    def variance():
        initialise(layer)
        return float(layer.weight.detach().square().mean())

    return (sum(variance() for _ in range(draws)) / draws) ** 0.5


def usual(case):
    return float(case.dense_cls(64, 96, *case.args[2:]).weight.detach().std())


def reset(module):
    getattr(module, "reset_parameters", lambda: None)()


def materialize(layer):
    """As FSDP does it: from the top, each module that holds tensors, one at a time."""
    for module in layer.to("meta").modules():
        if [*module.parameters(recurse=False), *module.buffers(recurse=False)]:
            module.to_empty(device="cpu", recurse=False).reset_parameters()


def small_normal(module):
    if isinstance(module, DENSE):
        nn.init.normal_(module.weight, std=0.02)
    if type(module) is nn.Linear:
        module.bias.data.zero_()


RESETS = [lambda layer: layer.apply(reset), lambda own: [*map(reset, own.modules())], materialize]


@plain
def test_resetting_every_module_gives_the_dense_variance_or_init_std(case):
    for initialise in RESETS:
        assert deviation(initialise, wide(case)) == pytest.approx(usual(case), rel=0.15)
        copied = pickle.loads(pickle.dumps(copy.deepcopy(wide(case, init_std=0.3))))
        assert deviation(initialise, copied) == pytest.approx(0.3, rel=0.15)


@plain
def test_a_function_that_initialises_dense_layers_reaches_the_product(case):
    layer = wide(case).to_empty(device="cpu")
    before = list(layer.parameters())
    found = deviation(lambda own: nn.Sequential(own).apply(small_normal), layer)
    assert found == pytest.approx(0.02, rel=0.15)
    assert all(a is b for a, b in zip(before, layer.parameters(), strict=True))
    assert case.dense_cls is not nn.Linear or not layer.bias.any()


@plain
def test_a_draw_into_the_weight_reaches_the_factors(case):
    shape = wide(case).weight.shape
    for draw in (
        lambda weight: nn.init.xavier_uniform_(weight),
        lambda weight: nn.init.kaiming_uniform_(weight),
        lambda weight: weight.data.normal_(0, 0.02),
        lambda weight: nn.init.trunc_normal_(weight, std=0.5, a=-0.5, b=0.5),
        lambda weight: weight.data.uniform_(-1, 1).erfinv_().mul_(0.1).clamp_(-2, 2),
    ):
        found = deviation(lambda layer, draw=draw: draw(layer.weight), wide(case), 6)
        assert found == pytest.approx(float(draw(torch.empty(shape)).std()), rel=0.2)


@plain
def test_a_layer_that_starts_at_zero_still_learns(case):
    layers = [case.layer(), case.layer(init_std=0)]
    nn.init.zeros_(layers[0].weight)
    for layer in layers:
        assert not layer.weight.any()
        layer.weight.backward(torch.randn(layer.weight.shape))
        assert any(own.grad.any() for own in layer.parameters() if own.grad is not None)


def test_an_initialisation_that_no_draw_gives_is_never_lost_in_silence():
    layer = tl.TTLinear(24, 24, rank=3)
    before = layer.weight.detach()
    for fill in (nn.init.ones_, nn.init.eye_, nn.init.uniform_):
        with pytest.raises(RuntimeError, match="would be lost"):
            fill(layer.weight)
        with pytest.warns(UserWarning, match="cannot take this initialisation"):
            layer.apply(lambda m, fill=fill: type(m) is nn.Linear and fill(m.weight))
    assert torch.equal(layer.weight, before)
    with pytest.raises(ValueError, match="init_std must be"):
        tl.TTLinear(8, 8, rank=2, init_std=-1)


def test_the_row_of_the_padding_can_be_zeroed_after_a_draw():
    layer = tl.TTEmbedding(100, 16, padding_idx=3, rank=4)
    layer.weight.data.normal_(0, 0.1)
    before = layer.weight.detach()
    layer.weight.data[3].zero_()
    assert before[3].any() and not layer.weight[3].any()
    torch.testing.assert_close(layer.weight[4:], before[4:])


def test_a_table_too_large_to_build_is_initialised_too(monkeypatch):
    monkeypatch.setattr("tnlayers.nn._embedding_base._MOST_SHOWN", 2**16)
    layer = tl.TTEmbedding(10**10, 64, rank=8).apply(small_normal)
    rows = layer(torch.randint(10**10, (400,))).detach()
    assert float(rows.std()) == pytest.approx(0.02, rel=0.2)


def test_any_other_function_sees_only_the_modules_that_are_there():
    model, seen = nn.Sequential(tl.LowRankLinear(8, 8, rank=2), tl.TTLinear(8, 8, rank=2)), []
    model.apply(lambda module: seen.append(module))
    assert len(seen) == len(list(model.modules()))

    class Network:
        def prepare(self, module):
            self.fill(module)

        def fill(self, module):
            small_normal(module)

    assert is_initialiser(Network().prepare) and is_initialiser(functools.partial(small_normal))
    assert not is_initialiser(lambda module: module.weight.data.clamp_(-1, 1))


def test_a_layer_is_freed_without_the_garbage_collector():
    gc.disable()
    try:
        child = weakref.ref(copy.deepcopy(tl.LowRankLinear(8, 8, rank=2)).first)
        assert child() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("cls", [tl.LowRankLSTM, tl.LowRankGRU])
def test_a_recurrent_layer_keeps_its_variance_when_every_module_is_reset(cls):
    layer, expected = cls(16, 128, rank=8), float(nn.GRU(16, 128).weight_ih_l0.detach().std())
    for module in layer.modules():
        reset(module)
    assert float(layer.weight_ih_l0.detach().std()) == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("format", ["tt", "monarch", "lowrank", "skeleton", "cp"])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.filterwarnings("ignore:.*times the MACs")
def test_transformers_initialises_a_model_that_was_factorized_on_the_meta_device(format, tied):
    dense = gpt()
    with torch.device("meta"):
        model = type(dense)(dense.config)
        model.tie_weights()
    small = tl.factorize(model, format, rank=4, tied=tied).to_empty(device="cpu")
    for tensor in small.state_dict().values():
        tensor.fill_(torch.nan if tensor.is_floating_point() else 0)
    small.init_weights()
    assert bool(small(torch.tensor([[1, 2, 3]])).logits.isfinite().all())
    for name, layer in factorized(small).items():
        expected = float(dense.get_submodule(name).weight.detach().std())
        assert float(layer.weight.detach().std()) == pytest.approx(expected, rel=0.4), name
    torch.testing.assert_close(small.lm_head.weight, small.transformer.wte.weight)
    assert ("lm_head" in factorized(small)) == tied
